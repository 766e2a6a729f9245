"""Runs a scenario on a backend, real or simulated, and judges what the receivers got."""
