"""A user's program, sharing no code with qoscast. For lab hosts only.

sockets.py send GROUP COUNT SIZE        sockets.py receive GROUP COUNT [SOURCE]
sockets.py forge INTERFACE MAC ADDRESS  sockets.py storm INTERFACE
"""

import socket
import struct
import sys
import time

PORT, ADD_SOURCE_MEMBERSHIP = 6001, 39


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
    {"send": send, "receive": receive, "forge": forge, "storm": storm}[sys.argv[1]](*sys.argv[2:])
