"""What the lab does to its messages when its settings ask for a less tidy network."""

import dataclasses

from mbms_operator.diameter import base
from mbms_operator.diameter.application import LocalNode
from mbms_operator.diameter.avp import Avp, Fields, Grammar, optional
from mbms_operator.diameter.formats import OCTETS
from mbms_operator.diameter.message import Command, Message
from mbms_operator.lab.settings import LabSettings
from mbms_operator.mb2 import dictionary as avps

_EXAMPLE_VENDOR = 32473  # RFC 5612
_OWN_AVP = Avp("Vendor's own", 1, OCTETS, vendor=_EXAMPLE_VENDOR)
_FEATURES_WITHOUT_VENDOR = Avp(
    avps.SUPPORTED_FEATURES.name,
    avps.SUPPORTED_FEATURES.code,
    Grammar(optional(avps.FEATURE_LIST_ID), optional(avps.FEATURE_LIST)),
    vendor=avps.VENDOR_3GPP,
    mandatory=False,
)
_ODD_NOTIFICATION = dataclasses.replace(
    avps.GCS_NOTIFICATION, request=Grammar(*avps.GCS_NOTIFICATION.request.members, optional(_OWN_AVP))
)
_ODD_ACTION = dataclasses.replace(
    avps.GCS_ACTION, answer=Grammar(*avps.GCS_ACTION.answer.members, optional(_FEATURES_WITHOUT_VENDOR))
)


def agent_of(settings: LabSettings) -> LocalNode:
    host, is_relay = f"agent.{settings.realm}", settings.front == "Relay"
    return LocalNode(host, settings.realm, avps.MB2C, product="mbms-operator lab", is_relay=is_relay)


def as_answered(settings: LabSettings, request: Message, answer: Fields) -> tuple[Message, Fields]:
    """The request names the grammar of its answer."""
    if settings.four_octet_duration:
        for group in (answer[avps.ALLOCATION_RESPONSE], *answer[avps.BEARER_RESPONSE]):
            if group and group[avps.SESSION_DURATION] is not None:
                group[avps.SESSION_DURATION] = group[avps.SESSION_DURATION].to_bytes(4)
    if not settings.omit_feature_vendor:
        return request, answer
    (features,) = answer.pop(avps.SUPPORTED_FEATURES)
    return dataclasses.replace(request, command=_ODD_ACTION), answer | {_FEATURES_WITHOUT_VENDOR: features}


def as_notified(settings: LabSettings, fields: Fields) -> tuple[Command, Fields]:
    if settings.notify_as:
        fields = fields | {base.ORIGIN_HOST: settings.notify_as}
    if settings.notify_with_unknown_avp:
        return _ODD_NOTIFICATION, fields | {_OWN_AVP: b"blade 2"}
    return avps.GCS_NOTIFICATION, fields
