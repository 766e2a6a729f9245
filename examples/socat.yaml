# No channel is configured. h1 and h2 both send to one group, and h4 hears both; h5 and h3 do it over IPv6.
topology: ring.yaml
duration: 3s
events:
  - {at: 0s, exec: {host: h4, command: "socat -u UDP4-RECV:5000,ip-add-membership=239.5.5.5:0.0.0.0 -"}}
  - {at: 0s, exec: {host: h3, command: "socat -u 'UDP6-RECV:5000,ipv6-join-group=[ff05::5]:h3-eth0' -"}}
  - {at: 1s, exec: {host: h1, command: "echo hello from h1 | socat -u - UDP4-DATAGRAM:239.5.5.5:5000"}}
  - {at: 1.5s, exec: {host: h2, command: "echo hello from h2 | socat -u - UDP4-DATAGRAM:239.5.5.5:5000"}}
  - {at: 2s, exec: {host: h5, command: "echo hello from h5 | socat -u - 'UDP6-DATAGRAM:[ff05::5]:5000'"}}
