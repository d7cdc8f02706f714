"""A bearer's streams: what `send` takes in, and the multicast group that it goes out to."""

import ipaddress
import re
from collections.abc import Iterable, Iterator
from typing import Annotated

from pydantic import Field

from mbms_operator.api.model import ApiModel, CelRule
from mbms_operator.api.scalars import Port

_PORT = ":[1-9][0-9]{0,4}"
_IPV4, _IPV6 = "2(2[4-9]|3[0-9])[.][0-9.]+", "[fF]{2}[0-9a-fA-F]{2}:[0-9a-fA-F:]*"


def _is_group(text: str) -> bool:
    host, _, port = text.rpartition(":")
    try:
        is_formed = re.fullmatch(rf"({_IPV4}|\[{_IPV6}\]){_PORT}", text)
        return bool(is_formed and ipaddress.ip_address(host.strip("[]")) and int(port) <= 65535)
    except ValueError:
        return False


_GROUP = CelRule(
    f"(self.matches('^{_IPV4}{_PORT}$') ? isIP(self.substring(0, self.indexOf(':'))) "
    f": self.matches('^.{_IPV6}.{_PORT}$') && self.startsWith('[') && self.contains(']:') "
    "&& isIP(self.substring(1, self.indexOf(']')))) && int(self.find('[0-9]+$')) <= 65535",
    "must be a multicast address with a port, such as 233.252.0.1:5004 or [ff3e::1]:5004",
    _is_group,
)


class StreamSpec(ApiModel):
    port: Port
    """Where `send` takes datagrams. Several bearers may name one port, and each gets a copy."""
    group: Annotated[str, Field(max_length=47), _GROUP]
    """The multicast address and port that handsets get them on."""


Streams = Annotated[
    list[StreamSpec],
    Field(max_length=32),
    CelRule(
        "self.all(it, self.exists_one(other, other.port == it.port && other.group == it.group))",
        "lists a stream twice: remove one",
        lambda streams: len(set(streams)) == len(streams),
    ),
]


def streams_text(streams: Iterable[tuple[int, str]]) -> str:
    return ",".join(f"{port}={group}" for port, group in streams)


def read_streams(text: str) -> Iterator[tuple[str, str]]:
    """Each port and group, unchecked."""
    return (item.partition("=")[::2] for item in text.split(",") if item)
