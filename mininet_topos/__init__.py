"""Topologies, scenarios, and the two stages that play them: the lab and the simulator."""
