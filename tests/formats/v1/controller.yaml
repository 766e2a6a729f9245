version: 1
topology:
  links:
    - {a: core, b: s2, delay: 5ms, bandwidth: 10Mbit}
    - {a: s2, b: New York, delay: 2.5ms}
switches:
  core: {dpid: "00000000000000a1"}
links:
  - {a: s2, b: core, bandwidth: 20Mbit, back: {cost: 4}}
  - {a: core, b: s2, a_port: 7, delay: 1.5ms}
bandwidth: 50Mbit
other_links: false
hop_allowance: 1ms
signalling: direct
bfd: true
hosts:
  caméra: {address: 192.168.1.5, switch: core, port: 9}
  spare: 192.168.1.6
channels:
  - {name: video, group: 239.1.1.1, sources: [caméra, spare], rate: 2Mbit, delay_bound: 40ms}
  - {name: audio, group: 239.1.1.2, sources: [h2], delay_bound: 0.1s}
  - {name: data, group: 239.1.1.3, sources: [192.168.1.7], delay_bound: 80ms, protocol: acsp}
