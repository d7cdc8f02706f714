"""An MCE with its base station: it admits sessions (TS 36.444 8.2, 8.3, 8.6), and broadcasts their media."""

import logging
from collections.abc import Collection, Iterable

from mbms_operator.api.model import Json
from mbms_operator.core_network.m3_association import free_id, is_named
from mbms_operator.core_network.node_context import UdpPort
from mbms_operator.core_network.radio.admission import MceSession, RadioAdmission
from mbms_operator.core_network.radio.air_interface import AirInterface, HandsetLocation, ReceptionState
from mbms_operator.core_network.wire import m3ap
from mbms_operator.core_network.wire import m3ap_ies as ie
from mbms_operator.core_network.wire.m3ap import Pdu
from mbms_operator.core_network.wire.m3ap_containers import Ies
from mbms_operator.core_network.wire.m3ap_errors import NO_ROOM, OUT_OF_IDS, SEMANTIC, WRONG_STATE
from mbms_operator.core_network.wire.m3ap_ies import Cause
from mbms_operator.core_network.wire.session import MbmsSession
from mbms_operator.core_network.wire.user_plane import SyncFrame, untunnelled
from mbms_operator.mb2.values import Area, Cell, Tmgi
from mbms_operator.support.address import Address

log = logging.getLogger(__name__)


def _radio(name: str) -> Cause:
    return Cause("radioNetwork", name)


