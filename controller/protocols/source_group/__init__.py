"""Source groups: the protocol, its messages, and the virtual top source."""
