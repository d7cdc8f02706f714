"""This module has the breakages for the tables under "Behind the lab's BM-SC"."""

from tests.mutant import Mutant

ROWS = {
    "8.2 Session Start": {
        "every area must have room": Mutant("core_network/radio/mce.py", "has_room = any(", "has_room = all("),
        "a session without room is admitted": Mutant(
            "core_network/radio/mce.py", "return None if has_room else NO_RADIO_RESOURCES", "return None"
        ),
        "nothing is pre-empted": Mutant("lab/radio_capacity.py", "if qos.arp.may_preempt:", "if False:"),
        "priority 15 is pre-empted": Mutant("lab/radio_capacity.py", " and arp.priority != NO_PRIORITY", ""),
        "a re-establishment leaves the earlier session": Mutant(
            "core_network/radio/mce.py", "if ie.REESTABLISHMENT in ies:", "if False:"
        ),
    },
    "8.2.2 with TS 23.468 5.4": {
        "a pre-empted session stays on air": Mutant(
            "core_network/radio/admission.py", "for victim in victims:", "for victim in ():"
        ),
        "a suspended session is not resumed": Mutant(
            "core_network/radio/admission.py",
            "elif self._capacity is not None:",
            "elif self._capacity is not None and area in areas:",
        ),
    },
    "8.3 Session Stop": {
        "the capacity is not freed": Mutant(
            "core_network/radio/mce.py", "self._admission.set_areas(admitted, ())", "pass"
        ),
        "the MCE answers and keeps the session": Mutant("core_network/radio/mce.py", "self._release(found)", "pass"),
    },
    "8.4 Error Indication": {
        "wrong ids are not indicated": Mutant(
            "core_network/m3_association.py", "self.send(error_indication(cause, answer.ies))", "pass"
        ),
        "a wrong identifier of the MME is accepted": Mutant(
            "core_network/radio/mce.py", "if by_mce_id and by_mce_id is by_mme_id:", "if by_mce_id:"
        ),
        "an undecodable message gets no reply": Mutant(
            "core_network/wire/m3ap_errors.py",
            "return ReceivedPdu(reply=error_indication(TRANSFER_SYNTAX, {}))",
            "return ReceivedPdu()",
        ),
    },
    "8.5 Reset": {
        "a partial reset aborts nothing": Mutant(
            "core_network/mme_m3.py", "self.association.abort_named(connections)", "pass"
        ),
        "the MCE resets all sessions when some are named": Mutant(
            "core_network/radio/mce.py",
            "if is_named_in_reset(connections, admitted.mme_id, admitted.mce_id):",
            "if True:",
        ),
        "the MCE keeps its sessions at a reset of all": Mutant(
            "core_network/radio/mce.py", "self.release_all()\n            return {}", "return {}"
        ),
        "the MME does not accept a reset": Mutant("core_network/mme_m3.py", "if procedure is m3ap.RESET:", "if False:"),
        "a reset that crosses the MCE's own is refused": Mutant(
            "core_network/radio/mce_m3.py", " and request.procedure is not m3ap.RESET", ""
        ),
    },
    "8.6 Session Update": {
        "the areas do not change": Mutant(
            "core_network/radio/mce.py",
            "ies.get(ie.SERVICE_AREA, earlier.area.service_areas)",
            "earlier.area.service_areas",
        ),
        "the cells do not change": Mutant(
            "core_network/radio/mce.py",
            "earlier.area.service_areas), ies.get(ie.CELL_LIST, ()))",
            "earlier.area.service_areas), earlier.area.cells)",
        ),
        "the ARP does not change": Mutant(
            "core_network/radio/mce.py",
            "MbmsSession(earlier.tmgi, None, ies[ie.QOS],",
            "MbmsSession(earlier.tmgi, None, earlier.qos,",
        ),
        "an update that leaves no area succeeds": Mutant(
            "core_network/radio/mce.py",
            "if cause := self._check_admission(session, current_areas=admitted.on_air):",
            "if cause := None:",
        ),
    },
    "8.7 M3 Setup": {
        "the MCE keeps its sessions": Mutant(
            "core_network/radio/mce_m3.py",
            "if not self.is_set_up:\n            self.mce.release_all()",
            "if False:\n            self.mce.release_all()",
        ),
        "Time To Wait is ignored": Mutant(
            "core_network/radio/mce_m3.py", "answer.ies.get(ie.TIME_TO_WAIT, _DEFAULT_TIME_TO_WAIT)", "0"
        ),
    },
    "8.8 MCE Configuration Update": {
        "an update has only the last area": Mutant(
            "core_network/radio/mce_m3.py",
            "{ie.SERVED_AREAS: areas}, on_answer)",
            "{ie.SERVED_AREAS: areas[-1:]}, on_answer)",
        ),
        "an update does not wait for the one before": Mutant(
            "core_network/radio/mce_m3.py", "if self._mme_knows_areas.is_set():", "if self.is_set_up:"
        ),
        "a change during an update is never sent": Mutant(
            "core_network/radio/mce_m3.py", "if sent_areas == tuple(self.mce.areas):", "if True:"
        ),
        "the MME adds the list to the one before": Mutant(
            "core_network/mme_m3.py", "self._served_areas = frozenset(ies", "self._served_areas |= frozenset(ies"
        ),
    },
    "9.2.3.7 PLMN Identity": {
        "M3 has MB2's order of digits": Mutant(
            "core_network/wire/m3ap_ies.py", 'mnc.rjust(3, "f")', '(mnc[2:] or "f") + mnc[:2]'
        ),
    },
    "Transport": {
        "SCTP has another payload protocol": Mutant(
            "core_network/m3_association.py", "_SCTP_PAYLOAD_PROTOCOL = 44", "_SCTP_PAYLOAD_PROTOCOL = 46"
        ),
        "TCP is used though the kernel has SCTP": Mutant(
            "core_network/m3_association.py", 'return "SCTP"', 'return "TCP"'
        ),
    },
    "SGmb start": {
        "the session has a limited duration": Mutant(
            "core_network/wire/sgmb.py", "{mb2.SESSION_DURATION: session.duration,", "{mb2.SESSION_DURATION: 3600,"
        ),
        "a list of cells gets only its first area": Mutant(
            "core_network/network.py",
            "Area(service_areas, flow.area.cells)",
            "Area(flow.area.service_areas or service_areas[:1], flow.area.cells)",
        ),
        "the answer on MB2 comes after the start": Mutant(
            "lab/server.py",
            "due = self._working_until + settings.answer_delay",
            "due = self._working_until + (settings.answer_delay or 0.5 * start_count)",
        ),
    },
    "SGmb update": {
        "an update lacks the QoS": Mutant(
            "core_network/bmsc_sgmb.py",
            "sgmb.session_fields(StartStopIndication.UPDATE, session)",
            "sgmb.session_fields(StartStopIndication.UPDATE, session._replace(qos=None))",
        ),
        "an update lacks the area": Mutant(
            "core_network/bmsc_sgmb.py",
            "sgmb.session_fields(StartStopIndication.UPDATE, session)",
            "sgmb.session_fields(StartStopIndication.UPDATE, session._replace(area=None))",
        ),
    },
    "SGmb stop": {
        "the session of an expired TMGI goes on": Mutant(
            "lab/bmsc_model.py",
            "self.downstream.drop(flow)",
            "if flow.lease.tmgi not in flow.lease.client.expired: self.downstream.drop(flow)",
        ),
        "the session of a released TMGI goes on": Mutant(
            "lab/bmsc_model.py",
            "self.stop(flow)\n        del self.leases",
            "self.close_media(flow)\n        del self.leases",
        ),
    },
    "SGmb heartbeat": {
        "the gateway's answer has no counter": Mutant(
            "core_network/gateway.py", " | sgmb.counter_fields(self._node)", ""
        ),
        "the BM-SC's request has no counter": Mutant("core_network/wire/sgmb.py", "} | counter_fields(node)", "}"),
        "the gateway misses the BM-SC's restart": Mutant("core_network/gateway.py", "known and seen > known", "False"),
        "the BM-SC misses the gateway's restart": Mutant("core_network/bmsc_sgmb.py", "seen and seen > known", "False"),
    },
    "Termination by the gateway": {
        "the gateway does not tell the BM-SC": Mutant(
            "core_network/gateway.py",
            "connection.request(self._interface.termination, fields, ANSWER_TIMEOUT, lambda _: None)",
            "pass",
        ),
        "the BM-SC notifies a failed activation": Mutant(
            "core_network/bmsc_sgmb.py",
            "event: int = BearerEvent.TERMINATED",
            "event: int = BearerEvent.ACTIVATION_FAILED",
        ),
    },
    "Abort": {
        "an abort is refused": Mutant(
            "core_network/gateway.py", "if request.command is not self._interface.abort:", "if True:"
        ),
        "an abort is answered and not carried out": Mutant(
            "core_network/gateway.py",
            "{})\n            self._release(session_id)",
            "{})\n            if request.command is not self._interface.abort: self._release(session_id)",
        ),
    },
    "17.5.2, 17.5.3 Gmb start and stop": {
        "a start has no service type": Mutant(
            "core_network/bmsc_sgmb.py", "fields[sgmb.SERVICE_TYPE] = sgmb.BROADCAST", "pass"
        ),
        "a start names the multicast mode": Mutant(
            "core_network/wire/sgmb.py", "BROADCAST          = 1", "BROADCAST          = 0"
        ),
        "the BM-SC sends no stop": Mutant(
            "core_network/bmsc_sgmb.py",
            "await self._ask(sgmb_session, fields)",
            "if self._interface is not GMB: await self._ask(sgmb_session, fields)",
        ),
        "the gateway answers a stop and keeps the session": Mutant(
            "core_network/gateway.py",
            "{})\n            self._release(session_id)",
            "{})\n            if self._interface is not GMB: self._release(session_id)",
        ),
    },
    "17.6.3 to 17.6.8 Optional AVPs": {
        "a start may not name an IMSI": Mutant("core_network/wire/sgmb.py", '    "3GPP-IMSI": 1,\n', ""),
    },
    "17.8.2 Gmb results": {
        "a flawed start gets the base protocol's code": Mutant(
            "core_network/gateway.py", "GmbResult.START_INDICATION if is_gmb else ", ""
        ),
        "an unknown stop gets the base protocol's code": Mutant(
            "core_network/gateway.py", "GmbResult.STOP_INDICATION if is_gmb_stop else ", ""
        ),
        "an unknown area gets the code of a flawed start": Mutant(
            "core_network/gateway.py", "GmbResult.SERVICE_AREA", "GmbResult.START_INDICATION"
        ),
        "an unknown termination gets the base protocol's code": Mutant(
            "core_network/bmsc_sgmb.py", "sgmb.GmbResult.UNKNOWN_BEARER_SERVICE if self._interface is GMB else ", ""
        ),
    },
    "TS 29.274 7.13 Session Start": {
        "the group and the source change places": Mutant(
            "core_network/wire/sm.py",
            "for host in (tunnel.group, tunnel.source):",
            "for host in (tunnel.source, tunnel.group):",
        ),
        "the TEID is not the gateway's": Mutant("core_network/wire/sm.py", "tunnel.teid.to_bytes(4)", "bytes(4)"),
    },
    "Session Update": {
        "the area does not change": Mutant(
            "core_network/wire/sm.py", "_read_area(ies) if SERVICE_AREA in ies else earlier.area", "earlier.area"
        ),
        "the cells are not sent": Mutant(
            "core_network/wire/sm.py",
            "optional=(SERVICE_AREA, SENDER, FLOW_ID, TIME_TO_DATA, CELLS)",
            "optional=(SERVICE_AREA, SENDER, FLOW_ID, TIME_TO_DATA)",
        ),
        "the QoS does not change": Mutant("core_network/wire/sm.py", "qos=ies[QOS], area=area", "area=area"),
        "the MME does not apply the update": Mutant(
            "core_network/mme.py", "state.session = sm.read_session(ies, state.session)", "pass"
        ),
    },
    "Session Stop": {
        "the stop has the gateway's own TEID": Mutant(
            "core_network/gateway_sm.py", "MessageType.STOP_REQUEST, earlier.mme_teid", "MessageType.STOP_REQUEST, teid"
        ),
        "the MME reads the TEID as the gateway's": Mutant(
            "core_network/mme.py", "self._stop(request.teid)", "self._stop(state.gateway_teid)"
        ),
    },
    "TS 25.446 SYNC": {
        "a frame has the type 2": Mutant(
            "core_network/wire/user_plane.py", "_SYNC_USER_DATA = 0x10", "_SYNC_USER_DATA = 0x20"
        ),
        "the header's CRC has a wrong polynomial": Mutant(
            "core_network/wire/user_plane.py", "_Crc(0x6F)", "_Crc(0x43)"
        ),
    },
    "GTP-U on M1": {
        "a packet is no G-PDU": Mutant("core_network/wire/user_plane.py", "_GTP_G_PDU = 0xFF", "_GTP_G_PDU = 0xFE"),
        "the header announces optional fields": Mutant(
            "core_network/wire/user_plane.py", "_GTP_VERSION_1 = 0x30", "_GTP_VERSION_1 = 0x32"
        ),
    },
}