class Mce:
    def __init__(self, name: str, host: str, air: AirInterface) -> None:
        self.name = name
        self.areas: dict[int, None] = {}
        self.cells: dict[Cell, int] = {}
        """The service area of each. With none, every cell is taken for one of ours."""
        self.station = UdpPort(host, self._broadcast)
        self._air = air
        self._schedule = RadioAdmission(None, self._switched)
        self._by_mce_id: dict[int, MceSession] = {}
        self._by_mme_id: dict[int, MceSession] = {}
        self._by_tunnel: dict[tuple[str, int], MceSession] = {}
        self._last_id = 0

    def configure(self, areas: Iterable[int], cells: dict[Cell, int], capacity: int | None) -> None:
        self.areas, self.cells = dict.fromkeys(areas), cells
        for broadcast in self._by_mce_id.values():
            if (involved := self._involved(broadcast.session.area)) != list(broadcast.areas):
                self._schedule.place(broadcast, involved)
        self._schedule.resize(capacity)

    def clear(self) -> None:
        for broadcast in sorted(self._by_mce_id.values(), key=lambda it: any(it.areas.values())):
            self._release(broadcast)  # The suspended go first, so that none resumes for a moment.

    def serves(self, spot: HandsetLocation) -> bool:
        cells = (area for cell, area in self.cells.items() if cell.eci == spot.cell)
        return spot.area in self.areas and (spot.cell is None or not self.cells or spot.area in cells)

    def reception(self, tmgi: Tmgi, spot: HandsetLocation) -> tuple[ReceptionState, MceSession | None]:
        here = [it for it in self._schedule.within(spot.area) if it.session.tmgi == tmgi and _reaches(it, spot.cell)]
        if heard := next((it for it in here if it.areas[spot.area]), None):
            return ReceptionState.ON_AIR, heard
        return ReceptionState.SUSPENDED if here else ReceptionState.ABSENT, None

    def to_json(self) -> Json:
        sessions = [
            it.session.to_json()
            | {"mmeId": it.mme_id, "mceId": it.mce_id, "packets": it.packets}
            | {"onAir": _where(it, is_on_air=True), "suspended": _where(it, is_on_air=False)}
            for it in self._by_mce_id.values()
        ]
        return {"name": self.name, "serviceAreas": list(self.areas), "sessions": sessions}

    def carry_out(self, request: Pdu) -> Ies | Cause:
        procedure, ies = request.procedure, request.ies
        if procedure is m3ap.START:
            return self._start(ies)
        if procedure is m3ap.RESET:
            if not (named := ies[ie.RESET_TYPE]):
                self.clear()
            for broadcast in [it for it in self._by_mce_id.values() if is_named(named, it.mme_id, it.mce_id)]:
                self._release(broadcast)
            return {ie.CONNECTIONS: named or None}
        if procedure not in (m3ap.UPDATE, m3ap.STOP):
            return WRONG_STATE
        if isinstance(found := self._find(ies[ie.MME_ID], ies[ie.MCE_ID]), Cause):
            return found
        if procedure is m3ap.STOP:
            self._release(found)
        elif cause := self._update(found, ies):
            return cause
        return {ie.MME_ID: found.mme_id, ie.MCE_ID: found.mce_id}

    def _find(self, mme_id: int, mce_id: int) -> MceSession | Cause:
        """8.4.2."""
        theirs, ours = self._by_mme_id.get(mme_id), self._by_mce_id.get(mce_id)
        if ours and ours is theirs:
            return ours
        if bool(ours) == bool(theirs):
            return _radio("unknown-or-inconsistent-pair-of-MBMS-M3AP-IDs")
        return _radio(f"unknown-or-already-allocated-{'MME' if ours else 'MCE'}-MBMS-M3AP-ID")

    def _start(self, ies: Ies) -> Ies | Cause:
        area, mme_id = Area(ies[ie.SERVICE_AREA], ies.get(ie.CELL_LIST, ())), ies[ie.MME_ID]
        session = MbmsSession(ies[ie.TMGI], None, ies[ie.QOS], area, ies[ie.TNL], ies[ie.DURATION])
        if ie.REESTABLISHMENT in ies:  # 8.2.2. Flows of one TMGI differ in their areas.
            near = [it for code in area.service_areas for it in self._schedule.within(code)]
            for earlier in dict.fromkeys([*near, *filter(None, [self._by_mme_id.get(mme_id)])]):
                if earlier.session.tmgi == session.tmgi and (earlier.mme_id == mme_id or earlier.session.area == area):
                    self._release(earlier)
        if mme_id in self._by_mme_id:
            return _radio("unknown-or-already-allocated-MME-MBMS-M3AP-ID")
        if cause := self._refusal(session, ()):
            log.debug("%s: refused %s: %s", self.name, session, cause.name)
            return cause
        if (mce_id := free_id(self._last_id, self._by_mce_id)) is None:
            return OUT_OF_IDS
        self._last_id = mce_id
        self._by_mce_id[mce_id] = self._by_mme_id[mme_id] = broadcast = MceSession(mme_id, mce_id, session)
        self._place(broadcast, session)
        return {ie.MME_ID: mme_id, ie.MCE_ID: mce_id}

    def _update(self, broadcast: MceSession, ies: Ies) -> Cause | None:
        earlier = broadcast.session
        if ies[ie.TMGI] != earlier.tmgi:
            return SEMANTIC
        # An area without a cell list withdraws the earlier list.
        area = Area(ies.get(ie.SERVICE_AREA, earlier.area.service_areas), ies.get(ie.CELL_LIST, ()))
        area = area if ie.SERVICE_AREA in ies or ie.CELL_LIST in ies else earlier.area
        session = MbmsSession(earlier.tmgi, None, ies[ie.QOS], area, ies.get(ie.TNL, earlier.tunnel), ies[ie.DURATION])
        if not (cause := self._refusal(session, broadcast.areas)):
            self._place(broadcast, session)
        return cause

    def _refusal(self, session: MbmsSession, has: Collection[int]) -> Cause | None:
        """8.2.3: one area with room is enough."""
        if session.qos.arp.priority == 0:  # 9.2.1.8
            return SEMANTIC
        if session.qos.guaranteed_bitrate > session.qos.max_bitrate:
            return _radio("invalid-QoS-combination")
        if not (involved := self._involved(session.area)):
            return _radio("uninvolved-MCE")
        has_room = any(area in has or self._schedule.fits(session.qos, area) for area in involved)
        return None if has_room else NO_ROOM

    def _involved(self, area: Area) -> list[int]:
        with_cells = set(map(self.cells.get, area.cells)) if area.cells and self.cells else self.areas
        return [code for code in dict.fromkeys(area.service_areas) if code in self.areas and code in with_cells]

    def _place(self, broadcast: MceSession, session: MbmsSession) -> None:
        self._leave_tunnel(broadcast)
        broadcast.session, self._by_tunnel[_tunnel_of(session)] = session, broadcast
        self._schedule.place(broadcast, self._involved(session.area))
        self._air.review(session.tmgi)

    def _release(self, broadcast: MceSession) -> None:
        del self._by_mce_id[broadcast.mce_id], self._by_mme_id[broadcast.mme_id]
        self._leave_tunnel(broadcast)
        self._schedule.place(broadcast, ())
        self._air.review(broadcast.session.tmgi)

    def _leave_tunnel(self, broadcast: MceSession) -> None:
        if self._by_tunnel.get(key := _tunnel_of(broadcast.session)) is broadcast:
            del self._by_tunnel[key]

    def _switched(self, broadcast: MceSession, area: int, is_on_air: bool) -> None:
        """M3AP has no message for this, so only handsets learn of it."""
        log.info("%s: %s %s in area %d", self.name, "resumed" if is_on_air else "suspended", broadcast.session, area)
        self._air.review(broadcast.session.tmgi)

    def _broadcast(self, datagram: bytes, sender: Address) -> None:
        teid, data = untunnelled(datagram) or (0, b"")
        if (broadcast := self._by_tunnel.get((sender.host, teid))) and (frame := SyncFrame.decode(data)):
            broadcast.packets += any(broadcast.areas.values())
            self._air.send(broadcast, teid, frame)


def _tunnel_of(session: MbmsSession) -> tuple[str, int]:
    assert session.tunnel
    return session.tunnel.source, session.tunnel.teid


def _reaches(broadcast: MceSession, eci: int | None) -> bool:
    cells = broadcast.session.area.cells
    return eci is None or not cells or any(cell.eci == eci for cell in cells)


def _where(broadcast: MceSession, *, is_on_air: bool) -> list[int]:
    return [area for area, it in broadcast.areas.items() if it is is_on_air]
