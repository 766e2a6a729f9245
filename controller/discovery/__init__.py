"""Finding out what a user's network is: its switches, links, delays and hosts."""
