"""Topologies, scenarios, and the two backends that run a scenario: the Mininet lab and the simulator."""
