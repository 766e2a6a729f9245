"""Solvers that see the whole network."""
