"""Radio capacity for each service area and cell, with admission and pre-emption by ARP (TS 36.444 8.2.2)."""

from mbms_operator.lab.state import LabFlow
from mbms_operator.mb2.values import Area, Cell, Qos


class Radio:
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
            others = [other for other in self._carried.get(place, ()) if other is not flow and other not in victims]
            excess = sum(other.qos.guaranteed_bitrate for other in others) + qos.guaranteed_bitrate - capacity
            # Only sessions of lower priority go, the lowest first, and among equals the newest.
            for other in sorted(others, key=lambda it: (it.qos.arp.priority, it.started_at), reverse=True):
                outranked = other.qos.arp.preemptible and other.qos.arp.priority > qos.arp.priority
                if excess > 0 and qos.arp.may_preempt and outranked:
                    victims[other] = None
                    excess -= other.qos.guaranteed_bitrate
            if excess > 0:
                return None
        return list(victims)
