"""Answers requests, from what `watching` knows."""
