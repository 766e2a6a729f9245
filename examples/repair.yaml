# h4 is repaired the quick way round, refused when that fails too, and served again.
# h2 is above every failure and loses nothing; with --protocol dcsp it does.
topology: ring.yaml
duration: 7s
channels:
  - {name: video, group: 239.1.1.1, sources: [h1], members: [h2, h4], rate: 2Mbit, delay_bound: 30ms,
     protocol: acsp, protect: false}
events:
  - {at: 2s, fail_link: [s3, s4]}
  - {at: 4s, fail_switch: s5}
  - {at: 5s, restore_link: [s3, s4]}
