"""A user's program, sharing no code with qoscast. For lab hosts only.

sockets.py send GROUP COUNT SIZE        sockets.py receive GROUP COUNT [SOURCE]
sockets.py forge INTERFACE MAC ADDRESS  sockets.py storm INTERFACE
sockets.py talk FILE GROUP [COUNT [SIZE [GAP]]]
sockets.py listen FILE GROUP [only|except SOURCE | on INTERFACE]

The last two take IPv4 and IPv6, and stop when FILE is removed.
"""

import os
import select
import socket
import struct
import sys
import time

PORT, ADD_SOURCE_MEMBERSHIP = 6001, 39
JOIN_GROUP, BLOCK_SOURCE, JOIN_SOURCE_GROUP = 42, 43, 46


def send(group, count, size):
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    for number in range(int(count)):
        sock.sendto(struct.pack("!Id", number, time.monotonic()).ljust(int(size), b"x"), (group, PORT))
        time.sleep(0.005)


def receive(group, count, source=None):
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.settimeout(120)
    sock.bind((group, PORT))
    request = socket.inet_aton(group) + bytes(4)
    if source:
        sock.setsockopt(socket.IPPROTO_IP, ADD_SOURCE_MEMBERSHIP, request + socket.inet_aton(source))
    else:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
    packets = [(sock.recv(65536), time.monotonic()) for _ in range(int(count))]
    numbers = {struct.unpack_from("!I", data)[0] for data, _ in packets}
    delay = min(arrival - struct.unpack_from("!Id", data)[1] for data, arrival in packets)
    print(len(numbers), max(numbers) - min(numbers) + 1, len(packets[0][0]), delay * 1000)


def _socket_for(group):
    sock = socket.socket(socket.AF_INET6 if ":" in group else socket.AF_INET, socket.SOCK_DGRAM)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    return sock


def talk(path, group, count=10_000, size=0, gap=0.01):
    """With the system's defaults: no interface is named, and the TTL is 1."""
    sock = _socket_for(group)
    open(path, "w").close()
    for number in range(int(count)):
        if os.path.exists(path):
            sock.sendto((b"%d" % number).ljust(int(size)), (group, PORT))
            time.sleep(float(gap))


def listen(path, group, how=None, what=None):
    """Writes each packet's source and payload as a line."""
    sock = _socket_for(group)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    sock.bind((group, PORT))
    level, gap = (socket.IPPROTO_IPV6, 6) if ":" in group else (socket.IPPROTO_IP, 2)

    def request(option, *addresses):
        stored = (struct.pack(f"H{gap}x", sock.family) + socket.inet_pton(sock.family, a) for a in addresses)
        interface = struct.pack("I0P", socket.if_nametoindex(what) if how == "on" else 0)
        sock.setsockopt(level, option, interface + b"".join(each.ljust(128, b"\0") for each in stored))

    if how == "on":
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, what.encode())
    if not group.endswith(".255.255"):  # A broadcast needs no join.
        request(JOIN_SOURCE_GROUP, group, what) if how == "only" else request(JOIN_GROUP, group)
    if how == "except":
        request(BLOCK_SOURCE, group, what)
    deadline = time.monotonic() + 300
    with open(path, "w", buffering=1) as lines:
        while os.path.exists(path) and time.monotonic() < deadline:
            if select.select([sock], [], [], 0.05)[0]:
                data, (source, *_) = sock.recvfrom(100)
                print(source, data.decode(), file=lines)


def forge(interface, mac, address):
    """Frames marked every way that might pass for reserved or control traffic."""
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    sock.bind((interface, 0))
    addresses = bytes.fromhex(mac.replace(":", "")) + sock.getsockname()[4]
    expedited = struct.pack("!BBH4xBB6x", 0x45, 0xB8, 1000, 64, 253) + socket.inet_aton(address) + bytes(980)
    for _ in range(60):
        for marks in "8100e0640800", "8100e0000800", "88a8e0640800", "88b5", "88cc", "0800":
            sock.send(addresses + bytes.fromhex(marks) + expedited)
        time.sleep(0.01)


def storm(interface):
    """Damaged IGMP reports, as fast as they will go."""
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    sock.bind((interface, 0))
    ip = struct.pack("!BBH4xBB2x4s4s", 0x45, 0, 28, 1, 2, bytes([10, 0, 0, 4]), bytes([224, 0, 0, 22]))
    for number in range(3000):
        sock.send(
            bytes.fromhex("01005e000016")
            + sock.getsockname()[4]
            + b"\x08\0"
            + ip
            + b"\x22"
            + bytes(6)
            + b"\7"
        )
        time.sleep(0.005 if number % 30 == 0 else 0)


if __name__ == "__main__":
    assert any(name.endswith("-eth0") for _, name in socket.if_nameindex()), "not on a lab host"
    {each.__name__: each for each in (send, receive, talk, listen, forge, storm)}[sys.argv[1]](*sys.argv[2:])
