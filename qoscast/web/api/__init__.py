"""Answers HTTP requests from what the `collector` package has gathered."""
