"""The rows. Each is a function from `Options` to figures, and its docstring is its method."""
