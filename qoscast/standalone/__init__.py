"""`qoscast controller`: the controller alone, for a user's own network."""
