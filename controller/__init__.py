"""Decisions: no sockets, threads, clocks, os-ken or Mininet."""
