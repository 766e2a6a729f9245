"""Detours that switches take by themselves, and lossless switchovers from one tree to the next."""
