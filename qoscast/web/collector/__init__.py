"""Follows the controller and the lab, and remembers what happened. It knows nothing of requests."""
