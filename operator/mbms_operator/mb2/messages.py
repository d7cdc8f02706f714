"""Holds the contents of MB2-C messages as typed values, and converts them to and from AVPs.

The application server sends a GCS-Action-Request (GAR), and the BM-SC answers with a GCS-Action-Answer (GAA). The BM-SC
reports events in a GCS-Notification-Request (GNR). Every message has `to_fields` and `from_fields`, because the
operator's link and the lab's BM-SC use the same classes from opposite ends.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from mbms_operator.diameter import base
from mbms_operator.diameter.application import LocalNode
from mbms_operator.diameter.avp import Fields
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.bearer_fields import BEARER_FIELDS, check_attributes
from mbms_operator.mb2.results import BearerResult
from mbms_operator.mb2.values import ALL_FEATURES, Area, Feature, FlowResult, LocalUserPlane, Qos, Rohc, Tmgi

_SUCCESS = int(BearerResult.SUCCESS)
_NO_ERROR = int(BearerResult.SUCCESS | BearerResult.ACTIVATION_ONGOING)
_FEATURE_LIST_ID = 1
"""MB2-C defines only this one list of features (6.5.2.2)."""
_FIXED_REQUEST_SIZE = 512
"""This many octets hold all the AVP headers and fixed-size values of one MBMS-Bearer-Request."""

_FIRST_BEARER_FIELD = 3
"""In a `BearerRequest`, the rows of `BEARER_FIELDS` follow the indication, the TMGI and the flow identifier."""
# These views of the table are made once, because the methods that use them run for every bearer.
_MAPPINGS = tuple(enumerate((field.mapping for field in BEARER_FIELDS), _FIRST_BEARER_FIELD))
_WRITERS = tuple((position, mapping.write) for position, mapping in _MAPPINGS)
_READERS = tuple(mapping.read for _, mapping in _MAPPINGS)
_SIZES = tuple((position, mapping.variable_size) for position, mapping in _MAPPINGS if mapping.variable_size)


class BearerRequest(NamedTuple):
    """Holds one MBMS-Bearer-Request, which starts, updates or stops a flow.

    After `flow_id`, it has one attribute for each row of `BEARER_FIELDS`. An attribute that is None is not sent.
    """

    indication: int
    tmgi: Tmgi | None = None
    flow_id: int | None = None
    qos: Qos | None = None
    area: Area | None = None
    start_time: int | None = None
    security: bool = False
    local: LocalUserPlane | None = None
    fec: bytes | None = None
    rohc: Rohc | None = None

    def to_fields(self) -> Fields:
        fields: Fields = {avps.INDICATION: self.indication, avps.TMGI: self.tmgi, avps.FLOW_ID: self.flow_id}
        for position, write in _WRITERS:
            if self[position] is not None:
                write(fields, self[position])
        return fields

    @classmethod
    def from_fields(cls, fields: Fields) -> "BearerRequest":
        values = [fields[avps.INDICATION], fields.get(avps.TMGI), fields.get(avps.FLOW_ID)]
        for read in _READERS:
            values.append(read(fields))
        return cls._make(values)

    def largest_size(self) -> int:
        """Return an upper bound on the request's octets. It is cheap enough to ask for while filling a GAR."""
        size = _FIXED_REQUEST_SIZE
        for position, variable_size in _SIZES:
            if self[position] is not None:
                size += variable_size(self[position])
        return size


check_attributes("BearerRequest in mb2/messages.py", BearerRequest._fields[_FIRST_BEARER_FIELD:])


