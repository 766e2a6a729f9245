"""Readers for other tools' topology formats. Each fills in a `TopologyBuilder`, which makes the `Network`."""
