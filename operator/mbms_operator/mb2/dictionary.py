"""Defines the AVPs and commands of MB2-C: TS 29.468 6.4 to 6.6, with the additions of Releases 15 to 18.

The definitions are laid out like the specification's tables, so that the two can be compared line by line. The codec in
`diameter.avp` works from them. It sends only the AVPs that a grammar lists, in the grammar's order.
"""

from mbms_operator.diameter import base
from mbms_operator.diameter.application import Application
from mbms_operator.diameter.avp import Avp, CachingGrammar, Grammar, GrammarMember, many, one, optional, some
from mbms_operator.diameter.formats import (
    ADDRESS,
    ENUMERATED,
    FLOAT32,
    OCTETS,
    TIME,
    UNSIGNED32,
    UTF8,
    AvpFormat,
    number,
)
from mbms_operator.diameter.message import Command
from mbms_operator.mb2 import values

APPLICATION_ID = 16777335
VENDOR_3GPP = 10415


def _mv(name: str, code: int, content: AvpFormat | Grammar) -> Avp:
    """Define a 3GPP AVP with the M and V bits set. A receiver that does not know it must reject the message."""
    return Avp(name, code, content, vendor=VENDOR_3GPP)


def _v(name: str, code: int, content: AvpFormat | Grammar) -> Avp:
    """Define a 3GPP AVP with only the V bit set. A receiver that does not know it may ignore it."""
    return Avp(name, code, content, vendor=VENDOR_3GPP, mandatory=False)


# fmt: off
# MB2-C re-uses these AVPs from other specifications (table 6.5.1-1).
FLOW_DESCRIPTION     = _mv("Flow-Description",            507, UTF8)
MAX_BITRATE          = _mv("Max-Requested-Bandwidth-DL",  515, UNSIGNED32)
FEATURE_LIST_ID      =  _v("Feature-List-ID",             629, UNSIGNED32)
FEATURE_LIST         =  _v("Feature-List",                630, UNSIGNED32)
TMGI                 = _mv("TMGI",                        900, values.TMGI)
INDICATION           = _mv("MBMS-StartStop-Indication",   902, ENUMERATED)
SERVICE_AREA         = _mv("MBMS-Service-Area",           903, values.SERVICE_AREAS)
SESSION_DURATION     = _mv("MBMS-Session-Duration",       904, values.DURATION)
FLOW_ID              = _mv("MBMS-Flow-Identifier",        920, number("!H"))
RESTART_COUNTER      =  _v("Restart-Counter",             932, UNSIGNED32)
CELL_LIST            =  _v("MBMS-Cell-List",              934, values.CELLS)
GUARANTEED_BITRATE   = _mv("Guaranteed-Bitrate-DL",      1025, UNSIGNED32)
QCI                  = _mv("QoS-Class-Identifier",       1028, ENUMERATED)
PRIORITY_LEVEL       =  _v("Priority-Level",             1046, UNSIGNED32)
PREEMPT_CAPABILITY   =  _v("Pre-emption-Capability",     1047, ENUMERATED)
PREEMPT_VULNERABILITY = _v("Pre-emption-Vulnerability",  1048, ENUMERATED)

