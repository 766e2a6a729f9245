"""Plain values: networks, channels, trees, units and errors."""
