"""Models a bearer's streams. Each maps a local UDP port of `send` to a multicast group that handsets listen to.

The BM-SC is never told of streams. The operator copies them into lineups as text, and the sidecar reads them there.
"""

import ipaddress
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import Annotated, Generic, NamedTuple, TypeVar

from pydantic import Field

from mbms_operator.api.model import ApiModel, CelRule
from mbms_operator.api.scalars import Port

Owner = TypeVar("Owner")

_PORT = ":[1-9][0-9]{0,4}"
# These patterns only select the multicast ranges. A parser checks the rest of the address.
_IPV4 = "2(2[4-9]|3[0-9])[.][0-9.]+"
_IPV6 = "[fF]{2}[0-9a-fA-F]{2}:[0-9a-fA-F:]*"


def _is_group(text: str) -> bool:
    """Return whether the text is a multicast address with a port."""
    if not re.fullmatch(rf"({_IPV4}|\[{_IPV6}\]){_PORT}", text):
        return False
    host, _, port = text.rpartition(":")
    try:
        ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return False
    return int(port) <= 65535


_GROUP = CelRule(
    f"(self.matches('^{_IPV4}{_PORT}$') ? isIP(self.substring(0, self.indexOf(':'))) "
    f": self.matches('^.{_IPV6}.{_PORT}$') && self.startsWith('[') && self.contains(']:') "
    "&& isIP(self.substring(1, self.indexOf(']')))) && int(self.find('[0-9]+$')) <= 65535",
    "must be a multicast address with a port, such as 233.252.0.1:5004 or [ff3e::1]:5004",
    _is_group,
)


class StreamSpec(ApiModel):
    """Describes one stream that `send` forwards onto a bearer."""

    port: Port
    """The UDP port on which `mbms-operator send` receives the application's datagrams. Several bearers may name the
    same port, and each gets a copy.
    """
    group: Annotated[str, Field(max_length=47), _GROUP]
    """The multicast address and port on which handsets receive the datagrams, such as 233.252.0.1:5004."""
    shared: bool | None = None
    """True says that other bearers are meant to name this port too, so that all carry the same media. Without it,
    validate and lineups warn of a port that is shared outside a tmgiGroup.
    """


Streams = Annotated[
    list[StreamSpec],
    Field(max_length=32),
    CelRule(
        "self.all(it, self.exists_one(other, other.port == it.port && other.group == it.group))",
        "lists a stream twice: remove one",
        lambda streams: len({(stream.port, stream.group) for stream in streams}) == len(streams),
    ),
]


class PortUse(NamedTuple, Generic[Owner]):
    """Says that a bearer has a stream on a port."""

    port: int
    bearer: Owner
    audience: Hashable
    """This is equal for the bearers of one tmgiGroup, which are one broadcast to handsets."""
    is_marked_shared: bool


def unmarked_shared_ports(uses: Iterable[PortUse[Owner]]) -> dict[int, list[PortUse[Owner]]]:
    """Return all uses of each port whose media reaches several audiences, unless every use says that this is meant.

    One mark is not enough, because a port that is shared on purpose can be copied to a further bearer by mistake.
    """
    by_port = defaultdict(list)
    for use in uses:
        by_port[use.port].append(use)
    return {
        port: sharers
        for port, sharers in by_port.items()
        if len(sharers) > 1
        and len({use.audience for use in sharers}) > 1
        and not all(use.is_marked_shared for use in sharers)
    }


def streams_text(streams: Iterable[tuple[int, str]]) -> str:
    """Return the streams as a lineup lists them, such as `5004=233.252.0.1:5004`."""
    return ",".join(f"{port}={group}" for port, group in streams)


def read_streams(text: str) -> Iterator[tuple[str, str]]:
    """Return the port and the group of each stream in a lineup's text, without checking them."""
    return (item.partition("=")[::2] for item in text.split(",") if item)
