"""What one switch offers its protocols: links, letters, timers, reservations and unicast routes."""
