"""Runs users' own os-ken apps (`--app FILE`) beside ours, on the same connections to the switches."""
