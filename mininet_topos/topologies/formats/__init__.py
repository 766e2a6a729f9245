"""Other people's formats. Each reader fills in a `Sketch`, which alone makes the `Network`."""
