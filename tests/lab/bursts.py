"""A user's program that sends and counts bursts, sharing no code with qoscast. For lab hosts only.

bursts.py send ADDRESS COUNT SIZE       bursts.py count FILE ADDRESS...

`count` writes a line with the address and the size for each datagram, until FILE is removed.
"""

import os
import select
import socket
import sys
import time

PORT, RECEIVE_BUFFER_FORCE = 6002, 33


def send(address, count, size):
    sock, payload = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), bytes(int(size))
    for _ in range(int(count)):
        sock.sendto(payload, (address, PORT))


def count(path, *addresses):
    sockets = {socket.socket(socket.AF_INET, socket.SOCK_DGRAM): address for address in addresses}
    for sock, address in sockets.items():
        sock.setsockopt(socket.SOL_SOCKET, RECEIVE_BUFFER_FORCE, 2**24)
        sock.bind((address, PORT))
        if address.startswith("239."):
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(address) + bytes(4))
    deadline = time.monotonic() + 1800
    with open(path, "w") as lines:
        while os.path.exists(path) and time.monotonic() < deadline:
            for sock in select.select(sockets, [], [], 0.5)[0]:
                print(sockets[sock], len(sock.recv(65536)), file=lines, flush=True)


if __name__ == "__main__":
    assert any(name.endswith("-eth0") for _, name in socket.if_nameindex()), "not on a lab host"
    {"send": send, "count": count}[sys.argv[1]](*sys.argv[2:])
