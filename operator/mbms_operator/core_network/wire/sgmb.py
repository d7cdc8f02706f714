"""This module defines the two Diameter applications that the BM-SC can speak to the MBMS gateway.

SGmb (TS 29.061 clause 20) is the interface of LTE. Gmb (clause 17) is the older interface to a 2G or 3G GGSN, of which
the lab has only the session start and stop. The two share their commands and AVPs here, so `BmscSgmbEndpoint` and
`MbmsGateway` each serve both. The AVPs that MB2 has too come from its dictionary.
"""

import ipaddress
from enum import IntEnum
from typing import NamedTuple

from mbms_operator.core_network.wire.session import M1Tunnel, MbmsSession
from mbms_operator.diameter import base
from mbms_operator.diameter.application import Application, LocalNode
from mbms_operator.diameter.avp import Avp, Fields, Grammar, GrammarMember, many, one, optional
from mbms_operator.diameter.formats import ENUMERATED, OCTETS, UNSIGNED32, UNSIGNED64, AvpFormat, number
from mbms_operator.diameter.message import Command
from mbms_operator.mb2 import dictionary as mb2
from mbms_operator.mb2.messages import BearerRequest
from mbms_operator.mb2.values import MAX_LIFETIME, Area

# Each of these constants is a value, or a bit, of the AVP that is named beside it.
# fmt: off
REESTABLISHMENT    = 1 << 0  # MBMS-Flags
USER_PLANE_FAILURE = 1 << 0  # Diagnostic-Info
UNKNOWN_SESSION_ID = 5002    # Result-Code (RFC 6733 7.1.5)
AUTHORIZE_ONLY     = 0       # Re-Auth-Request-Type (RFC 6733 8.12)
ADMINISTRATIVE     = 4       # Termination-Cause (RFC 6733 8.15)
E_UTRAN            = 1       # MBMS-Access-Indicator
BROADCAST          = 1       # MBMS-Service-Type
PORT_REQUIRED      = 1       # MBMS-GW-UDP-Port-Indicator
# fmt: on

_MAX_QCI = 255
_MAX_PRIORITY = 15


class StartStopIndication(IntEnum):
    """This tells what a Re-Auth-Request asks for. Gmb has only the start and the stop here."""

    START = 0
    STOP = 1
    UPDATE = 2
    HEARTBEAT = 3


class GmbResult(IntEnum):
    """These are the experimental result codes of Gmb (17.8.2). All of them are errors."""

    START_INDICATION = 5120
    """A start lacks an AVP that it needs."""
    STOP_INDICATION = 5121
    """A stop came without an earlier start."""
    UNKNOWN_BEARER_SERVICE = 5122
    SERVICE_AREA = 5123
    """The service area is unknown or not available."""


class GatewayInterface(NamedTuple):
    """This is SGmb or Gmb, with its three commands."""

    name: str
    application: Application
    re_auth: Command
    """A Re-Auth-Request starts, updates or stops a session, or is a heartbeat."""
    termination: Command
    """The gateway ends a session with a Session-Termination-Request."""
    abort: Command
    """The BM-SC ends a Diameter session with an Abort-Session-Request."""


def _avp(name: str, code: int, content: AvpFormat, *, mandatory: bool = True) -> Avp:
    return Avp(name, code, content, vendor=mb2.VENDOR_3GPP, mandatory=mandatory)


_BARE_IPV4 = AvpFormat(
    lambda text: ipaddress.IPv4Address(text).packed, lambda packed: str(ipaddress.IPv4Address(packed)), 4
)
"""This format is the four octets of an address, without the family that Diameter's Address format puts first."""

# fmt: off
RE_AUTH_REQUEST_TYPE = Avp("Re-Auth-Request-Type", 285, ENUMERATED)
TERMINATION_CAUSE    = Avp("Termination-Cause",    295, ENUMERATED)

MME_ADDRESS      = _avp("3GPP-SGSN-Address",                6, _BARE_IPV4)
SERVICE_TYPE     = _avp("MBMS-Service-Type",              906, ENUMERATED)
TIME_TO_DATA     = _avp("MBMS-Time-To-Data-Transfer",     911, number("!B"))  # The value is the seconds less one.
USER_DATA_MODE   = _avp("MBMS-User-Data-Mode-Indication", 915, ENUMERATED)
GATEWAY_ADDRESS  = _avp("MBMS-GGSN-Address",              916, _BARE_IPV4)
ACCESS_INDICATOR = _avp("MBMS-Access-Indicator",          923, ENUMERATED)
GATEWAY_PORT     = _avp("MBMS-GW-UDP-Port",               927, number("!H"), mandatory=False)
PORT_INDICATOR   = _avp("MBMS-GW-UDP-Port-Indicator",     928, ENUMERATED,   mandatory=False)
TRANSFER_START   = _avp("MBMS-Data-Transfer-Start",       929, UNSIGNED64,   mandatory=False)
TRANSFER_STOP    = _avp("MBMS-Data-Transfer-Stop",        930, UNSIGNED64,   mandatory=False)
FLAGS            = _avp("MBMS-Flags",                     931, UNSIGNED32,   mandatory=False)
DIAGNOSTIC_INFO  = _avp("Diagnostic-Info",                933, UNSIGNED32,   mandatory=False)
# fmt: on

