"""This module is the dictionary of the base protocol: RFC 6733 4.5 and 5, RFC 7944 (DRMP) and RFC 8583 (Load).

`peer` uses the three base commands, and the dictionaries of the applications build their commands from these AVPs. The
formatter is switched off for the definitions, so that they read like the tables of the specifications.
"""

from enum import IntEnum

from mbms_operator.diameter.avp import Avp, Grammar, many, one, optional
from mbms_operator.diameter.formats import (
    ADDRESS,
    ENUMERATED,
    IDENTITY,
    OCTETS,
    UNOPENED_GROUP,
    UNSIGNED32,
    UNSIGNED64,
    UTF8,
)
from mbms_operator.diameter.message import Command

RELAY_APPLICATION = 0xFFFFFFFF
"""A relay advertises this application id, and thereby accepts every application (2.4)."""
NO_STATE_MAINTAINED = 1
"""This value of Auth-Session-State says that the server keeps no session (8.11)."""
DEFAULT_DRMP = 10
"""We give this priority to a message without DRMP."""
IDLE_LOAD = 65535
"""An idle node reports this Load-Value. A fully loaded node reports 0 (RFC 8583)."""


class DisconnectCause(IntEnum):
    """A Disconnect-Peer-Request (DPR) gives one of these causes (5.4.3)."""

    REBOOTING = 0
    BUSY = 1
    DO_NOT_WANT_TO_TALK_TO_YOU = 2


# fmt: off
HOST_IP_ADDRESS          = Avp("Host-IP-Address",          257, ADDRESS)
AUTH_APPLICATION_ID      = Avp("Auth-Application-Id",      258, UNSIGNED32)
ACCT_APPLICATION_ID      = Avp("Acct-Application-Id",      259, UNSIGNED32)
REDIRECT_HOST_USAGE      = Avp("Redirect-Host-Usage",      261, ENUMERATED)
REDIRECT_MAX_CACHE_TIME  = Avp("Redirect-Max-Cache-Time",  262, UNSIGNED32)
SESSION_ID               = Avp("Session-Id",               263, UTF8)
ORIGIN_HOST              = Avp("Origin-Host",              264, IDENTITY)
SUPPORTED_VENDOR_ID      = Avp("Supported-Vendor-Id",      265, UNSIGNED32)
VENDOR_ID                = Avp("Vendor-Id",                266, UNSIGNED32)
FIRMWARE_REVISION        = Avp("Firmware-Revision",        267, UNSIGNED32, mandatory=False)
RESULT_CODE              = Avp("Result-Code",              268, UNSIGNED32)
PRODUCT_NAME             = Avp("Product-Name",             269, UTF8, mandatory=False)
DISCONNECT_CAUSE         = Avp("Disconnect-Cause",         273, ENUMERATED)
AUTH_SESSION_STATE       = Avp("Auth-Session-State",       277, ENUMERATED)
ORIGIN_STATE_ID          = Avp("Origin-State-Id",          278, UNSIGNED32)
FAILED_AVP               = Avp("Failed-AVP",               279, OCTETS)  # Its content may be malformed.
ERROR_MESSAGE            = Avp("Error-Message",            281, UTF8, mandatory=False)
ROUTE_RECORD             = Avp("Route-Record",             282, IDENTITY)
DESTINATION_REALM        = Avp("Destination-Realm",        283, IDENTITY)
PROXY_INFO               = Avp("Proxy-Info",               284, UNOPENED_GROUP)
REDIRECT_HOST            = Avp("Redirect-Host",            292, UTF8)
DESTINATION_HOST         = Avp("Destination-Host",         293, IDENTITY)
ERROR_REPORTING_HOST     = Avp("Error-Reporting-Host",     294, IDENTITY, mandatory=False)
ORIGIN_REALM             = Avp("Origin-Realm",             296, IDENTITY)
EXPERIMENTAL_RESULT_CODE = Avp("Experimental-Result-Code", 298, UNSIGNED32)
INBAND_SECURITY_ID       = Avp("Inband-Security-Id",       299, UNSIGNED32)
DRMP                     = Avp("DRMP",                     301, ENUMERATED, mandatory=False)
SOURCE_ID                = Avp("SourceID",                 649, IDENTITY, mandatory=False)
LOAD_TYPE                = Avp("Load-Type",                651, ENUMERATED, mandatory=False)
LOAD_VALUE               = Avp("Load-Value",               652, UNSIGNED64, mandatory=False)

