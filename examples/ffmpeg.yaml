# ffmpeg streams a test picture as MPEG-TS. h4 decodes it, and counts the frames, while a link under it fails.
topology: ring.yaml
duration: 9s
channels:
  - {name: tv, group: 239.2.2.2, sources: [h1], rate: 2Mbit, delay_bound: 40ms, traffic: false}
events:
  - at: 0s
    exec:
      host: h4
      command: >-
        ffmpeg -nostdin -v warning -analyzeduration 500000 -i udp://239.2.2.2:5004
        -frames:v 100 -f null -progress - - | grep --line-buffered ^frame=
  - at: 1s
    exec:
      host: h1
      command: >-
        ffmpeg -nostdin -v warning -re -f lavfi -i testsrc=size=320x240:rate=25 -t 6
        -c:v mpeg2video -b:v 600k -f mpegts 'udp://239.2.2.2:5004?pkt_size=1316'
  - {at: 4s, fail_link: busiest}
