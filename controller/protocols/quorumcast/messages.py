"""Quorumcast's messages, under the paper's names. `leave` is in `common/tree_state.py`."""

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
    """This row of the SELECTION table names a member not yet chosen, and its cheapest tree switch."""

    cost: float
    member: SwitchPort
    on_tree_node: str


@dataclass(frozen=True)
class Token:
    """Holds the state of one tree construction. It is passed from switch to switch."""

    operation: int
    promise: Promise
    needed: int
    selection: tuple[SelectionRow, ...]
    admitted: tuple[Pool, ...] = ()
    budget: float | None = None
    """For a swap: the new branch is given up if it would cost this much, or touch the tree again."""


@dataclass(frozen=True)
class SetupState:
    """Holds what one `setup` has learnt between its fork node and its member."""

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
    """The sender offers to be the receiver's parent, on the way to the member that was chosen next."""

    state: SetupState
    offer: Offer


@dataclass(frozen=True)
class LoopRemoval(Message):
    """Goes back along a `setup` that has looped, to the last switch that can take its least-delay hop."""

    state: SetupState


@dataclass(frozen=True)
class Fork(Message):
    """Asks a tree switch to start the `setup` for the cheapest member in the SELECTION table."""

    token: Token


@dataclass(frozen=True)
class Finish(Message):
    """Tells the source that the construction has ended, because the quorum is full or it cannot go on."""

    token: Token
    stuck: SwitchPort | None = None
    """A member whose `setup` met full links."""


@dataclass(frozen=True)
class Admit(Graft):
    """Builds a branch to a chosen member, along the path with room that the source's search has found."""

    port: int = 0


@dataclass(frozen=True)
class TerminalBranch:
    """Describes the links that serve only this member, and would be pruned if it left."""

    member: SwitchPort
    links: tuple[tuple[str, float], ...] = ()
    """From the leaf upwards: each switch, and the cost of the link into it."""

    def saving(self, keep: str = "") -> float:
        """Returns the cost that is saved if the branch is pruned as far as the switch `keep`."""
        switches = [switch for switch, _ in self.links]
        return sum(cost for _, cost in self.links[: switches.index(keep) if keep in switches else None])


@dataclass(frozen=True)
class Join(Query):
    """Goes down the tree, and asks each switch what it would cost to reach the candidate members."""

    selection: tuple[SelectionRow, ...]


@dataclass(frozen=True)
class Report(Reply):
    """Answers `join` with the subtree's cheapest way to each candidate, and its costliest terminal branch."""

    selection: tuple[SelectionRow, ...]
    growing: TerminalBranch | None
    """The sender is on this terminal branch, which may go on above it."""
    costliest: TerminalBranch | None


@dataclass(frozen=True)
class Prune(Message):
    """The source tells a member that it is no longer in the quorum, and must stand by."""

    port: int