VENDOR_SPECIFIC_APPLICATION_ID = Avp("Vendor-Specific-Application-Id", 260, Grammar(
    many(VENDOR_ID), optional(AUTH_APPLICATION_ID), optional(ACCT_APPLICATION_ID),
))
EXPERIMENTAL_RESULT = Avp("Experimental-Result", 297, Grammar(one(VENDOR_ID), one(EXPERIMENTAL_RESULT_CODE)))
LOAD = Avp("Load", 650, Grammar(
    optional(LOAD_TYPE), optional(LOAD_VALUE), optional(SOURCE_ID),
), mandatory=False)

# Any command may carry these base AVPs with the M bit set. We do not use them, but must know them to skip them.
UNUSED_AVPS = tuple(Avp(name, code, OCTETS) for name, code in {
    "User-Name": 1, "Class": 25, "Session-Timeout": 27, "Proxy-State": 33, "Event-Timestamp": 55,
    "Session-Binding": 270, "Session-Server-Failover": 271, "Multi-Round-Time-Out": 272,
    "Auth-Request-Type": 274, "Auth-Grace-Period": 276, "Proxy-Host": 280, "Re-Auth-Request-Type": 285,
    "Authorization-Lifetime": 291, "Termination-Cause": 295,
}.items())

ORIGIN = (one(ORIGIN_HOST), one(ORIGIN_REALM))
ERROR_DETAIL = (optional(ERROR_MESSAGE), optional(ERROR_REPORTING_HOST), many(FAILED_AVP))
REDIRECTION = (many(REDIRECT_HOST), optional(REDIRECT_HOST_USAGE), optional(REDIRECT_MAX_CACHE_TIME))

# Every answer with the E bit has this grammar, whatever its command (7.2). It may include a Load report (RFC 8583).
ERROR_ANSWER = Grammar(
    optional(SESSION_ID), *ORIGIN, optional(RESULT_CODE), optional(ORIGIN_STATE_ID), *ERROR_DETAIL,
    optional(EXPERIMENTAL_RESULT), *REDIRECTION, many(PROXY_INFO), many(LOAD),
)


def capabilities_exchange(*extensions: Avp) -> Command:
    """Return the CER and CEA (5.3), with an application's `extensions` as optional members.

    The AVPs that describe the node are optional here, so that a terse refusal can still be read.
    """
    node = (
        *ORIGIN, many(HOST_IP_ADDRESS), optional(VENDOR_ID), optional(PRODUCT_NAME),
        optional(ORIGIN_STATE_ID), many(SUPPORTED_VENDOR_ID), many(AUTH_APPLICATION_ID),
        many(INBAND_SECURITY_ID), many(ACCT_APPLICATION_ID), many(VENDOR_SPECIFIC_APPLICATION_ID),
        optional(FIRMWARE_REVISION), *map(optional, extensions),
    )
    answer = Grammar(one(RESULT_CODE), *node, *ERROR_DETAIL)
    return Command("Capabilities-Exchange", 257, 0, Grammar(*node), answer)


DEVICE_WATCHDOG = Command(
    "Device-Watchdog", 280, 0,
    request=Grammar(*ORIGIN, optional(ORIGIN_STATE_ID)),
    answer=Grammar(one(RESULT_CODE), *ORIGIN, *ERROR_DETAIL, optional(ORIGIN_STATE_ID)),
)
DISCONNECT_PEER = Command(
    "Disconnect-Peer", 282, 0,
    request=Grammar(*ORIGIN, one(DISCONNECT_CAUSE)),
    answer=Grammar(one(RESULT_CODE), *ORIGIN, *ERROR_DETAIL),
)
# fmt: on
