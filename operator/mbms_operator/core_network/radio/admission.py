"""What one MCE has on air in each service area: admission, pre-emption and resumption, without I/O.

A service area is one MBSFN area here. A victim stays known, and is suspended (TS 36.444 8.2.2, TS 23.468 5.4).
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from mbms_operator.core_network.wire.session import MbmsSession
from mbms_operator.lab.radio_capacity import is_vulnerable, victims_for
from mbms_operator.mb2.values import Qos


@dataclass(eq=False, slots=True)
class MceSession:
    mme_id: int
    mce_id: int
    session: MbmsSession
    areas: dict[int, bool] = field(default_factory=dict)
    """Whether it is on air, in each of the MCE's that it should cover."""
    packets: int = 0

    @property
    def qos(self) -> Qos:
        return self.session.qos


class RadioAdmission:
    def __init__(self, capacity: int | None, on_switched: Callable[[MceSession, int, bool], None]) -> None:
        """`on_switched` hears of each suspension and resumption."""
        self._capacity = capacity
        self._on_switched = on_switched
        self._places: dict[int, dict[MceSession, None]] = {}

    def within(self, area: int) -> Collection[MceSession]:
        return self._places.get(area, {})

    def fits(self, qos: Qos, area: int) -> bool:
        return self._victims(qos, area) is not None

    def place(self, broadcast: MceSession, areas: Collection[int]) -> None:
        """Also after its QoS has changed. Where there is no room, it waits as a suspended one does."""
        before = broadcast.areas
        broadcast.areas = {area: before.get(area, self._capacity is None) for area in areas}
        for area in before.keys() - areas:
            del self._places[area][broadcast]
        for area in areas:
            self._places.setdefault(area, {})[broadcast] = None
        for area in before.keys() | areas:
            if not self._places[area]:
                del self._places[area]
            elif self._capacity is not None:
                self._settle(area, None if area in before else broadcast)

    def resize(self, capacity: int | None) -> None:
        if capacity != self._capacity:
            self._capacity = capacity
            for area in self._places:
                self._settle(area, None)

    def _victims(self, qos: Qos, area: int) -> list[MceSession] | None:
        on_air = (it for it in self.within(area) if it.areas[area])
        return [] if self._capacity is None else victims_for(qos, on_air, self._capacity)

    def _settle(self, area: int, newcomer: MceSession | None) -> None:
        here = sorted(self._places[area], key=lambda it: it.qos.arp.priority)
        before = [it.areas[area] for it in here]
        on_air = sorted((it for it in here if it.areas[area]), key=lambda it: is_vulnerable(it.qos.arp))
        while self._capacity is not None and sum(it.qos.guaranteed_bitrate for it in on_air) > self._capacity:
            on_air.pop().areas[area] = False  # The capacity has shrunk, and in the end no flag protects from that.
        # Victims are of lower priority, so their turn comes later in the same pass.
        for broadcast in here:
            if not broadcast.areas[area] and (victims := self._victims(broadcast.qos, area)) is not None:
                broadcast.areas[area] = True
                for victim in victims:
                    victim.areas[area] = False
        for broadcast, was_on_air in zip(here, before, strict=True):
            if broadcast.areas[area] != was_on_air and broadcast is not newcomer:
                self._on_switched(broadcast, area, not was_on_air)
