# For `qoscast sweep`: each seed draws another network, and its busiest tree link fails.
topology: waxman:nodes=20,degree=4
duration: 2s
channels:
  - {name: video, group: 239.1.1.1, sources: [h1], members: [h4, h7, h9, h12, h15, h18], rate: 500kbit,
     delay_bound: 30ms, protect: false}
events:
  - {at: 1s, fail_link: busiest}
