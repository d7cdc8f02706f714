"""Between BM-SC and gateway: SGmb (TS 29.061 clause 20), and the session start and stop of Gmb (clause 17)."""

import ipaddress
from enum import IntEnum
from typing import NamedTuple

from mbms_operator.core_network.wire.session import M1Tunnel, MbmsSession
from mbms_operator.diameter import base
from mbms_operator.diameter.application import Application, LocalNode
from mbms_operator.diameter.avp import Avp, Fields, Grammar, GrammarMember, many, one, optional
from mbms_operator.diameter.formats import ENUMERATED, UNSIGNED32, UNSIGNED64, AvpFormat, number
from mbms_operator.diameter.message import Command
from mbms_operator.mb2 import dictionary as mb2
from mbms_operator.mb2.messages import BearerRequest
from mbms_operator.mb2.values import MAX_LIFETIME, Area

REESTABLISHMENT = USER_PLANE_FAILURE = 1 << 0
"""In MBMS-Flags, and in Diagnostic-Info."""
UNKNOWN_SESSION_ID = 5002  # RFC 6733 7.1.5
AUTHORIZE_ONLY, ADMINISTRATIVE = 0, 4  # RFC 6733 8.12, 8.15
E_UTRAN = BROADCAST = PORT_REQUIRED = 1


class StartStopIndication(IntEnum):
    START = 0
    STOP = 1
    UPDATE = 2
    HEARTBEAT = 3


class GmbResult(IntEnum):
    """17.8.2."""

    START_INDICATION = 5120
    STOP_INDICATION = 5121
    UNKNOWN_BEARER_SERVICE = 5122
    SERVICE_AREA = 5123


def _avp(name: str, code: int, content: AvpFormat, *, mandatory: bool = True) -> Avp:
    return Avp(name, code, content, vendor=mb2.VENDOR_3GPP, mandatory=mandatory)


_BARE_IPV4 = AvpFormat(lambda it: ipaddress.IPv4Address(it).packed, lambda it: str(ipaddress.IPv4Address(it)), 4)

# fmt: off
RE_AUTH_REQUEST_TYPE = Avp("Re-Auth-Request-Type", 285, ENUMERATED)
TERMINATION_CAUSE    = Avp("Termination-Cause",    295, ENUMERATED)

MME_ADDRESS      = _avp("3GPP-SGSN-Address",                6, _BARE_IPV4)
SERVICE_TYPE     = _avp("MBMS-Service-Type",              906, ENUMERATED)
TIME_TO_DATA     = _avp("MBMS-Time-To-Data-Transfer",     911, number("!B"))  # Seconds, less one.
USER_DATA_MODE   = _avp("MBMS-User-Data-Mode-Indication", 915, ENUMERATED)
GATEWAY_ADDRESS  = _avp("MBMS-GGSN-Address",              916, _BARE_IPV4)
ACCESS_INDICATOR = _avp("MBMS-Access-Indicator",          923, ENUMERATED)
GATEWAY_PORT     = _avp("MBMS-GW-UDP-Port",               927, number("!H"), mandatory=False)
PORT_INDICATOR   = _avp("MBMS-GW-UDP-Port-Indicator",     928, ENUMERATED, mandatory=False)
TRANSFER_START   = _avp("MBMS-Data-Transfer-Start",       929, UNSIGNED64, mandatory=False)
TRANSFER_STOP    = _avp("MBMS-Data-Transfer-Stop",        930, UNSIGNED64, mandatory=False)
FLAGS            = _avp("MBMS-Flags",                     931, UNSIGNED32, mandatory=False)
DIAGNOSTIC_INFO  = _avp("Diagnostic-Info",                933, UNSIGNED32, mandatory=False)

_SESSION = (
    *map(optional, (
        mb2.INDICATION, mb2.SERVICE_AREA, mb2.QOS_INFORMATION, mb2.SESSION_DURATION, SERVICE_TYPE, mb2.TMGI,
    )),
    many(MME_ADDRESS),
    *map(optional, (
        TIME_TO_DATA, USER_DATA_MODE, mb2.FLOW_ID, PORT_INDICATOR, ACCESS_INDICATOR, TRANSFER_START, TRANSFER_STOP,
        FLAGS, mb2.CELL_LIST, mb2.LOCAL_M1, mb2.RESTART_COUNTER,
    )),
)


def _command(
    name: str, code: int, id: int, request: tuple[GrammarMember, ...], answer: tuple[Avp, ...] = ()
) -> Command:
    return Command(
        name, code, id, proxiable=True,
        request=Grammar(
            one(base.SESSION_ID), *base.ORIGIN, one(base.DESTINATION_REALM), one(base.AUTH_APPLICATION_ID), *request,
            optional(base.ORIGIN_STATE_ID), many(base.PROXY_INFO), many(base.ROUTE_RECORD),
        ),
        answer=Grammar(
            one(base.SESSION_ID), *base.ORIGIN, optional(base.RESULT_CODE), optional(base.EXPERIMENTAL_RESULT),
            *map(optional, answer), optional(base.ORIGIN_STATE_ID), *base.ERROR_DETAIL, many(base.PROXY_INFO),
        ),
    )


