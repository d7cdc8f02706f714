"""This module has the breakages for the table of TS 29.468 clause 6."""

from tests.mutant import Mutant

ROWS = {
    "6.1.1 Faulty requests": {
        "the error lacks Failed-AVP": Mutant(
            "diameter/peer.py", "[error.failed_avp] if error.failed_avp else None", "None"
        ),
        "the error lacks Proxy-Info": Mutant("diameter/peer.py", "salvaged.get(base.PROXY_INFO)", "None"),
    },
    "6.1.1 Faulty answers": {
        "every flaw is passed over": Mutant(
            "diameter/lenient_decoding.py",
            "if avp not in incidental:\n                raise\n",
            "if False:\n                raise\n",
        ),
        "a harmless flaw discards the answer": Mutant(
            "diameter/application.py", "if header.is_request or not tolerant:", "if True:"
        ),
        "a discarded answer does not end its request": Mutant(
            "diameter/connection.py",
            'self._end_request(header.hop_by_hop, NoAnswer(f"the answer was malformed: {error}"))',
            "pass",
        ),
    },
    "6.1.1 Experimental-Result": {
        "the vendor is not shown": Mutant(
            "mb2/outcome.py", "Experimental-Result {vendor}/{vendor_code}", "Experimental-Result {vendor_code}"
        ),
        "the code is taken for the base protocol's": Mutant(
            "diameter/application.py", "else code // 1000 * 1000", "else code"
        ),
    },
    "6.1.1 Capabilities": {
        "any peer is accepted": Mutant(
            "diameter/peer.py", "if not is_relay and self.node.application.id not in offered:", "if False:"
        ),
        "only one local address is listed": Mutant(
            "diameter/peer.py", "[local_address, *other_addresses]", "[local_address]"
        ),
    },
    "6.1.1 Watchdog": {
        "a silent peer is never suspected": Mutant(
            "diameter/peer.py", "case PeerState.OKAY if not self._unanswered_dwrs:", "case PeerState.OKAY:"
        ),
        "one watchdog reopens a connection": Mutant(
            "diameter/peer.py", "_WATCHDOGS_TO_REOPEN = 3", "_WATCHDOGS_TO_REOPEN = 1"
        ),
        "a peer is used before a GAR has got through it": Mutant(
            "mb2/link/link.py",
            "trusted = is_first_contact or (cea_shows_restart and not self.remote.has_heartbeat)",
            "trusted = True",
        ),
    },
    "6.1.1 Disconnection": {
        "the DPA does not wait for answers": Mutant(
            "diameter/peer.py", "if not self.awaits_answers or self.state is PeerState.CLOSING:", "if True:"
        ),
        "the cause does not decide the pause": Mutant(
            "mb2/link/peer_entry.py", "_STAY_AWAY.get(cause, 0) * period", "0"
        ),
    },
    "6.1.1 Redirects": {
        "a redirect is not followed": Mutant("mb2/link/link.py", "_MOST_REDIRECTS = 2", "_MOST_REDIRECTS = 0"),
        "a redirect goes to a peer that it does not name": Mutant(
            "mb2/link/peer_table.py", " and _has_name(entry, host)", ""
        ),
    },
    "6.1.1 Fail-over": {
        "only the first peer is used": Mutant(
            "mb2/link/peer_table.py",
            "for endpoint in dict.fromkeys(settings.peers):",
            "for endpoint in settings.peers[:1]:",
        ),
        "requests wait for the peer that failed": Mutant(
            "mb2/link/peer_table.py",
            "return any(entry.is_usable for entry in self)",
            "return next(iter(self)).is_usable",
        ),
    },
    "6.1.2 Transport": {
        "a message must come in one TCP segment": Mutant(
            "diameter/message.py", "buffer = self._buffer\n", "buffer = bytearray()\n"
        ),
        "SCTP has another payload protocol": Mutant("diameter/sctp.py", "_DIAMETER_PPID = 46", "_DIAMETER_PPID = 47"),
        "the payload protocol is in the host's byte order": Mutant(
            "diameter/sctp.py", "socket.htonl(payload_protocol)", "payload_protocol"
        ),
    },
    "6.1.3 Advertising": {
        "the application has no vendor": Mutant(
            "diameter/peer.py", "offer = {base.VENDOR_ID: [application.vendor], ", "offer = {"
        ),
        "the CEA advertises nothing": Mutant(
            "diameter/peer.py",
            "self.answer(message, ResultCode.SUCCESS, self._own_capabilities())\n        self._open(now)",
            "self.answer(message, ResultCode.SUCCESS)\n        self._open(now)",
        ),
        "a relay is refused": Mutant("diameter/peer.py", "if not is_relay and self.node", "if self.node"),
    },
    "6.2 Sessions": {
        "all requests share a session": Mutant(
            "diameter/application.py", ".format(self.next_identifier())", ".format(0)"
        ),
        "a request asks for state": Mutant("mb2/messages.py", "base.NO_STATE_MAINTAINED", "0"),
        "an answer asks for state": Mutant("diameter/peer.py", "base.NO_STATE_MAINTAINED", "0"),
    },
    "6.3 Security": {
        "the peer's certificate is not verified": Mutant(
            "diameter/tls.py", "context.verify_mode = ssl.CERT_REQUIRED", "context.verify_mode = ssl.CERT_NONE"
        ),
        "the name in the certificate is not checked": Mutant(
            "mb2/link/peer_entry.py", "check_peer_name(connection.transport, remote.host)", "pass"
        ),
        "the client presents no certificate": Mutant(
            "diameter/tls.py",
            "load_pair(context, self.certificate, self.key)",
            "if server: load_pair(context, self.certificate, self.key)",
        ),
    },
    "6.4.1 AVPs": {
        "an AVP has a wrong code": Mutant("mb2/dictionary.py", "3516, UNSIGNED32", "3599, UNSIGNED32"),
        "an AVP has a wrong type": Mutant("mb2/dictionary.py", "3501, UNSIGNED32", '3501, number("!H")'),
        "an AVP lacks its M bit": Mutant("mb2/dictionary.py", '_mv("MB2U-Security",', '_v("MB2U-Security",'),
    },
    "6.4.2, 6.4.3 Address and port": {
        "only one address is shown": Mutant(
            "reconcile/bearer/flows.py", "response.addresses[:2]", "response.addresses[:1]"
        ),
        "the port is not shown": Mutant("reconcile/store/bearer_status.py", '"port": flow.port', '"port": None'),
    },
    "6.4.4, 6.4.5 Bearer event": {
        "a failed activation has the reason of a termination": Mutant(
            "mb2/results.py", "if event & BearerEvent.ACTIVATION_FAILED:", "if False:"
        ),
        "a termination has the reason of a failed activation": Mutant(
            "mb2/results.py", "if event & BearerEvent.ACTIVATION_FAILED:", "if True:"
        ),
        "the bit for an activation is ignored": Mutant(
            "reconcile/requests/notifications.py", "bool(notice.event & BearerEvent.ACTIVATED)", "False"
        ),
    },
    "6.4.6 Bearer request": {
        "the cell list is left out": Mutant(
            "mb2/bearer_avps.py", "fields[avps.CELL_LIST] = area.cells or None", "pass"
        ),
        "RoHC's periodicity is left out": Mutant(
            "mb2/bearer_avps.py", "avps.ROHC_PERIODICITY: flow.full_header_period,", ""
        ),
    },
    "6.4.7 Bearer response": {
        "responses are matched in reverse": Mutant(
            "reconcile/requests/dispatch.py", "outcome.bearers[index]", "outcome.bearers[-1 - index]"
        ),
        "a wrong number of responses is accepted": Mutant(
            "mb2/outcome.py",
            'return f"the answer had {len(reply.bearers)} responses to {len(action.bearers)} requests"',
            "return None",
        ),
        "an answer that does not fit is used": Mutant(
            "mb2/outcome.py", "return UnknownOutcome(fault) if fault else answer", "return answer"
        ),
    },
    "6.4.8 Bearer result": {
        "the result is read as one value": Mutant(
            "mb2/results.py", "in problems.items() if result & bit]", "in problems.items() if result == bit]"
        ),
        "two bits change places": Mutant(
            "mb2/results.py",
            "UNKNOWN_AREA = 1 << 8\n    AREA_REJECTED = 1 << 9",
            "UNKNOWN_AREA = 1 << 9\n    AREA_REJECTED = 1 << 8",
        ),
        "every refusal has the same reason": Mutant(
            "reconcile/requests/answers.py",
            "explain(response.result or 0, BEARER_PROBLEMS)",
            "explain(response.result or 0, {})",
        ),
    },
    "6.4.9 Start time": {
        "the start time is not sent": Mutant(
            "mb2/bearer_fields.py", "value_in_start=future_time", "value_in_start=lambda time, wall: None"
        ),
        "a start time in the past is sent": Mutant(
            "mb2/bearer_fields.py", "value_in_start=future_time", "value_in_start=None"
        ),
    },
    "6.4.10 Radio frequency": {
        "status does not show it": Mutant(
            "reconcile/store/bearer_status.py",
            '"radioFrequencies": list(flow.radio_frequencies)',
            '"radioFrequencies": []',
        ),
    },
    "6.4.11, 6.4.18 Allocation request": {
        "the same number is asked for again": Mutant(
            "reconcile/tmgi/allocation.py",
            "elif count > 1 and (allocation.result or 0) & _FEWER_MAY_DO:",
            "elif False:",
        ),
    },
    "6.4.12, 6.4.13 Allocation response": {
        "any failure ends a TMGI": Mutant(
            "reconcile/tmgi/renewal.py", "results.failed = missing", "results.unknown = missing"
        ),
        "an unknown TMGI is kept": Mutant(
            "reconcile/tmgi/renewal.py", "results.unknown = missing", "results.failed = missing"
        ),
        "a TMGI that is not authorised is kept": Mutant(
            "reconcile/tmgi/renewal.py", "self._note_denials(missing, sent_at, at, is_clear=is_clear)", "missing"
        ),
    },
    "6.4.14 to 6.4.16 Deallocation": {
        "the last result counts for all TMGIs": Mutant(
            "reconcile/requests/dispatch.py", "released[grant.tmgi]", "outcome.released[-1][1]"
        ),
        "a failed release is not repeated": Mutant(
            "reconcile/requests/answers.py",
            "if result and not result & _NO_LONGER_OURS and not is_another_clients:",
            "if False:",
        ),
    },
    "6.4.17 TMGI expiry": {
        "only the first TMGI expires": Mutant(
            "reconcile/requests/notifications.py",
            "for tmgi in notification.expired:",
            "for tmgi in notification.expired[:1]:",
        ),
    },
    "6.4.19 MB2U-Security": {
        "the AVP is never sent": Mutant("mb2/bearer_avps.py", "1 if is_requested else None", "None"),
        "a bearer that requests security does not ask for it": Mutant(
            "mb2/bearer_fields.py", "security is not UserPlaneSecurity.NONE", "security is UserPlaneSecurity.REQUIRED"
        ),
        "a bearer that requires security does not ask for it": Mutant(
            "mb2/bearer_fields.py", "security is not UserPlaneSecurity.NONE", "security is UserPlaneSecurity.REQUESTED"
        ),
        "every bearer asks for security": Mutant(
            "mb2/bearer_fields.py", "security is not UserPlaneSecurity.NONE", "True"
        ),
        "a declined request is not shown": Mutant(
            "reconcile/store/bearer_status.py", "return problems.SECURITY_DECLINED", "return None"
        ),
        "a bearer that requires security stays on air without it": Mutant(
            "reconcile/bearer/plan.py",
            "if flow.params.security is UserPlaneSecurity.REQUIRED and not flow.secured:",
            "if False:",
        ),
        "the BM-SC's decision is ignored": Mutant(
            "reconcile/bearer/flows.py",
            "flow.secured = response.security",
            'flow.secured = flow.params.security != "None"',
        ),
    },
    "6.4.20 to 6.4.26 Local user plane": {
        "the multicast address is not sent": Mutant(
            "mb2/bearer_avps.py", "**_by_ip_family(_MULTICAST_AVPS, local.multicast_addresses),", ""
        ),
        "the source address is not sent": Mutant(
            "mb2/bearer_avps.py", "**_by_ip_family(_SOURCE_AVPS, local.source_addresses),", ""
        ),
        "the tunnel is not sent": Mutant("mb2/bearer_avps.py", "avps.COMMON_TUNNEL_ID: local.tunnel_id,", ""),
        "the port is not sent": Mutant("mb2/bearer_avps.py", "avps.BMSC_PORT: local.port,", ""),
    },
    "6.5.1 Re-used AVPs": {
        "the days of a duration are not read": Mutant("mb2/values.py", " + (value & _DAYS_MASK) * _DAY", ""),
        "a duration of four octets is refused": Mutant("mb2/values.py", "if len(data) == 4:", "if False:"),
        "a re-used AVP has a wrong M bit": Mutant(
            "mb2/dictionary.py", '_v("Restart-Counter",', '_mv("Restart-Counter",'
        ),
    },
    "6.5.2 Features": {
        "only the first GARs list the features": Mutant(
            "mb2/link/gar_builder.py",
            "| feature_fields(ALL_FEATURES)",
            "| (feature_fields(ALL_FEATURES) if self._remote.features is None else {})",
        ),
        "a missing feature is not noticed": Mutant(
            "reconcile/bearer/plan.py", "if needed not in inputs.features:", "if False:"
        ),
    },
    "6.6.1 to 6.6.5 Commands": {
        "a GAR has a wrong code": Mutant("mb2/dictionary.py", "8388662", "8388664"),
        "a required AVP may be missing": Mutant("diameter/avp.py", "for avp in self._required:", "for avp in ():"),
        "a GNR needs no Destination-Host": Mutant(
            "mb2/dictionary.py",
            "one(base.DESTINATION_HOST), optional(TMGI_EXPIRY)",
            "optional(base.DESTINATION_HOST), optional(TMGI_EXPIRY)",
        ),
        "a single AVP may repeat": Mutant("diameter/avp.py", "elif avp in fields:", "elif False:"),
    },
}
