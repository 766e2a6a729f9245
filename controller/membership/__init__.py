"""The router side of group membership."""
