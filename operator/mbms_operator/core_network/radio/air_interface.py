"""The air: what reaches each handset. A queue stands in for the radio, and a slow listener loses packets."""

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

_MOST_WAITING = 1024


class ReceptionState(StrEnum):
    ON_AIR = "OnAir"
    SUSPENDED = "Suspended"
    ABSENT = "Absent"
    NO_COVERAGE = "NoCoverage"


class HandsetLocation(NamedTuple):
    area: int
    cell: int | None = None
    """An ECI. Without one, a handset stands in whichever cell of the area a bearer names."""


class AirFrame(NamedTuple):
    """A packet, numbered within its tunnel so that a handset can count what it has missed."""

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
    spot: HandsetLocation
    reception: ReceptionState | None = None
    hears: MceSession | None = None
    _waiting: deque[ReceptionState | AirFrame] = field(default_factory=deque)
    _arrived: asyncio.Event = field(default_factory=asyncio.Event)

    def put(self, item: ReceptionState | AirFrame) -> None:
        if len(self._waiting) >= _MOST_WAITING:
            if isinstance(item, AirFrame):
                return
            self._waiting.pop()
        self._waiting.append(item)
        self._arrived.set()

    async def get(self) -> ReceptionState | AirFrame:
        while not self._waiting:
            self._arrived.clear()
            await self._arrived.wait()
        return self._waiting.popleft()


class AirInterface:
    def __init__(self, reception: Callable[[Tmgi, HandsetLocation], tuple[ReceptionState, MceSession | None]]) -> None:
        self._reception = reception
        self._ears: dict[Tmgi, set[ReceiveQueue]] = {}

    @contextlib.contextmanager
    def tuned(self, tmgi: Tmgi, spot: HandsetLocation) -> Iterator[ReceiveQueue]:
        ears = self._ears.setdefault(tmgi, set())
        ears.add(ear := ReceiveQueue(spot))
        try:
            self.review(tmgi)
            yield ear
        finally:
            ears.remove(ear)
            if not ears:
                del self._ears[tmgi]

    def review(self, tmgi: Tmgi | None = None) -> None:
        for each in [tmgi] if tmgi else self._ears:
            for ear in self._ears.get(each, ()):
                reception, ear.hears = self._reception(each, ear.spot)
                if reception is not ear.reception:
                    ear.reception = reception
                    ear.put(reception)

    def send(self, broadcast: MceSession, teid: int, frame: SyncFrame) -> None:
        for ear in self._ears.get(broadcast.session.tmgi, ()):
            if ear.hears is broadcast:
                ear.put(AirFrame(teid, frame.number, frame.packet))
