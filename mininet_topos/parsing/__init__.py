"""From a user's file to checked values, for topologies, scenarios and configurations alike."""
