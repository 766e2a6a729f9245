"""The papers' protocols, and those of users."""
