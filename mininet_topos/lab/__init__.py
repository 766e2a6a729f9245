"""Real switches: Mininet and Open vSwitch inside private namespaces."""