_IGNORED_BASE_AVPS = {
    "User-Name": 1,
    "Framed-IP-Address": 8,
    "Class": 25,
    "Called-Station-Id": 30,
    "Calling-Station-Id": 31,
    "Framed-Interface-Id": 96,
    "Framed-IPv6-Prefix": 97,
}
_IGNORED_3GPP_AVPS = {
    "3GPP-IMSI": 1,
    "3GPP-GPRS-Negotiated-QoS-Profile": 5,
    "3GPP-SGSN-IPv6-Address": 15,
    "3GPP-SGSN-MCC-MNC": 18,
    "Required-MBMS-Bearer-Capabilities": 901,
    "Alternative-APN": 905,
    "MBMS-2G-3G-Indicator": 907,
    "MBMS-Session-Identity": 908,
    "MBMS-Session-Repetition-Number": 912,
    "MBMS-Required-QoS": 913,
    "MBMS-Counting-Information": 914,
    "MBMS-GGSN-IPv6-Address": 917,
    "MBMS-BMSC-SSM-IP-Address": 918,
    "MBMS-BMSC-SSM-IPv6-Address": 919,
    "CN-IP-Multicast-Distribution": 921,
    "MBMS-HC-Indicator": 922,
}
_IGNORED = (
    *(many(Avp(name, code, OCTETS)) for name, code in _IGNORED_BASE_AVPS.items()),
    *(many(_avp(name, code, OCTETS)) for name, code in _IGNORED_3GPP_AVPS.items()),
)
"""A receiver must understand these AVPs (17.7), but may ignore them (17.6.3 to 17.6.8). None concerns an LTE bearer."""

_RE_AUTH_REQUEST = (
    one(base.DESTINATION_HOST),
    one(RE_AUTH_REQUEST_TYPE),
    optional(mb2.INDICATION),
    optional(mb2.SERVICE_AREA),
    optional(mb2.QOS_INFORMATION),
    optional(mb2.SESSION_DURATION),
    optional(SERVICE_TYPE),
    optional(mb2.TMGI),
    many(MME_ADDRESS),
    optional(TIME_TO_DATA),
    optional(USER_DATA_MODE),
    optional(mb2.FLOW_ID),
    optional(PORT_INDICATOR),
    optional(ACCESS_INDICATOR),
    optional(TRANSFER_START),
    optional(TRANSFER_STOP),
    optional(FLAGS),
    optional(mb2.CELL_LIST),
    optional(mb2.LOCAL_M1),
    optional(mb2.RESTART_COUNTER),
)
_RE_AUTH_ANSWER = (mb2.INDICATION, GATEWAY_ADDRESS, GATEWAY_PORT, mb2.RESTART_COUNTER)
_TERMINATION_REQUEST = (
    one(TERMINATION_CAUSE),
    optional(base.DESTINATION_HOST),
    optional(DIAGNOSTIC_INFO),
    optional(mb2.RESTART_COUNTER),
)
_TERMINATION_ANSWER = (mb2.RESTART_COUNTER,)
_ABORT_REQUEST = (one(base.DESTINATION_HOST),)


def _command(
    name: str, code: int, application_id: int, request: tuple[GrammarMember, ...], answer: tuple[Avp, ...] = ()
) -> Command:
    """Return a command that has the given AVPs, and around them the AVPs that all three commands share."""
    request_grammar = Grammar(
        one(base.SESSION_ID),
        *base.ORIGIN,
        one(base.DESTINATION_REALM),
        one(base.AUTH_APPLICATION_ID),
        *request,
        *_IGNORED,
        optional(base.ORIGIN_STATE_ID),
        many(base.PROXY_INFO),
        many(base.ROUTE_RECORD),
    )
    answer_grammar = Grammar(
        one(base.SESSION_ID),
        *base.ORIGIN,
        optional(base.RESULT_CODE),
        optional(base.EXPERIMENTAL_RESULT),
        *map(optional, answer),
        optional(base.ORIGIN_STATE_ID),
        *_IGNORED,
        *base.ERROR_DETAIL,
        *base.REDIRECTION,
        many(base.PROXY_INFO),
    )
    return Command(name, code, application_id, proxiable=True, request=request_grammar, answer=answer_grammar)