# These AVPs are MB2-C's own (table 6.4.1-1).
BMSC_ADDRESS         = _mv("BMSC-Address",                      3500, ADDRESS)
BMSC_PORT            = _mv("BMSC-Port",                         3501, UNSIGNED32)
BEARER_EVENT         = _mv("MBMS-Bearer-Event",                 3502, UNSIGNED32)
BEARER_RESULT        = _mv("MBMS-Bearer-Result",                3506, UNSIGNED32)
START_TIME           = _mv("MBMS-Start-Time",                   3507, TIME)
RADIO_FREQUENCY      = _mv("Radio-Frequency",                   3508, UNSIGNED32)
ALLOCATION_RESULT    = _mv("TMGI-Allocation-Result",            3511, UNSIGNED32)
DEALLOCATION_RESULT  = _mv("TMGI-Deallocation-Result",          3514, UNSIGNED32)
TMGI_NUMBER          = _mv("TMGI-Number",                       3516, UNSIGNED32)
MB2U_SECURITY        = _mv("MB2U-Security",                     3517, UNSIGNED32)
ENB_MULTICAST_IPV4   =  _v("MBMS-eNB-IP-Multicast-Address",     3520, ADDRESS)
ENB_MULTICAST_IPV6   =  _v("MBMS-eNB-IPv6-Multicast-Address",   3521, ADDRESS)
GW_SOURCE_IPV4       =  _v("MBMS-GW-SSM-IP-Address",            3522, ADDRESS)
GW_SOURCE_IPV6       =  _v("MBMS-GW-SSM-IPv6-Address",          3523, ADDRESS)
COMMON_TUNNEL_ID     =  _v("Common-Tunnel-Endpoint-Identifier", 3524, UNSIGNED32)  # It holds a GTP TEID.
FEC_REQUEST          =  _v("FEC-Request",                       3525, OCTETS)
ROHC_PERIODICITY     =  _v("ROHC-Full-Header-Periodicity",      3527, FLOAT32)
ROHC_PROFILE         =  _v("ROHC-Profile",                      3528, UNSIGNED32)
ROHC_RESULT          =  _v("ROHC-Result",                       3530, UNSIGNED32)
FEC_RESULT           =  _v("FEC-Result",                        3531, UNSIGNED32)
ROHC_MAX_CID         =  _v("ROHC-Max-CID",                      3532, UNSIGNED32)
EVENT_DIAGNOSTIC     =  _v("MBMS-Bearer-Event-Diagnostic-Info", 3533, ENUMERATED)

# These are the grouped AVPs of both tables.
SUPPORTED_FEATURES = _v("Supported-Features", 628, Grammar(
    one(base.VENDOR_ID), one(FEATURE_LIST_ID), one(FEATURE_LIST),
))
ARP = _v("Allocation-Retention-Priority", 1034, Grammar(
    one(PRIORITY_LEVEL), optional(PREEMPT_CAPABILITY), optional(PREEMPT_VULNERABILITY),
))
QOS_INFORMATION = _mv("QoS-Information", 1016, CachingGrammar(
    optional(QCI), optional(MAX_BITRATE), optional(GUARANTEED_BITRATE), optional(ARP),
))
LOCAL_M1 = _v("Local-M1-Information", 3518, Grammar(
    optional(ENB_MULTICAST_IPV4), optional(ENB_MULTICAST_IPV6),
    optional(GW_SOURCE_IPV4), optional(GW_SOURCE_IPV6), optional(COMMON_TUNNEL_ID),
))
LOCAL_MB2U = _v("Local-MB2-U-Information", 3519, Grammar(many(BMSC_ADDRESS), optional(BMSC_PORT)))
ROHC_REQUEST = _v("ROHC-Request", 3526, Grammar(
    some(FLOW_DESCRIPTION), optional(ROHC_PERIODICITY), one(ROHC_PROFILE),
))
USERPLANE_RESULT = _v("Userplane-Protocol-Result", 3529, Grammar(
    many(FLOW_DESCRIPTION), optional(ROHC_RESULT), optional(FEC_RESULT),
))
EVENT_NOTIFICATION = _mv("MBMS-Bearer-Event-Notification", 3503, Grammar(
    one(TMGI), one(FLOW_ID), one(BEARER_EVENT), optional(EVENT_DIAGNOSTIC), many(USERPLANE_RESULT),
))
BEARER_REQUEST = _mv("MBMS-Bearer-Request", 3504, Grammar(
    one(INDICATION), optional(TMGI), optional(FLOW_ID), optional(QOS_INFORMATION), optional(SERVICE_AREA),
    optional(START_TIME), optional(MB2U_SECURITY), optional(CELL_LIST), optional(LOCAL_M1),
    optional(LOCAL_MB2U), optional(FEC_REQUEST), many(ROHC_REQUEST), optional(ROHC_MAX_CID),
))
BEARER_RESPONSE = _mv("MBMS-Bearer-Response", 3505, Grammar(
    optional(TMGI), optional(FLOW_ID), optional(SESSION_DURATION), optional(BEARER_RESULT),
    many(BMSC_ADDRESS), optional(BMSC_PORT), optional(MB2U_SECURITY), many(RADIO_FREQUENCY),
    many(USERPLANE_RESULT),
))
ALLOCATION_REQUEST = _mv("TMGI-Allocation-Request", 3509, Grammar(one(TMGI_NUMBER), many(TMGI)))
ALLOCATION_RESPONSE = _mv("TMGI-Allocation-Response", 3510, Grammar(
    many(TMGI), optional(SESSION_DURATION), optional(ALLOCATION_RESULT),
))
DEALLOCATION_REQUEST = _mv("TMGI-Deallocation-Request", 3512, Grammar(many(TMGI)))
DEALLOCATION_RESPONSE = _mv("TMGI-Deallocation-Response", 3513, Grammar(
    one(TMGI), optional(DEALLOCATION_RESULT),
))
TMGI_EXPIRY = _mv("TMGI-Expiry", 3515, Grammar(some(TMGI)))