class BearerResponse(NamedTuple):
    """Holds one MBMS-Bearer-Response, which answers the request at the same position in the GAR."""

    result: int | None = None
    tmgi: Tmgi | None = None
    flow_id: int | None = None
    lifetime: int | None = None
    """The TMGI expires after this many seconds."""
    addresses: tuple[str, ...] = ()
    port: int | None = None
    security: bool = False
    radio_frequencies: tuple[int, ...] = ()
    flow_results: tuple[FlowResult, ...] = ()

    @property
    def succeeded(self) -> bool:
        """Return whether the request succeeded. Success may have no result (6.4.7), or bit 0 beside other bits."""
        result = self.result or 0
        return bool(result & _SUCCESS) or not result & ~_NO_ERROR

    def has(self, bits: BearerResult) -> bool:
        """Return whether any of these bits is set in the result."""
        return bool((self.result or 0) & bits.value)

    def to_fields(self) -> Fields:
        return {
            avps.BEARER_RESULT: self.result,
            avps.TMGI: self.tmgi,
            avps.FLOW_ID: self.flow_id,
            avps.SESSION_DURATION: self.lifetime,
            avps.BMSC_ADDRESS: self.addresses,
            avps.BMSC_PORT: self.port,
            avps.MB2U_SECURITY: 1 if self.security else None,
            avps.RADIO_FREQUENCY: self.radio_frequencies,
            avps.USERPLANE_RESULT: _flow_result_fields(self.flow_results),
        }

    @classmethod
    def from_fields(cls, fields: Fields) -> "BearerResponse":
        return cls(
            result=fields.get(avps.BEARER_RESULT),
            tmgi=fields.get(avps.TMGI),
            flow_id=fields.get(avps.FLOW_ID),
            lifetime=fields.get(avps.SESSION_DURATION),
            addresses=tuple(fields.get(avps.BMSC_ADDRESS, ())),
            port=fields.get(avps.BMSC_PORT),
            security=fields.get(avps.MB2U_SECURITY) == 1,
            radio_frequencies=tuple(fields.get(avps.RADIO_FREQUENCY, ())),
            flow_results=_read_flow_results(fields),
        )


@dataclass(frozen=True, slots=True)
class GcsActionRequest:
    """Holds the content of a GAR. An empty GAR is a heartbeat (5.6.3)."""

    allocate: int = 0
    """The BM-SC is asked for this many new TMGIs."""
    renew: tuple[Tmgi, ...] = ()
    release: tuple[Tmgi, ...] = ()
    release_all: bool = False
    """A release without TMGIs releases all of them (5.2.2). Only this flag sends that, never an empty `release`."""
    bearers: tuple[BearerRequest, ...] = ()

    @property
    def procedure(self) -> str:
        """Return one word for what the request does, for logs and metrics."""
        if self.bearers:
            return "bearer"
        if self.release or self.release_all:
            return "release"
        if self.allocate:
            return "allocate"
        return "renew" if self.renew else "heartbeat"

    def to_fields(self) -> Fields:
        fields: Fields = {avps.BEARER_REQUEST: [request.to_fields() for request in self.bearers]}
        if self.allocate or self.renew:
            fields[avps.ALLOCATION_REQUEST] = {avps.TMGI_NUMBER: self.allocate, avps.TMGI: self.renew}
        if self.release or self.release_all:
            fields[avps.DEALLOCATION_REQUEST] = {avps.TMGI: self.release}
        return fields

    @classmethod
    def from_fields(cls, fields: Fields) -> "GcsActionRequest":
        allocation = fields.get(avps.ALLOCATION_REQUEST, {})
        deallocation = fields.get(avps.DEALLOCATION_REQUEST)
        return cls(
            allocate=allocation.get(avps.TMGI_NUMBER, 0),
            renew=tuple(allocation.get(avps.TMGI, ())),
            release=tuple((deallocation or {}).get(avps.TMGI, ())),
            release_all=deallocation == {},
            bearers=tuple(map(BearerRequest.from_fields, fields.get(avps.BEARER_REQUEST, ()))),
        )


@dataclass(frozen=True, slots=True)
class TmgiAllocationResponse:
    """Holds the new and renewed TMGIs, with one lifetime in seconds and one result for all of them (5.2.1)."""

    tmgis: tuple[Tmgi, ...] = ()
    lifetime: int | None = None
    result: int | None = None


@dataclass(frozen=True, slots=True)
class GcsActionAnswer:
    """Holds the content of a GAA."""

    allocation: TmgiAllocationResponse | None = None
    released: tuple[tuple[Tmgi, int | None], ...] = ()
    """Each pair has a TMGI and its TMGI-Deallocation-Result, if the BM-SC gave one."""
    bearers: tuple[BearerResponse, ...] = ()

    def to_fields(self) -> Fields:
        allocation = None
        if self.allocation:
            allocation = {
                avps.TMGI: self.allocation.tmgis,
                avps.SESSION_DURATION: self.allocation.lifetime,
                avps.ALLOCATION_RESULT: self.allocation.result,
            }
        return {
            avps.ALLOCATION_RESPONSE: allocation,
            avps.DEALLOCATION_RESPONSE: [
                {avps.TMGI: tmgi, avps.DEALLOCATION_RESULT: result} for tmgi, result in self.released
            ],
            avps.BEARER_RESPONSE: [response.to_fields() for response in self.bearers],
        }

    @classmethod
    def from_fields(cls, fields: Fields) -> "GcsActionAnswer":
        allocation = None
        group = fields.get(avps.ALLOCATION_RESPONSE)
        if group is not None:
            distinct_tmgis = tuple(dict.fromkeys(group.get(avps.TMGI, ())))
            allocation = TmgiAllocationResponse(
                distinct_tmgis, group.get(avps.SESSION_DURATION), group.get(avps.ALLOCATION_RESULT)
            )
        released = tuple(
            (group[avps.TMGI], group.get(avps.DEALLOCATION_RESULT))
            for group in fields.get(avps.DEALLOCATION_RESPONSE, ())
        )
        bearers = tuple(map(BearerResponse.from_fields, fields.get(avps.BEARER_RESPONSE, ())))
        return cls(allocation, released, bearers)


