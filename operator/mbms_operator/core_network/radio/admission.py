"""This module decides which of an MCE's sessions are on air in each service area.

`Mce` calls it for admission, pre-emption and resumption, and it does no I/O. Each service area counts as one MBSFN
area with a fixed capacity of guaranteed bitrate. A session that is pre-empted is not released. It is suspended in that
area, and resumes when there is room again (TS 36.444 8.2.2, TS 23.468 5.4).
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from mbms_operator.core_network.wire.session import MbmsSession
from mbms_operator.lab.radio_capacity import is_vulnerable, victims_for
from mbms_operator.mb2.values import Qos


@dataclass(eq=False, slots=True)
class MceSession:
    """This is a session that an MCE has admitted, with the two ids that M3AP uses for it."""

    mme_id: int
    mce_id: int
    session: MbmsSession
    on_air: dict[int, bool] = field(default_factory=dict)
    """This has an entry for each of the MCE's service areas that the session should cover. False means suspended."""
    packets: int = 0

    @property
    def qos(self) -> Qos:
        return self.session.qos


class RadioAdmission:
    """Share each service area's capacity among its sessions, by their allocation and retention priority (ARP).

    The capacity is in bit/s, and None means unlimited. `on_switched` is called for each suspension and resumption, with
    the session, the service area, and whether the session is on air there afterwards.
    """

    def __init__(self, capacity: int | None, on_switched: Callable[[MceSession, int, bool], None]) -> None:
        self._capacity = capacity
        self._on_switched = on_switched
        self._sessions_by_area: dict[int, dict[MceSession, None]] = {}
        """Each inner dict serves as an ordered set, with the oldest session first."""

    def sessions_in(self, area: int) -> Collection[MceSession]:
        """Return the sessions that are on air or suspended in a service area."""
        return self._sessions_by_area.get(area, {})

    def fits(self, qos: Qos, area: int) -> bool:
        """Return whether a session with this QoS could go on air in the area, by pre-emption if necessary."""
        return self._victims(qos, area) is not None

    def set_areas(self, admitted: MceSession, areas: Collection[int]) -> None:
        """Put a session in exactly these areas, and rebalance every area that it enters, stays in or leaves.

        Call this also after the session's QoS has changed. In an area without room the session starts as suspended.
        """
        before = admitted.on_air
        is_unlimited = self._capacity is None
        admitted.on_air = {area: before.get(area, is_unlimited) for area in areas}
        for area in before.keys() - areas:
            del self._sessions_by_area[area][admitted]
        for area in areas:
            self._sessions_by_area.setdefault(area, {})[admitted] = None
        for area in before.keys() | areas:
            if not self._sessions_by_area[area]:
                del self._sessions_by_area[area]
            elif self._capacity is not None:
                self._rebalance(area, newcomer=None if area in before else admitted)

    def set_capacity(self, capacity: int | None) -> None:
        if capacity != self._capacity:
            self._capacity = capacity
            for area in self._sessions_by_area:
                self._rebalance(area, newcomer=None)

    def _victims(self, qos: Qos, area: int) -> list[MceSession] | None:
        """Return the sessions to pre-empt so that this QoS fits in the area, or None if it cannot fit."""
        if self._capacity is None:
            return []
        on_air = (admitted for admitted in self.sessions_in(area) if admitted.on_air[area])
        return victims_for(qos, on_air, self._capacity)

    def _rebalance(self, area: int, newcomer: MceSession | None) -> None:
        """Decide anew what is on air in an area, and report the changes. A newcomer's first state is not a change."""
        by_priority = sorted(self._sessions_by_area[area], key=lambda admitted: admitted.qos.arp.priority)
        states_before = [admitted.on_air[area] for admitted in by_priority]
        self._suspend_excess(area, by_priority)
        self._resume_what_fits(area, by_priority)
        for admitted, was_on_air in zip(by_priority, states_before, strict=True):
            if admitted.on_air[area] != was_on_air and admitted is not newcomer:
                self._on_switched(admitted, area, not was_on_air)

    def _suspend_excess(self, area: int, by_priority: list[MceSession]) -> None:
        """Suspend sessions until the rest fit, as is necessary after the capacity has shrunk.

        Pre-emptible sessions go first, starting with the lowest priority. If that is not enough, the others follow.
        """
        if self._capacity is None:
            return
        on_air = [admitted for admitted in by_priority if admitted.on_air[area]]
        on_air.sort(key=lambda admitted: is_vulnerable(admitted.qos.arp))
        while sum(admitted.qos.guaranteed_bitrate for admitted in on_air) > self._capacity:
            victim = on_air.pop()
            victim.on_air[area] = False

    def _resume_what_fits(self, area: int, by_priority: list[MceSession]) -> None:
        """Put each suspended session on air if it fits, by pre-emption if necessary.

        One pass is enough. A victim has a lower priority than the session that displaces it, so its turn comes later.
        """
        for admitted in by_priority:
            if admitted.on_air[area]:
                continue
            victims = self._victims(admitted.qos, area)
            if victims is not None:
                admitted.on_air[area] = True
                for victim in victims:
                    victim.on_air[area] = False
