# For `qoscast controller`, with examples/own_network.py. Whatever is left out is found or measured.
bandwidth: 100Mbit
links:
  - {a: s1, b: s4, bandwidth: 1Mbit}
hosts:
  camera: 10.0.0.1
channels:
  - {name: video, group: 239.1.1.1, sources: [camera], rate: 2Mbit, delay_bound: 100ms}
