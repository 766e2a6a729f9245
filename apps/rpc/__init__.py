"""The private HTTP interface through which the lab and the web process reach the controller."""
