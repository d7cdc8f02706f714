"""Radio capacity for each service area and cell, with admission and pre-emption by ARP (TS 36.444 8.2.2)."""

from collections.abc import Iterable
from typing import Protocol, TypeVar

from mbms_operator.lab.state import LabFlow
from mbms_operator.mb2.values import Area, Arp, Cell, Qos

NO_PRIORITY = 15


class AdmittedFlow(Protocol):
    @property
    def qos(self) -> Qos: ...


T = TypeVar("T", bound=AdmittedFlow)


def is_vulnerable(arp: Arp) -> bool:
    """8.2.2 item 5: without a priority the flags do not count."""
    return arp.preemptible and arp.priority != NO_PRIORITY


def victims_for(qos: Qos, oldest_first: Iterable[T], capacity: int) -> list[T] | None:
    """Who must leave a place so that a session fits: the lowest priority first, and among equals the newest."""
    others, victims = sorted(oldest_first, key=lambda it: it.qos.arp.priority), []
    excess = sum(other.qos.guaranteed_bitrate for other in others) + qos.guaranteed_bitrate - capacity
    for other in reversed(others) if qos.arp.may_preempt else ():
        if excess > 0 and is_vulnerable(other.qos.arp) and other.qos.arp.priority > qos.arp.priority:
            victims.append(other)
            excess -= other.qos.guaranteed_bitrate
    return None if excess > 0 else victims


class RadioCapacity:
    def __init__(self) -> None:
        self._carried: dict[int | Cell, dict[LabFlow, None]] = {}

    def add(self, flow: LabFlow) -> None:
        for place in flow.area.places:
            self._carried.setdefault(place, {})[flow] = None

    def remove(self, flow: LabFlow) -> None:
        for place in flow.area.places:
            self._carried.get(place, {}).pop(flow, None)

    def admit(self, flow: LabFlow, qos: Qos, area: Area, capacity: int | None) -> list[LabFlow] | None:
        """The flows to pre-empt so that this one fits. None if it cannot, and then none is touched."""
        victims: dict[LabFlow, None] = {}
        if capacity is None:
            return []
        for place in area.places:
            others = (other for other in self._carried.get(place, ()) if other is not flow and other not in victims)
            if (more := victims_for(qos, sorted(others, key=lambda it: it.started_at), capacity)) is None:
                return None
            victims |= dict.fromkeys(more)
        return list(victims)
