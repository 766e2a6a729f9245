"""What the lab rows share: the real lab, the same network without qoscast, and a simulated replay."""
