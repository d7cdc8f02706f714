"""Field types that several kinds share."""

import ipaddress
import math
import re
from datetime import datetime
from decimal import Decimal
from typing import Annotated, Any

import durationpy
from pydantic import Field, PlainValidator, WithJsonSchema
from pydantic_core import PydanticCustomError

from mbms_operator.api.model import Rule, Unique
from mbms_operator.diameter.formats import LATEST_TIME
from mbms_operator.mb2.values import MAX_SERVICE_AREAS
from mbms_operator.support.clock import rfc3339

MAX_UNSIGNED32 = 2**32 - 1

_BITRATE = "^[+]?([0-9]+|([0-9]+[.]?[0-9]*|[.][0-9]+)([kMG]|[KMG]i|[eE][+]?[0-9]))$"
_MULTIPLIERS = {"k": 10**3, "M": 10**6, "G": 10**9, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30}
_DURATION = "^([0-9]{1,6}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$"
_TIME = "^[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9]{2}:[0-9]{2}:[0-9]{2}([.][0-9]{1,9})?(Z|[+-][0-9]{2}:[0-9]{2})$"
_LABEL = "[a-z0-9]([-a-z0-9]*[a-z0-9])?"


def exact_bitrate(quantity: int | str) -> Decimal:
    text = str(quantity)
    number = text.rstrip("kKMGi")
    return Decimal(number) * _MULTIPLIERS.get(text[len(number) :], 1)


def bits_per_second(quantity: int | str) -> int:
    """Rounded up, as Kubernetes rounds quantities."""
    return math.ceil(exact_bitrate(quantity))


def seconds(duration: str) -> float:
    return float(durationpy.from_str(duration).total_seconds())


def unix_time(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()


def _int_or_string(value: Any) -> int | str:
    if isinstance(value, bool) or not isinstance(value, int | str) or len(str(value)) > 24:
        raise PydanticCustomError("bitrate", "must be a whole number, or a quantity such as 64k")
    return value


def _is_wire_time(text: str) -> bool:
    try:
        return 0 <= unix_time(text) <= LATEST_TIME
    except ValueError:
        return False


def _is_ip(text: str) -> bool:
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return False
    return "%" not in text and not getattr(address, "ipv4_mapped", None)


def duration_between(shortest: str, longest: str) -> Rule:
    return Rule(
        f"self.matches('{_DURATION}') && duration(self) >= duration('{shortest}') "
        f"&& duration(self) <= duration('{longest}')",
        f"must be a duration from {shortest} to {longest}, such as 30s or 2m",
        lambda text: re.fullmatch(_DURATION, text) and seconds(shortest) <= seconds(text) <= seconds(longest),
    )


Bitrate = Annotated[
    int | str,
    PlainValidator(_int_or_string),
    WithJsonSchema({"x-kubernetes-int-or-string": True, "maxLength": 24}),
    Rule(
        f"string(self).matches('{_BITRATE}') && !quantity(string(self)).isLessThan(quantity('1')) "
        f"&& !quantity(string(self)).isGreaterThan(quantity('{MAX_UNSIGNED32}'))",
        f"must be from 1 to {MAX_UNSIGNED32} bit/s, such as 64k or 2M (a lower-case m means a thousandth)",
        lambda value: re.fullmatch(_BITRATE, str(value)) and 1 <= exact_bitrate(value) <= MAX_UNSIGNED32,
    ),
]
Duration = Annotated[str, Field(max_length=32), duration_between("1s", "720h")]
Time = Annotated[
    str,
    Field(max_length=40, pattern=_TIME, json_schema_extra={"format": "date-time"}),
    Rule(
        f"self >= timestamp('{rfc3339(0)}') && self <= timestamp('{rfc3339(LATEST_TIME)}')",
        f"must be an RFC 3339 time from 1970 to {rfc3339(LATEST_TIME)}, the last that Diameter can carry",
        _is_wire_time,
    ),
]
IpAddress = Annotated[str, Field(max_length=45), Rule("isIP(self)", "must be an IPv4 or IPv6 address", _is_ip)]
Port = Annotated[int, Field(ge=1, le=65535)]
ObjectName = Annotated[str, Field(max_length=253, pattern=f"^{_LABEL}([.]{_LABEL})*$")]
DiameterName = Annotated[str, Field(max_length=255, pattern="^[A-Za-z0-9_]([-A-Za-z0-9_.]*[A-Za-z0-9_])?$")]
ArpPriority = Annotated[int, Field(ge=1, le=15)]
ServiceAreaCode = Annotated[int, Field(ge=0, le=65535)]
ServiceAreaCodes = Annotated[list[ServiceAreaCode], Field(min_length=1, max_length=MAX_SERVICE_AREAS), Unique()]
