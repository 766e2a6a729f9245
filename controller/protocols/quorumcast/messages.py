"""Quorumcast's messages. `leave` belongs to the shared tree state."""

from dataclasses import dataclass

from qoscast.controller.agent.messages import Message
from qoscast.controller.model.network import SwitchPort
from qoscast.controller.protocols.common.convergecast import Query, Reply
from qoscast.controller.protocols.common.handover import Promise
from qoscast.controller.protocols.common.protocol import Graft
from qoscast.controller.protocols.common.tree_state import Offer
from qoscast.controller.protocols.quorumcast.pool import Pool


@dataclass(frozen=True, order=True)
class SelectionRow:
    """A row of the SELECTION table, which holds only members that are not yet chosen."""

    cost: float
    member: SwitchPort
    on_tree_node: str


@dataclass(frozen=True)
class Token:
    """The state of one construction, handed from switch to switch."""

    operation: int
    promise: Promise
    needed: int
    selection: tuple[SelectionRow, ...]
    admitted: tuple[Pool, ...] = ()
    budget: float | None = None
    """For a swap: the new branch is given up if it would cost this much, or touch the tree again."""


@dataclass(frozen=True)
class SetupState:
    """One `setup`, from its fork node towards its member."""

    token: Token
    member: SwitchPort
    selection: tuple[SelectionRow, ...]
    """The token's table, as improved on the way."""
    trail: tuple[tuple[str, bool], ...] = ()
    """Each switch so far, and whether it could still turn to its least-delay hop."""
    turned: tuple[str, ...] = ()
    crossed: tuple[str, ...] = ()
    spent: float = 0


@dataclass(frozen=True)
class Setup(Message):
    state: SetupState
    offer: Offer


@dataclass(frozen=True)
class LoopRemoval(Message):
    state: SetupState


@dataclass(frozen=True)
class Fork(Message):
    token: Token


@dataclass(frozen=True)
class Finish(Message):
    token: Token
    stuck: SwitchPort | None = None
    """A member whose `setup` met full links."""


@dataclass(frozen=True)
class Admit(Graft):
    port: int = 0


@dataclass(frozen=True)
class TerminalBranch:
    member: SwitchPort
    links: tuple[tuple[str, float], ...] = ()
    """From the leaf upwards: each switch, and the cost of the link into it."""

    def saving(self, keep: str = "") -> float:
        """If it is pruned as far as the switch `keep`."""
        switches = [switch for switch, _ in self.links]
        return sum(cost for _, cost in self.links[: switches.index(keep) if keep in switches else None])


@dataclass(frozen=True)
class Join(Query):
    selection: tuple[SelectionRow, ...]


@dataclass(frozen=True)
class Report(Reply):
    selection: tuple[SelectionRow, ...]
    growing: TerminalBranch | None
    """The sender is on this terminal branch."""
    costliest: TerminalBranch | None


@dataclass(frozen=True)
class Prune(Message):
    port: int
