"""This module is one MCE together with its base station.

`MceM3Endpoint` hands it the MME's session requests (TS 36.444 8.2, 8.3 and 8.6) and resets, and `RadioAdmission`
decides what is on air. The base station receives the gateway's media on M1 and puts it on the air interface. A real
MCE controls its base stations over M2AP, which the lab leaves out. Clause numbers refer to TS 36.444.
"""

import logging
from collections.abc import Collection, Iterable

from mbms_operator.api.model import Json
from mbms_operator.core_network.m3_association import is_named_in_reset, next_free_id
from mbms_operator.core_network.node_context import UdpPort
from mbms_operator.core_network.radio.admission import MceSession, RadioAdmission
from mbms_operator.core_network.radio.air_interface import AirInterface, HandsetLocation, ReceptionState
from mbms_operator.core_network.wire import m3ap
from mbms_operator.core_network.wire import m3ap_ies as ie
from mbms_operator.core_network.wire.m3ap import Pdu
from mbms_operator.core_network.wire.m3ap_containers import Ies
from mbms_operator.core_network.wire.m3ap_errors import (
    BAD_MME_ID,
    BAD_PAIR_OF_IDS,
    NO_RADIO_RESOURCES,
    OUT_OF_IDS,
    SEMANTIC,
    WRONG_STATE,
    wrong_ids,
)
from mbms_operator.core_network.wire.m3ap_ies import Cause, M3ConnectionIds
from mbms_operator.core_network.wire.session import MbmsSession
from mbms_operator.core_network.wire.user_plane import SyncFrame, decode_gtpu
from mbms_operator.mb2.values import Area, Cell, Tmgi
from mbms_operator.support.address import Address

log = logging.getLogger(__name__)

_INVALID_QOS = Cause("radioNetwork", "invalid-QoS-combination")
_UNINVOLVED = Cause("radioNetwork", "uninvolved-MCE")