def _interface(name: str, application_id: int) -> GatewayInterface:
    re_auth = _command("Re-Auth", 258, application_id, _RE_AUTH_REQUEST, _RE_AUTH_ANSWER)
    termination = _command("Session-Termination", 275, application_id, _TERMINATION_REQUEST, _TERMINATION_ANSWER)
    abort = _command("Abort-Session", 274, application_id, _ABORT_REQUEST)
    application = Application(application_id, mb2.VENDOR_3GPP, re_auth, termination, abort)
    return GatewayInterface(name, application, re_auth, termination, abort)


SGMB = _interface("SGmb", 16777292)
GMB = _interface("Gmb", 16777223)


def request_fields(node: LocalNode, session_id: str, host: str, realm: str) -> Fields:
    """Return the AVPs with which every request from `node` to that host and realm starts."""
    return {
        base.SESSION_ID: session_id,
        base.AUTH_APPLICATION_ID: node.application.id,
        base.DESTINATION_HOST: host,
        base.DESTINATION_REALM: realm,
        RE_AUTH_REQUEST_TYPE: AUTHORIZE_ONLY,
    } | counter_fields(node)


def counter_fields(node: LocalNode) -> Fields:
    """Return the node's Restart-Counter, or nothing on Gmb, which does not have that AVP."""
    return {mb2.RESTART_COUNTER: node.state_id} if node.application is SGMB.application else {}


def result_fields(code: int) -> Fields:
    """Return the Experimental-Result that a `GmbResult` needs, or nothing for a code of the base protocol."""
    if not isinstance(code, GmbResult):
        return {}
    return {base.EXPERIMENTAL_RESULT: {base.VENDOR_ID: mb2.VENDOR_3GPP, base.EXPERIMENTAL_RESULT_CODE: code}}


def restart_counter(fields: Fields) -> int | None:
    """Return the sender's Restart-Counter. Gmb has none, so Origin-State-Id serves instead (RFC 6733 8.16)."""
    counter: int | None = fields.get(mb2.RESTART_COUNTER, fields.get(base.ORIGIN_STATE_ID))
    return counter


def session_fields(indication: StartStopIndication, session: MbmsSession) -> Fields:
    """Return the AVPs that describe a session in a start or an update."""
    fields = BearerRequest(indication, session.tmgi, session.flow_id, session.qos, session.area).to_fields()
    if tunnel := session.tunnel:
        group_avp = mb2.ENB_MULTICAST_IPV6 if ":" in tunnel.group else mb2.ENB_MULTICAST_IPV4
        source_avp = mb2.GW_SOURCE_IPV6 if ":" in tunnel.source else mb2.GW_SOURCE_IPV4
        fields[mb2.LOCAL_M1] = {group_avp: tunnel.group, source_avp: tunnel.source, mb2.COMMON_TUNNEL_ID: tunnel.teid}
    return fields | {mb2.SESSION_DURATION: session.duration, TIME_TO_DATA: 0}


def has_usable_qos(fields: Fields) -> bool:
    """Return whether the QCI and the priority fit Sm and M3AP, which have fewer bits for them than Diameter has."""
    qos = fields.get(mb2.QOS_INFORMATION, {})
    qci: int = qos.get(mb2.QCI, 0)
    priority: int = qos.get(mb2.ARP, {}).get(mb2.PRIORITY_LEVEL, 0)
    return 0 <= qci <= _MAX_QCI and priority <= _MAX_PRIORITY


def read_session(fields: Fields, earlier: MbmsSession | None = None) -> MbmsSession:
    """Return the session that a start describes, or the session that an update makes of `earlier`.

    The caller must have checked that a start has a TMGI, a service area and a QoS.
    """
    request = BearerRequest.from_fields(fields)
    duration = min(fields.get(mb2.SESSION_DURATION, 0), MAX_LIFETIME)
    area: Area | None = request.area if mb2.SERVICE_AREA in fields else None
    if earlier:
        return earlier._replace(qos=request.qos or earlier.qos, area=area or earlier.area, duration=duration)
    assert request.tmgi and request.qos and area
    tunnel = _read_tunnel(fields.get(mb2.LOCAL_M1, {}))
    return MbmsSession(request.tmgi, request.flow_id, request.qos, area, tunnel, duration)


def _read_tunnel(local_m1: Fields) -> M1Tunnel | None:
    """Return the tunnel that Local-M1-Information names, or None if any part of it is absent."""
    group = local_m1.get(mb2.ENB_MULTICAST_IPV4, local_m1.get(mb2.ENB_MULTICAST_IPV6))
    source = local_m1.get(mb2.GW_SOURCE_IPV4, local_m1.get(mb2.GW_SOURCE_IPV6))
    teid = local_m1.get(mb2.COMMON_TUNNEL_ID)
    if group and source and teid is not None:
        return M1Tunnel(group, source, teid)
    return None
