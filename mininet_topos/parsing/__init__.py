"""Turns a user's file into checked values, for topologies, scenarios and configurations alike."""
