"""This module stands in for the radio: it decides what reaches each handset.

The control API tunes a `ReceiveQueue` for each handset that connects, and the MCEs put their packets in. The queue has
a limit, so a slow handset loses packets and never holds up a base station.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from mbms_operator.core_network.radio.admission import MceSession
from mbms_operator.core_network.wire.user_plane import SyncFrame
from mbms_operator.mb2.values import Tmgi

_MAX_QUEUED_ITEMS = 4096


class ReceptionState(StrEnum):
    """This tells whether a handset can receive a TMGI where it stands."""

    ON_AIR = "OnAir"
    SUSPENDED = "Suspended"
    """The MCE has a session for this place, but no capacity for it."""
    ABSENT = "Absent"
    """The MCE has no session of the TMGI for this place."""
    NO_COVERAGE = "NoCoverage"
    """No MCE serves this place."""


class HandsetLocation(NamedTuple):
    """A handset stands in one service area, and optionally in one of its cells."""

    area: int
    cell: int | None = None
    """The cell is an ECI. Without it, the handset stands in whichever cell of the area a bearer names."""


class AirFrame(NamedTuple):
    """This is a packet on its way to a handset. Its number within its tunnel lets the handset count gaps."""

    teid: int
    number: int
    packet: bytes

    def encode(self) -> bytes:
        return self.teid.to_bytes(4) + self.number.to_bytes(2) + self.packet

    @classmethod
    def decode(cls, data: bytes) -> "AirFrame":
        return cls(int.from_bytes(data[:4]), int.from_bytes(data[4:6]), data[6:])


@dataclass(eq=False)
class ReceiveQueue:
    """Hold the packets and the changes of reception that one handset has not fetched yet."""

    location: HandsetLocation
    reception: ReceptionState | None = None
    source: MceSession | None = None
    """The handset receives this session's packets. The source is None unless the reception is ON_AIR."""
    _items: deque[ReceptionState | AirFrame] = field(default_factory=deque)
    _item_added: asyncio.Event = field(default_factory=asyncio.Event)

    def put(self, item: ReceptionState | AirFrame) -> None:
        """Add an item. A full queue loses its oldest packet, so that the packets after it show the handset the gap."""
        if len(self._items) >= _MAX_QUEUED_ITEMS:
            oldest = next((index for index, each in enumerate(self._items) if isinstance(each, AirFrame)), 0)
            del self._items[oldest]
        self._items.append(item)
        self._item_added.set()

    async def get(self) -> ReceptionState | AirFrame:
        while not self._items:
            self._item_added.clear()
            await self._item_added.wait()
        return self._items.popleft()


class AirInterface:
    """Deliver the MCEs' packets to the handsets that can receive them.

    `find_reception` tells what a handset receives at a location, and from which session. The result is stored in the
    handset's queue, so that sending a packet needs no search.
    """

    def __init__(
        self, find_reception: Callable[[Tmgi, HandsetLocation], tuple[ReceptionState, MceSession | None]]
    ) -> None:
        self._find_reception = find_reception
        self._queues: dict[Tmgi, set[ReceiveQueue]] = {}

    @contextlib.contextmanager
    def tune(self, tmgi: Tmgi, location: HandsetLocation) -> Iterator[ReceiveQueue]:
        """Yield a queue that receives the TMGI at this location. Its first item is the current reception."""
        queue = ReceiveQueue(location)
        queues = self._queues.setdefault(tmgi, set())
        queues.add(queue)
        try:
            self.refresh(tmgi)
            yield queue
        finally:
            queues.remove(queue)
            if not queues:
                del self._queues[tmgi]

    def refresh(self, tmgi: Tmgi) -> None:
        """Work out anew what each handset of this TMGI receives, and tell those whose reception has changed."""
        for queue in self._queues.get(tmgi, ()):
            reception, queue.source = self._find_reception(tmgi, queue.location)
            if reception is not queue.reception:
                queue.reception = reception
                queue.put(reception)

    def refresh_all(self) -> None:
        for tmgi in self._queues:
            self.refresh(tmgi)

    def send(self, admitted: MceSession, teid: int, frame: SyncFrame) -> None:
        """Give a session's packet to every handset that receives that session."""
        for queue in self._queues.get(admitted.session.tmgi, ()):
            if queue.source is admitted:
                queue.put(AirFrame(teid, frame.number, frame.packet))
