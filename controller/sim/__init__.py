"""A discrete-event runtime for the same agents that run on real switches."""
