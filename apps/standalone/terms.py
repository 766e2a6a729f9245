"""Which stored channels still stand under today's configuration."""

import hashlib
from dataclasses import replace

from apps.store import State
from controller.charting.settings import Settings


def terms_of(settings: Settings) -> dict[str, str]:
    shared = repr((settings.links, settings.bandwidth, settings.allowance))
    common = hashlib.sha256(shared.encode()).hexdigest()
    return {
        channel.name: hashlib.sha256(f"{common} {channel!r}".encode()).hexdigest()[:16]
        for channel in settings.channels
    }


def under_terms(stored: State, terms: dict[str, str]) -> State:
    """A channel whose configuration has been edited starts afresh: its old tree may break the new terms."""
    edited = {name for name in terms if stored.terms.get(name) != terms[name]}
    return replace(
        stored,
        channels=[channel for channel in stored.channels if channel.name not in edited],
        deleted=[name for name in stored.deleted if name in terms and name not in edited],
        numbers=stored.numbers | dict.fromkeys(edited, 0),
    )
