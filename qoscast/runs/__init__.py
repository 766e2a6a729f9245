"""`qoscast lab` and `qoscast sim`: one scenario, from its file to its report."""
