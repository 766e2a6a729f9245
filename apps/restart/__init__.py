"""The controller's stored state, and its graceful restart."""
