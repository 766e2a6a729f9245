"""Plays a scenario on a stage, real or simulated, and judges what the receivers got."""
