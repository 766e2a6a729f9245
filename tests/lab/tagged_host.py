"""A host that puts a priority tag (VLAN 0, priority 7) on its frames. For lab hosts only.

tagged_host.py join GROUP    tagged_host.py send ADDRESS COUNT [MAC]    tagged_host.py arp ADDRESS
tagged_host.py hide ADDRESS MAC sends frames with a second tag behind the first.
"""

import socket
import struct
import sys
import time

PORT, TAG = 6001, bytes.fromhex("8100e000")
(INTERFACE,) = (name for _, name in socket.if_nameindex() if name.endswith("-eth0"))
OWN = socket.inet_aton(f"10.0.0.{INTERFACE[1:].removesuffix('-eth0')}")
LINK = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(0x0806))
LINK.bind((INTERFACE, 0x0806))
OWN_MAC = LINK.getsockname()[4]


def _checksum(data):
    return (0xFFFF - sum(struct.unpack(f"!{len(data) // 2}H", data)) % 0xFFFF).to_bytes(2)


def _send_ip(address, protocol, payload, mac=None, tags=TAG):
    target = socket.inet_aton(address)
    head = struct.pack("!BBH4xBB", 0x45, 0, 20 + len(payload), 1, protocol)
    packet = head + _checksum(head + OWN + target) + OWN + target + payload
    destination = bytes.fromhex(mac.replace(":", "")) if mac else b"\1\0\x5e" + target[1:]
    LINK.send(destination + OWN_MAC + tags + b"\x08\0" + packet)


def _datagram(number):
    return struct.pack("!HHHH", PORT, PORT, 1008, 0) + (b"%d" % number).ljust(1000)


def join(group):
    rest = socket.inet_aton(group)
    _send_ip(group, socket.IPPROTO_IGMP, b"\x16\0" + _checksum(b"\x16\0" + rest) + rest)


def send(address, count, mac=None):
    for number in range(int(count)):
        _send_ip(address, socket.IPPROTO_UDP, _datagram(number), mac)
        time.sleep(0.003)


def hide(address, mac):
    for number in range(50):
        for second in "8100e064", "88a8e064", "8100e000":
            _send_ip(address, socket.IPPROTO_UDP, _datagram(number), mac, TAG + bytes.fromhex(second))
        time.sleep(0.003)


def arp(address):
    request = bytes.fromhex("0806 0001 0800 0604 0001") + OWN_MAC + OWN + bytes(6) + socket.inet_aton(address)
    LINK.send(b"\xff" * 6 + OWN_MAC + TAG + request)
    LINK.settimeout(30)
    while (frame := LINK.recv(100))[20:22] != b"\0\2":
        pass
    print("is at", frame[22:28].hex(":"))


if __name__ == "__main__":
    {each.__name__: each for each in (join, send, hide, arp)}[sys.argv[1]](*sys.argv[2:])
