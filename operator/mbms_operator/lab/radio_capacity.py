"""This module models radio capacity, with admission and pre-emption by ARP (TS 36.444 8.2.2).

Without a core network, the lab BM-SC uses `RadioCapacity` to decide at once whether a flow fits. With a core network,
each MCE decides instead, by the same rule in `victims_for`. A "place" is one service area or one cell.
"""

from collections.abc import Iterable
from typing import Protocol, TypeVar

from mbms_operator.lab.state import LabFlow
from mbms_operator.mb2.values import Area, Arp, Cell, Qos

NO_PRIORITY = 15
"""This ARP priority level means "no priority". Level 1 is the highest."""


class AdmittedFlow(Protocol):
    """An admitted flow is anything that takes capacity according to its QoS: a lab flow, or an MCE's session."""

    @property
    def qos(self) -> Qos: ...


T = TypeVar("T", bound=AdmittedFlow)


def is_vulnerable(arp: Arp) -> bool:
    """Return whether a flow may be pre-empted. With "no priority", its flags do not count (TS 36.444 8.2.2, item 5)."""
    return arp.preemptible and arp.priority != NO_PRIORITY


def victims_for(qos: Qos, oldest_first: Iterable[T], capacity: int) -> list[T] | None:
    """Return the flows to pre-empt in one place, so that a flow with `qos` fits into `capacity` bit/s.

    The lowest priority goes first, and among equals the newest. Return None if the flow cannot be made to fit.
    """
    admitted = sorted(oldest_first, key=lambda flow: flow.qos.arp.priority)
    excess = sum(flow.qos.guaranteed_bitrate for flow in admitted) + qos.guaranteed_bitrate - capacity
    victims = []
    if qos.arp.may_preempt:
        for flow in reversed(admitted):
            # A higher number is a lower priority.
            if excess > 0 and is_vulnerable(flow.qos.arp) and flow.qos.arp.priority > qos.arp.priority:
                victims.append(flow)
                excess -= flow.qos.guaranteed_bitrate
    return None if excess > 0 else victims


class RadioCapacity:
    """This class records which flows are on air in each service area and cell, and decides whether another fits."""

    def __init__(self) -> None:
        self._flows_by_place: dict[int | Cell, dict[LabFlow, None]] = {}  # The inner dicts serve as ordered sets.

    def add(self, flow: LabFlow) -> None:
        for place in flow.area.places:
            self._flows_by_place.setdefault(place, {})[flow] = None

    def remove(self, flow: LabFlow) -> None:
        for place in flow.area.places:
            self._flows_by_place.get(place, {}).pop(flow, None)

    def admit(self, flow: LabFlow, qos: Qos, area: Area, capacity: int | None) -> list[LabFlow] | None:
        """Return the flows to pre-empt so that `flow` fits everywhere in `area` with `qos`, or None if it cannot.

        This method changes nothing. What `flow` already takes does not count against it, so an UPDATE is judged as a
        START is. A `capacity` of None means no limit.
        """
        if capacity is None:
            return []
        victims: dict[LabFlow, None] = {}
        for place in area.places:
            on_air = self._flows_by_place.get(place, ())
            others = (other for other in on_air if other is not flow and other not in victims)
            victims_here = victims_for(qos, sorted(others, key=lambda other: other.started_at), capacity)
            if victims_here is None:
                return None
            victims |= dict.fromkeys(victims_here)
        return list(victims)
