"""Quorumcast: the protocol, its messages, and the source's selection from the pool."""
