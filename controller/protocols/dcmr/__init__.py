"""DCMR: the protocol, and the list of members that it has refused."""
