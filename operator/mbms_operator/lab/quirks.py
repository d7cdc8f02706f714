"""This module adds deliberate flaws and oddities to the lab BM-SC's messages, when its settings ask for them.

`LabServer` builds a correct message first and then passes it through here, so that the quirks stay out of the server's
own logic. A grammar sends only its members, so a quirk that needs another AVP also swaps in another command definition.
"""

import dataclasses

from mbms_operator.diameter import base
from mbms_operator.diameter.application import LocalNode
from mbms_operator.diameter.avp import Avp, Fields, Grammar, optional
from mbms_operator.diameter.formats import OCTETS
from mbms_operator.diameter.message import Command, Message
from mbms_operator.lab.settings import LabSettings
from mbms_operator.mb2 import dictionary as avps

_EXAMPLE_VENDOR = 32473  # RFC 5612 reserves this enterprise number for documentation.
_VENDOR_SPECIFIC_AVP = Avp("Vendor's own", 1, OCTETS, vendor=_EXAMPLE_VENDOR)
_FEATURES_WITHOUT_VENDOR = Avp(
    avps.SUPPORTED_FEATURES.name,
    avps.SUPPORTED_FEATURES.code,
    Grammar(optional(avps.FEATURE_LIST_ID), optional(avps.FEATURE_LIST)),
    vendor=avps.VENDOR_3GPP,
    mandatory=False,
)
_NOTIFICATION_WITH_UNKNOWN_AVP = dataclasses.replace(
    avps.GCS_NOTIFICATION, request=Grammar(*avps.GCS_NOTIFICATION.request.members, optional(_VENDOR_SPECIFIC_AVP))
)
_ACTION_WITHOUT_FEATURE_VENDOR = dataclasses.replace(
    avps.GCS_ACTION, answer=Grammar(*avps.GCS_ACTION.answer.members, optional(_FEATURES_WITHOUT_VENDOR))
)


def agent_of(settings: LabSettings) -> LocalNode:
    """Return the identity of the relay or proxy that the setting `front` puts before the BM-SC."""
    host = f"agent.{settings.realm}"
    is_relay = settings.front == "Relay"
    return LocalNode(host, settings.realm, avps.MB2C, product="mbms-operator lab", is_relay=is_relay)


def as_answered(settings: LabSettings, request: Message, answer: Fields) -> tuple[Message, Fields]:
    """Apply the quirks to a GAA, and return the arguments for `Connection.answer`. `answer` may be changed in place.

    The request is returned too, because its command decides the grammar with which the answer is encoded.
    """
    if settings.four_octet_duration:
        for group in (answer[avps.ALLOCATION_RESPONSE], *answer[avps.BEARER_RESPONSE]):
            if group and group[avps.SESSION_DURATION] is not None:
                group[avps.SESSION_DURATION] = group[avps.SESSION_DURATION].to_bytes(4)
    if settings.omit_feature_vendor:
        (features,) = answer.pop(avps.SUPPORTED_FEATURES)
        request = dataclasses.replace(request, command=_ACTION_WITHOUT_FEATURE_VENDOR)
        answer = answer | {_FEATURES_WITHOUT_VENDOR: features}
    return request, answer


def as_notified(settings: LabSettings, fields: Fields) -> tuple[Command, Fields]:
    """Apply the quirks to a GNR, and return the command and the fields to send."""
    if settings.notify_as:
        fields = fields | {base.ORIGIN_HOST: settings.notify_as}
    if settings.notify_with_unknown_avp:
        return _NOTIFICATION_WITH_UNKNOWN_AVP, fields | {_VENDOR_SPECIFIC_AVP: b"blade 2"}
    return avps.GCS_NOTIFICATION, fields