class Mce:
    """Admit the MME's sessions to this MCE's service areas, and broadcast their media."""

    def __init__(self, name: str, host: str, air: AirInterface) -> None:
        self.name = name
        self.areas: dict[int, None] = {}
        """The MCE serves these service areas. The dict serves as an ordered set."""
        self.area_by_cell: dict[Cell, int] = {}
        """This maps the MCE's cells to their service areas. If it is empty, the MCE takes every cell for its own."""
        self.base_station = UdpPort(host, self._broadcast)
        self._air = air
        self._admission = RadioAdmission(None, self._switched)
        self._by_mce_id: dict[int, MceSession] = {}
        self._by_mme_id: dict[int, MceSession] = {}
        self._by_tunnel: dict[tuple[str, int], MceSession] = {}
        self._last_id = 0

    def configure(self, areas: Iterable[int], area_by_cell: dict[Cell, int], capacity: int | None) -> None:
        """Apply new settings, also to the sessions that are already admitted."""
        self.areas = dict.fromkeys(areas)
        self.area_by_cell = area_by_cell
        for admitted in self._by_mce_id.values():
            involved = self._involved_areas(admitted.session.area)
            if involved != list(admitted.on_air):
                self._admission.set_areas(admitted, involved)
        self._admission.set_capacity(capacity)

    def release_all(self) -> None:
        """Release every session. Suspended sessions go first, so that none of them resumes for a moment."""
        for admitted in sorted(self._by_mce_id.values(), key=lambda admitted: any(admitted.on_air.values())):
            self._release(admitted)

    def serves(self, location: HandsetLocation) -> bool:
        if location.area not in self.areas:
            return False
        if location.cell is None or not self.area_by_cell:
            return True
        return any(cell.eci == location.cell and area == location.area for cell, area in self.area_by_cell.items())

    def find_reception(self, tmgi: Tmgi, location: HandsetLocation) -> tuple[ReceptionState, MceSession | None]:
        """Return whether a handset at this location receives the TMGI, and the session that it receives, if any."""
        state = ReceptionState.ABSENT
        for admitted in self._admission.sessions_in(location.area):
            if admitted.session.tmgi == tmgi and _covers_cell(admitted.session, location.cell):
                if admitted.on_air[location.area]:
                    return ReceptionState.ON_AIR, admitted
                state = ReceptionState.SUSPENDED
        return state, None

    def to_json(self) -> Json:
        sessions = [_session_json(admitted) for admitted in self._by_mce_id.values()]
        return {
            "name": self.name,
            "serviceAreas": list(self.areas),
            "overruns": self.base_station.overruns,
            "sessions": sessions,
        }

    def handle_request(self, request: Pdu) -> Ies | Cause:
        """Carry out a request, and return the IEs of its response, or return the cause for which it is refused."""
        procedure = request.procedure
        ies = request.ies
        if procedure is m3ap.START:
            return self._start(ies)
        if procedure is m3ap.RESET:
            return self._reset(ies[ie.RESET_TYPE])
        if procedure not in (m3ap.UPDATE, m3ap.STOP):
            return WRONG_STATE
        found = self._find_session(ies[ie.MME_ID], ies[ie.MCE_ID])
        if isinstance(found, Cause):
            return found
        if procedure is m3ap.UPDATE:
            return self._update(found, ies)
        self._release(found)
        return _id_ies(found)

    def _find_session(self, mme_id: int, mce_id: int) -> MceSession | Cause:
        """Return the session that both ids name, or the cause that says which id is wrong (8.4.2)."""
        by_mme_id = self._by_mme_id.get(mme_id)
        by_mce_id = self._by_mce_id.get(mce_id)
        if by_mce_id and by_mce_id is by_mme_id:
            return by_mce_id
        return wrong_ids(is_mme_id_wrong=not by_mme_id, is_mce_id_wrong=not by_mce_id) or BAD_PAIR_OF_IDS

    def _start(self, ies: Ies) -> Ies | Cause:
        mme_id = ies[ie.MME_ID]
        area = Area(ies[ie.SERVICE_AREA], ies.get(ie.CELL_LIST, ()))
        session = MbmsSession(ies[ie.TMGI], None, ies[ie.QOS], area, ies[ie.TNL], ies[ie.DURATION])
        if ie.REESTABLISHMENT in ies:
            self._release_predecessors(mme_id, session)
        if mme_id in self._by_mme_id:
            return BAD_MME_ID
        if cause := self._check_admission(session, current_areas=()):
            log.debug("%s: refused %s: %s", self.name, session, cause.name)
            return cause
        mce_id = next_free_id(self._last_id, self._by_mce_id)
        if mce_id is None:
            return OUT_OF_IDS
        self._last_id = mce_id
        admitted = MceSession(mme_id, mce_id, session)
        self._by_mce_id[mce_id] = admitted
        self._by_mme_id[mme_id] = admitted
        self._apply(admitted, session)
        return _id_ies(admitted)

    def _release_predecessors(self, mme_id: int, session: MbmsSession) -> None:
        """Release the running sessions that a re-establishment replaces (8.2.2).

        The TMGI alone does not identify them, because a TMGI can have several flows and M3AP carries no flow
        identifier. Those flows differ in their areas, so a predecessor must also have the same area or the same MME id.
        """
        candidates = [admitted for area in session.area.service_areas for admitted in self._admission.sessions_in(area)]
        if mme_id in self._by_mme_id:
            candidates.append(self._by_mme_id[mme_id])
        for earlier in dict.fromkeys(candidates):
            has_same_id_or_area = earlier.mme_id == mme_id or earlier.session.area == session.area
            if earlier.session.tmgi == session.tmgi and has_same_id_or_area:
                self._release(earlier)

    def _update(self, admitted: MceSession, ies: Ies) -> Ies | Cause:
        earlier = admitted.session
        if ies[ie.TMGI] != earlier.tmgi:
            return SEMANTIC
        area = earlier.area
        if ie.SERVICE_AREA in ies or ie.CELL_LIST in ies:
            # A service area without a cell list withdraws the earlier list.
            area = Area(ies.get(ie.SERVICE_AREA, earlier.area.service_areas), ies.get(ie.CELL_LIST, ()))
        tunnel = ies.get(ie.TNL, earlier.tunnel)
        session = MbmsSession(earlier.tmgi, None, ies[ie.QOS], area, tunnel, ies[ie.DURATION])
        if cause := self._check_admission(session, current_areas=admitted.on_air):
            return cause
        self._apply(admitted, session)
        return _id_ies(admitted)

    def _reset(self, connections: tuple[M3ConnectionIds, ...]) -> Ies:
        if connections == ie.RESET_ALL:
            self.release_all()
            return {}
        for admitted in list(self._by_mce_id.values()):
            if is_named_in_reset(connections, admitted.mme_id, admitted.mce_id):
                self._release(admitted)
        return {ie.CONNECTIONS: connections}

    def _check_admission(self, session: MbmsSession, current_areas: Collection[int]) -> Cause | None:
        """Return why a start or an update must be refused, or None.

        It is enough that one service area has room (8.2.3), or that an updated session stays in one of its areas.
        """
        if session.qos.arp.priority == 0:  # Priority 0 is a logical error (9.2.1.8).
            return SEMANTIC
        if session.qos.guaranteed_bitrate > session.qos.max_bitrate:
            return _INVALID_QOS
        involved = self._involved_areas(session.area)
        if not involved:
            return _UNINVOLVED
        has_room = any(area in current_areas or self._admission.fits(session.qos, area) for area in involved)
        return None if has_room else NO_RADIO_RESOURCES

    def _involved_areas(self, area: Area) -> list[int]:
        """Return those of a session's service areas that this MCE serves, and that contain one of any listed cells."""
        served = [code for code in dict.fromkeys(area.service_areas) if code in self.areas]
        if not area.cells or not self.area_by_cell:
            return served
        areas_of_cells = set(map(self.area_by_cell.get, area.cells))
        return [code for code in served if code in areas_of_cells]

    def _apply(self, admitted: MceSession, session: MbmsSession) -> None:
        """Give an admitted session its new values, and put them into effect on M1 and on the air."""
        self._leave_tunnel(admitted)
        admitted.session = session
        self._by_tunnel[_tunnel_key(session)] = admitted
        self._admission.set_areas(admitted, self._involved_areas(session.area))
        self._air.refresh(session.tmgi)

    def _release(self, admitted: MceSession) -> None:
        del self._by_mce_id[admitted.mce_id]
        del self._by_mme_id[admitted.mme_id]
        self._leave_tunnel(admitted)
        self._admission.set_areas(admitted, ())
        self._air.refresh(admitted.session.tmgi)

    def _leave_tunnel(self, admitted: MceSession) -> None:
        key = _tunnel_key(admitted.session)
        if self._by_tunnel.get(key) is admitted:  # A later session may have taken the tunnel over.
            del self._by_tunnel[key]

    def _switched(self, admitted: MceSession, area: int, is_on_air: bool) -> None:
        """Tell handsets of a suspension or a resumption. M3AP has no message for either, so the MME is not told."""
        log.info("%s: %s %s in area %d", self.name, "resumed" if is_on_air else "suspended", admitted.session, area)
        self._air.refresh(admitted.session.tmgi)

    def _broadcast(self, datagram: bytes, sender: Address) -> None:
        """Put a datagram from M1 on the air, unless it is malformed or belongs to no session."""
        decoded = decode_gtpu(datagram)
        if not decoded:
            return
        teid, payload = decoded
        admitted = self._by_tunnel.get((sender.host, teid))
        if not admitted:
            return
        frame = SyncFrame.decode(payload)
        if not frame:
            return
        if any(admitted.on_air.values()):
            admitted.packets += 1
        self._air.send(admitted, teid, frame)


def _id_ies(admitted: MceSession) -> Ies:
    return {ie.MME_ID: admitted.mme_id, ie.MCE_ID: admitted.mce_id}


def _tunnel_key(session: MbmsSession) -> tuple[str, int]:
    """Return the source address and the TEID by which the base station recognises a session's datagrams."""
    assert session.tunnel
    return session.tunnel.source, session.tunnel.teid


def _covers_cell(session: MbmsSession, eci: int | None) -> bool:
    """Return whether the session's cell list admits a handset in this cell. Without a list or a cell, it does."""
    cells = session.area.cells
    return eci is None or not cells or any(cell.eci == eci for cell in cells)


def _session_json(admitted: MceSession) -> Json:
    return admitted.session.to_json() | {
        "mmeId": admitted.mme_id,
        "mceId": admitted.mce_id,
        "packets": admitted.packets,
        "onAir": [area for area, is_on_air in admitted.on_air.items() if is_on_air],
        "suspended": [area for area, is_on_air in admitted.on_air.items() if not is_on_air],
    }
