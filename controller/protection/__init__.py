"""Detours that switches take by themselves, and hitless moves from one tree to the next."""
