"""The per-switch agent and the protocols that it speaks."""
