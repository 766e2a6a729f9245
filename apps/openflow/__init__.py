"""The switches' OpenFlow connections, and the flow manager that keeps their rules right."""
