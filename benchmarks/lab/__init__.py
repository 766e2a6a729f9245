"""What the lab rows share: the real lab, the same network without qoscast, and the simulated twin."""