def _request(destination_host: GrammarMember, *members: GrammarMember) -> Grammar:
    """Return a request's grammar: the AVPs that GAR and GNR share, and then `members`."""
    return Grammar(
        one(base.SESSION_ID), optional(base.DRMP), one(base.AUTH_APPLICATION_ID),
        one(base.AUTH_SESSION_STATE), *base.ORIGIN, one(base.DESTINATION_REALM), destination_host,
        optional(base.ORIGIN_STATE_ID), many(base.PROXY_INFO), many(base.ROUTE_RECORD), *members,
    )


def _answer(*members: GrammarMember) -> Grammar:
    """Return an answer's grammar: the AVPs that GAA and GNA share, and then `members`."""
    # We always send the two Auth AVPs, but an answer without them still tells what became of a bearer.
    return Grammar(
        one(base.SESSION_ID), optional(base.DRMP), optional(base.AUTH_APPLICATION_ID),
        optional(base.AUTH_SESSION_STATE), *base.ORIGIN, optional(base.RESULT_CODE),
        optional(base.EXPERIMENTAL_RESULT), *base.ERROR_DETAIL, optional(base.ORIGIN_STATE_ID),
        *base.REDIRECTION, many(base.PROXY_INFO), *members,
    )


GCS_ACTION = Command(
    "GCS-Action", 8388662, APPLICATION_ID, proxiable=True,
    request=_request(
        optional(base.DESTINATION_HOST), many(SUPPORTED_FEATURES), optional(ALLOCATION_REQUEST),
        optional(DEALLOCATION_REQUEST), many(BEARER_REQUEST), optional(RESTART_COUNTER),
    ),
    answer=_answer(
        many(SUPPORTED_FEATURES), optional(ALLOCATION_RESPONSE), many(DEALLOCATION_RESPONSE),
        many(BEARER_RESPONSE), optional(RESTART_COUNTER), many(base.LOAD),
    ),
)
GCS_NOTIFICATION = Command(
    "GCS-Notification", 8388663, APPLICATION_ID, proxiable=True,
    request=_request(
        one(base.DESTINATION_HOST), optional(TMGI_EXPIRY), many(EVENT_NOTIFICATION), optional(RESTART_COUNTER),
    ),
    answer=_answer(optional(RESTART_COUNTER)),
)
# fmt: on

MB2C = Application(
    APPLICATION_ID,
    VENDOR_3GPP,
    GCS_ACTION,
    GCS_NOTIFICATION,
    in_capabilities=(RESTART_COUNTER,),
    incidental=(SUPPORTED_FEATURES, FEATURE_LIST_ID, RADIO_FREQUENCY, USERPLANE_RESULT),
)
