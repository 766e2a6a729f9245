"""The multicast protocols of the five papers, and the loader for a user's own protocol."""
