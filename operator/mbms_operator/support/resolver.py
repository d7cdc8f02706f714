"""This module resolves a peer's name to the addresses that `diameter.transport` dials."""

import asyncio
import socket
from pathlib import Path

from aiohappyeyeballs import AddrInfoType

from mbms_operator.support.address import Address

HOSTS_FILE = Path("/etc/hosts")


async def resolve(address: Address) -> list[AddrInfoType]:
    """Return the addresses for a stream socket. Raises OSError, and UnicodeError for a malformed name.

    glibc does not match a name with a final dot against the hosts file, where a pod's hostAliases are. The dot is
    dropped only for a name that the file lists, because without it DNS would try the search domains first.
    """
    host = address.host
    if host.endswith(".") and _is_in_hosts_file(host[:-1]):
        host = host[:-1]
    return list(await asyncio.get_running_loop().getaddrinfo(host, address.port, type=socket.SOCK_STREAM))


def _is_in_hosts_file(name: str) -> bool:
    try:
        lines = HOSTS_FILE.read_text(errors="replace").lower().splitlines()
    except OSError:
        return False
    for line in lines:
        entry, _, _comment = line.partition("#")
        names = entry.split()[1:]  # The first word is the address.
        if name.lower() in names:
            return True
    return False