class GatewayInterface(NamedTuple):
    name: str
    application: Application
    re_auth: Command
    termination: Command
    abort: Command


def _interface(name: str, id: int) -> GatewayInterface:
    commands = (
        _command(
            "Re-Auth", 258, id, (one(base.DESTINATION_HOST), one(RE_AUTH_REQUEST_TYPE), *_SESSION),
            (mb2.INDICATION, GATEWAY_ADDRESS, GATEWAY_PORT, mb2.RESTART_COUNTER),
        ),
        _command("Session-Termination", 275, id, (
            one(TERMINATION_CAUSE), optional(base.DESTINATION_HOST), optional(DIAGNOSTIC_INFO),
            optional(mb2.RESTART_COUNTER),
        ), (mb2.RESTART_COUNTER,)),
        _command("Abort-Session", 274, id, (one(base.DESTINATION_HOST),)),
    )
    return GatewayInterface(name, Application(id, mb2.VENDOR_3GPP, *commands), *commands)
# fmt: on


SGMB, GMB = _interface("SGmb", 16777292), _interface("Gmb", 16777223)


def addressed(node: LocalNode, session_id: str, host: str, realm: str) -> Fields:
    """What every request starts with."""
    return {
        base.SESSION_ID: session_id,
        base.AUTH_APPLICATION_ID: node.application.id,
        base.DESTINATION_HOST: host,
        base.DESTINATION_REALM: realm,
        RE_AUTH_REQUEST_TYPE: AUTHORIZE_ONLY,
    } | counter_fields(node)


def counter_fields(node: LocalNode) -> Fields:
    return {mb2.RESTART_COUNTER: node.state_id} if node.application is SGMB.application else {}


def result_fields(code: int) -> Fields:
    if not isinstance(code, GmbResult):
        return {}
    return {base.EXPERIMENTAL_RESULT: {base.VENDOR_ID: mb2.VENDOR_3GPP, base.EXPERIMENTAL_RESULT_CODE: code}}


def restart_counter(fields: Fields) -> int | None:
    """Gmb has none, so the base protocol's serves (RFC 6733 8.16)."""
    counter: int | None = fields.get(mb2.RESTART_COUNTER, fields.get(base.ORIGIN_STATE_ID))
    return counter


def session_fields(indication: StartStopIndication, session: MbmsSession) -> Fields:
    fields = BearerRequest(indication, session.tmgi, session.flow_id, session.qos, session.area).to_fields()
    if tunnel := session.tunnel:
        fields[mb2.LOCAL_M1] = {
            (mb2.ENB_MULTICAST_IPV6 if ":" in tunnel.group else mb2.ENB_MULTICAST_IPV4): tunnel.group,
            (mb2.GW_SOURCE_IPV6 if ":" in tunnel.source else mb2.GW_SOURCE_IPV4): tunnel.source,
            mb2.COMMON_TUNNEL_ID: tunnel.teid,
        }
    return fields | {mb2.SESSION_DURATION: session.duration, TIME_TO_DATA: 0}


def has_usable_qos(fields: Fields) -> bool:
    """Sm and M3AP have less room for these numbers."""
    qos = fields.get(mb2.QOS_INFORMATION, {})
    return bool(0 <= qos.get(mb2.QCI, 0) <= 255 and qos.get(mb2.ARP, {}).get(mb2.PRIORITY_LEVEL, 0) <= 15)


def read_session(fields: Fields, earlier: MbmsSession | None = None) -> MbmsSession:
    """From a start that has a TMGI, an area and a QoS, or from an update and what it changes."""
    request, local = BearerRequest.from_fields(fields), fields.get(mb2.LOCAL_M1, {})
    duration = min(fields.get(mb2.SESSION_DURATION, 0), MAX_LIFETIME)
    area: Area | None = request.area if mb2.SERVICE_AREA in fields else None
    if earlier:
        return earlier._replace(qos=request.qos or earlier.qos, area=area or earlier.area, duration=duration)
    assert request.tmgi and request.qos and area
    group = local.get(mb2.ENB_MULTICAST_IPV4, local.get(mb2.ENB_MULTICAST_IPV6))
    source, teid = local.get(mb2.GW_SOURCE_IPV4, local.get(mb2.GW_SOURCE_IPV6)), local.get(mb2.COMMON_TUNNEL_ID)
    tunnel = M1Tunnel(group, source, teid) if group and source and teid is not None else None
    return MbmsSession(request.tmgi, request.flow_id, request.qos, area, tunnel, duration)
