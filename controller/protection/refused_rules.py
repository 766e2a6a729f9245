"""What becomes of a channel when a switch refuses one of its rules, as one with a full table does.

The channel does without a refused detour. For a rule of the tree itself, room is made first: detours leave
the switch, and then the older versions of the tree. If that does not help, the switch is closed to the
channel. The agents treat its links as full, so they route round it or refuse their members with the reason.

All of this is undone when the switch takes rules again.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial

from qoscast.controller.protection.manager import ProtectionManager
from qoscast.controller.protection.versioned_tree import VersionedTree
from qoscast.controller.runtime import Runtime

MOST_EVICTIONS = 8
"""For one rule. The cause may be something else than a lack of room."""


class RefusedRules:
    """Decides how to go on after each refusal, and remembers which switches are closed to which channels."""

    def __init__(
        self,
        protection: ProtectionManager,
        runtime: Runtime,
        on_change: Callable[[str, str], None],
    ) -> None:
        """`on_change` is told of a switch and a channel when the one is closed or opened to the other."""
        self.refusing: dict[tuple[str, str], str] = {}
        """By switch and channel: the reason."""
        self._protection, self._runtime, self._on_change = protection, runtime, on_change
        self._evictions: Counter[tuple[str, str]] = Counter()

    def refused(self, switch: str, channel: str, cause: str, for_detour: bool) -> None:
        protection, reason = self._protection, f"switch {switch} refuses a rule: {cause}"
        versioned_tree, key = protection.versioned_trees[channel], (switch, channel)
        if for_detour:
            self._evict_detours(versioned_tree, switch, reason)
        elif key in self.refusing:
            return
        elif self._evictions[key] < MOST_EVICTIONS and (
            other := self._with_detours_at(switch, versioned_tree)
        ):
            self._evictions[key] += 1
            self._runtime.when_accepting(switch, partial(self._reset_evictions, key))
            self._evict_detours(other, switch, reason)
        elif not protection.switchovers[channel].make_room(switch):
            self._close(versioned_tree, switch, reason)

    def forget(self, channel: str) -> None:
        for key in [key for key in self.refusing if key[1] == channel]:
            del self.refusing[key]

    def _reset_evictions(self, key: tuple[str, str]) -> None:
        del self._evictions[key]

    def _with_detours_at(self, switch: str, first: VersionedTree) -> VersionedTree | None:
        versioned_trees = first, *self._protection.versioned_trees.values()
        return next((each for each in versioned_trees if each.has_detour_at(switch)), None)

    def _evict_detours(self, versioned_tree: VersionedTree, switch: str, reason: str) -> None:
        scheduler = self._protection.scheduler
        scheduler.avoid(versioned_tree, switch, reason)
        self._runtime.when_accepting(switch, lambda: scheduler.stop_avoiding(versioned_tree, switch))

    def _close(self, versioned_tree: VersionedTree, switch: str, reason: str) -> None:
        key = switch, versioned_tree.channel.name
        self.refusing[key] = reason
        self._protection.switchovers[versioned_tree.channel.name].note_refusal(switch, reason)
        self._evict_detours(versioned_tree, switch, reason)
        self._on_change(*key)

        def reopen() -> None:
            if self.refusing.pop(key, None):
                self._on_change(*key)

        self._runtime.when_accepting(switch, reopen)
