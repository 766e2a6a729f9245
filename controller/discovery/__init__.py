"""Keeps what is discovered about a user's network: its switches, links, delays and hosts."""
