"""The os-ken apps, which connect OpenFlow switches to the decisions that are made in `controller`."""
