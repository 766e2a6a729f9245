"""The apps that find switches, links and hosts, and notice when they fail."""
