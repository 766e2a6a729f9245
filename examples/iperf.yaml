# The lab sends nothing: stock iperf 2 is both the source and the member.
topology: topohub:topozoo/Abilene
duration: 7s
channels:
  - {name: feed, group: 239.1.1.1, sources: [h1], rate: 2Mbit, delay_bound: 40ms, traffic: false}
events:
  - {at: 0s, exec: {host: h9, command: "iperf -s -u -B 239.1.1.1 -i 1"}}
  - {at: 1s, exec: {host: h1, command: "iperf -c 239.1.1.1 -u -b 1M -t 5"}}
  - {at: 3s, fail_link: busiest}