@dataclass(frozen=True, slots=True)
class BearerEventNotification:
    """Holds one MBMS-Bearer-Event-Notification, in which the BM-SC reports what has happened to a flow."""

    tmgi: Tmgi
    flow_id: int
    event: int
    diagnostic: int | None = None
    flow_results: tuple[FlowResult, ...] = ()


@dataclass(frozen=True, slots=True)
class GcsNotificationRequest:
    """Holds the content of a GNR. An empty GNR is a heartbeat (5.6.4)."""

    expired: tuple[Tmgi, ...] = ()
    bearers: tuple[BearerEventNotification, ...] = ()

    def to_fields(self) -> Fields:
        return {
            avps.TMGI_EXPIRY: {avps.TMGI: self.expired} if self.expired else None,
            avps.EVENT_NOTIFICATION: [
                {
                    avps.TMGI: notification.tmgi,
                    avps.FLOW_ID: notification.flow_id,
                    avps.BEARER_EVENT: notification.event,
                    avps.EVENT_DIAGNOSTIC: notification.diagnostic,
                    avps.USERPLANE_RESULT: _flow_result_fields(notification.flow_results),
                }
                for notification in self.bearers
            ],
        }

    @classmethod
    def from_fields(cls, fields: Fields) -> "GcsNotificationRequest":
        notifications = tuple(
            BearerEventNotification(
                group[avps.TMGI],
                group[avps.FLOW_ID],
                group[avps.BEARER_EVENT],
                group.get(avps.EVENT_DIAGNOSTIC),
                _read_flow_results(group),
            )
            for group in fields.get(avps.EVENT_NOTIFICATION, ())
        )
        return cls(tuple(fields.get(avps.TMGI_EXPIRY, {}).get(avps.TMGI, ())), notifications)


def envelope(node: LocalNode, realm: str, host: str | None) -> Fields:
    """Return the AVPs that every request starts with. Each request is a Diameter session of its own (6.2)."""
    return {
        base.SESSION_ID: node.new_session(),
        base.AUTH_APPLICATION_ID: avps.APPLICATION_ID,
        base.AUTH_SESSION_STATE: base.NO_STATE_MAINTAINED,
        base.DESTINATION_REALM: realm,
        base.DESTINATION_HOST: host,
    }


def feature_fields(features: Feature) -> Fields:
    """Return the Supported-Features AVP that announces these features."""
    group = {base.VENDOR_ID: avps.VENDOR_3GPP, avps.FEATURE_LIST_ID: _FEATURE_LIST_ID, avps.FEATURE_LIST: features}
    return {avps.SUPPORTED_FEATURES: [group]}


def read_features(fields: Fields) -> Feature | None:
    """Return the known features that a message announces, or None if it has no list for MB2-C."""
    for group in fields.get(avps.SUPPORTED_FEATURES, ()):
        # MB2-C has only one list, so a group that names no vendor or no list can only mean that one.
        vendor = group.get(base.VENDOR_ID, avps.VENDOR_3GPP)
        list_id = group.get(avps.FEATURE_LIST_ID, _FEATURE_LIST_ID)
        if vendor == avps.VENDOR_3GPP and list_id == _FEATURE_LIST_ID:
            return Feature(group[avps.FEATURE_LIST] & ALL_FEATURES.value)
    return None


def _flow_result_fields(results: Iterable[FlowResult]) -> list[Fields]:
    members = (avps.FLOW_DESCRIPTION, avps.ROHC_RESULT, avps.FEC_RESULT)
    return [dict(zip(members, result, strict=True)) for result in results]


def _read_flow_results(fields: Fields) -> tuple[FlowResult, ...]:
    if avps.USERPLANE_RESULT not in fields:
        return ()
    return tuple(
        FlowResult(
            tuple(group.get(avps.FLOW_DESCRIPTION, ())),
            group.get(avps.ROHC_RESULT),
            group.get(avps.FEC_RESULT),
        )
        for group in fields.get(avps.USERPLANE_RESULT, ())
    )
