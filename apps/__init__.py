"""The os-ken apps: thin shims between OpenFlow and the decisions in `controller`."""
