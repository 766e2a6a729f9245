"""An agent for each switch, which runs the protocols, and the fleet that carries out what they ask."""
