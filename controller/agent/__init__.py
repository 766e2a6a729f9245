"""A switch's agent, and what it offers its protocols: links, messages, timers, reservations and routes."""
