"""`qoscast sweep`: one scenario over seeds, protocols and the values of its keys."""
