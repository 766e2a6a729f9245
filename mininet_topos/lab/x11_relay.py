"""The process that passes connections from the lab's nodes to one X display on the machine's loopback.

It runs in the machine's network namespace, and inherits a listening socket from each node's namespace.
Its arguments are the display's addresses, its port, and the descriptors of those sockets.
"""

import asyncio
import socket
import sys
from contextlib import closing, suppress
from functools import partial

CHUNK = 65536


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with closing(writer), suppress(OSError):
        while data := await reader.read(CHUNK):
            writer.write(data)
            await writer.drain()


async def _relay(
    addresses: list[str], port: int, from_program: asyncio.StreamReader, to_program: asyncio.StreamWriter
) -> None:
    with closing(to_program):
        for address in addresses:
            with suppress(OSError):
                from_display, to_display = await asyncio.open_connection(address, port)
                await asyncio.gather(_copy(from_program, to_display), _copy(from_display, to_program))
                return


async def _serve(addresses: str, port: str, *listeners: str) -> None:
    relay = partial(_relay, addresses.split(","), int(port))
    servers = [await asyncio.start_server(relay, sock=socket.socket(fileno=int(each))) for each in listeners]
    await asyncio.gather(*(server.serve_forever() for server in servers))


if __name__ == "__main__":
    asyncio.run(_serve(*sys.argv[1:]))
