"""The apps that face hosts: membership, sources, and channels that nobody configured."""
