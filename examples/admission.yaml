# Two 5 Mbit/s ways from the studio to the town, each with room for two 2 Mbit/s channels.
topology:
  links:
    - {a: studio, b: town, delay: 5ms, bandwidth: 5Mbit}
    - {a: studio, b: relay, delay: 6ms, bandwidth: 5Mbit}
    - {a: relay, b: town, delay: 6ms, bandwidth: 5Mbit}
  hosts: {camera: studio, spammer: studio, viewer: town, victim: town}
duration: 12s
channels:
  - {name: news, group: 239.1.1.1, sources: [camera], rate: 2Mbit, delay_bound: 20ms}
  - {name: sport, group: 239.1.1.2, sources: [camera], rate: 2Mbit, delay_bound: 20ms}
  - {name: films, group: 239.1.1.3, sources: [camera], rate: 2Mbit, delay_bound: 20ms}
  - {name: music, group: 239.1.1.4, sources: [camera], rate: 2Mbit, delay_bound: 20ms}
  - {name: drama, group: 239.1.1.5, sources: [camera], rate: 2Mbit, delay_bound: 20ms}
events:
  - {at: 0s, join: {channel: news, host: viewer}}
  - {at: 1s, join: {channel: sport, host: viewer}}    # the direct link is now full
  - {at: 2s, join: {channel: films, host: viewer}}    # takes the other path
  - {at: 3s, join: {channel: music, host: viewer}}
  - {at: 4s, join: {channel: drama, host: viewer}}    # is refused
  - {at: 6s, leave: {channel: sport, host: viewer}}   # lets drama in
  - {at: 8s, flood: {from: spammer, to: victim, rate: 10Mbit, duration: 3s}}
