"""Scenarios: what happens, and when."""
