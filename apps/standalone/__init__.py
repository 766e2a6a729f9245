"""The controller on a user's own network, of which it knows nothing in advance."""
