"""The apps that face hosts: membership, and sources."""
