"""The tree state that every protocol acts on, and the steps that several of them take."""
