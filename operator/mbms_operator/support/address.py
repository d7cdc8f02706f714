"""This module parses and formats HOST:PORT, for the commands' flags and for every socket address in a message."""

from typing import NamedTuple

_MAX_PORT = 65535


class Address(NamedTuple):
    """An address is a host and a port. It is a tuple, so the `socket` module accepts it as it is.

    The host may be a name, an IP address without brackets, or empty for every local address.
    """

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Read HOST:PORT, in which an IPv6 address has brackets. Raises ValueError with advice for the user."""
        host, colon, port = text.rpartition(":")
        is_number = port.isascii() and port.isdigit()  # `isdigit` alone accepts the digits of other scripts.
        if not colon or not is_number or int(port) > _MAX_PORT:
            raise ValueError(f"{text!r} is not HOST:PORT with a port from 0 to {_MAX_PORT}")
        has_brackets = host.startswith("[") and host.endswith("]")
        if ":" in host and not has_brackets:
            raise ValueError(f"{text!r} needs brackets around its IPv6 address, as in [::1]:8080")
        return cls(host.strip("[]"), int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
