"""From tree state to switch rules, and from one set of rules to the next."""
