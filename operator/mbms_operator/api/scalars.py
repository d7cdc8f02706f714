"""Defines the field types that several kinds share, such as bitrates, durations, times and addresses.

Each type carries its validation in CEL and in Python, and the two must accept the same values. The functions convert a
valid value to the number that the operator works with.
"""

import ipaddress
import math
import re
from datetime import datetime
from decimal import ROUND_CEILING, Decimal, localcontext
from typing import Annotated, Any

import durationpy
from pydantic import Field, PlainValidator, WithJsonSchema
from pydantic_core import PydanticCustomError

from mbms_operator.api.model import CelRule, UniqueListType, form
from mbms_operator.diameter.formats import LATEST_TIME
from mbms_operator.mb2.values import MAX_SERVICE_AREAS
from mbms_operator.support.clock import rfc3339

MAX_UNSIGNED32 = 2**32 - 1

# This is the form of a Kubernetes quantity. It leaves out three-digit exponents, which are out of range and slow to
# work out.
BITRATE_FORM = "^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([numkMGTPE]|[KMGTPE]i|[eE][-+]?0*[0-9]{1,2})?$"
_MULTIPLIERS = {suffix: Decimal(1000) ** power for power, suffix in enumerate([*"num", "", *"kMGTPE"], -3)}
_MULTIPLIERS |= {f"{prefix}i": Decimal(1024) ** power for power, prefix in enumerate("KMGTPE", 1)}
_LONGEST_BITRATE = 40
_DECIMAL_DIGITS = 200
"""This precision holds any bitrate of the allowed length and exponent without rounding."""
_DURATION = "^([0-9]{1,6}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$"
TIME_FORM = (
    "^([0-9]{4}-[0-9]{2}-[0-9]{2})[Tt ]([0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]{1,9})?)?) ?"
    "(?:[Zz]|UTC|GMT|([+-](?:[01][0-9]|2[0-4])(?::?[0-5][0-9])?)(?: [A-Z]{3,5})?)$"
)
"""This matches RFC 3339 and its unambiguous relatives, as `date`, git, Go and Python print them."""
_LABEL = "[a-z0-9]([-a-z0-9]*[a-z0-9])?"


def exact_bitrate(quantity: int | str) -> Decimal:
    """Return the value of a Kubernetes quantity, to the nine decimals that Kubernetes keeps."""
    if isinstance(quantity, int):
        return Decimal(quantity)
    number = quantity.rstrip("numkKMGTPEi")
    suffix = quantity[len(number) :]
    with localcontext(prec=_DECIMAL_DIGITS):
        return (Decimal(number) * _MULTIPLIERS[suffix]).quantize(_MULTIPLIERS["n"], ROUND_CEILING)


def bits_per_second(quantity: int | str) -> int:
    """Return a quantity as a whole number. It is rounded up, as Kubernetes rounds quantities."""
    return math.ceil(exact_bitrate(quantity))


def seconds(duration: str) -> float:
    """Return the seconds in a Go duration, such as `1m30s`."""
    return float(durationpy.from_str(duration).total_seconds())


def unix_time(text: str) -> float:
    """Return the Unix time for a text in `TIME_FORM` or in ISO 8601."""
    if parts := re.fullmatch(TIME_FORM, text):
        date, time, offset = parts.groups()
        text = f"{date}T{time}{offset or 'Z'}"
    return datetime.fromisoformat(text).timestamp()


def cel_time(field: str) -> str:
    """Return the CEL that does what `unix_time` does, for a field that matches `TIME_FORM`.

    CEL itself reads only strict RFC 3339, so the expression takes the text apart and rebuilds it in that form.
    """
    clock = f"({field}.substring(11).find('^[0-9:]+') + ':00').substring(0, 8)"
    fraction = f"{field}.find('[.,][0-9]+').replace(',', '.')"
    offset = f"{field}.substring(16).find('[+-][0-9:]+')"
    hours = f"({offset} + '+00').substring(0, 3)"
    minutes = f"({offset}.replace(':', '') + '00000').substring(3, 5)"
    return f"timestamp({field}.substring(0, 10) + 'T' + {clock} + {fraction} + {hours} + ':' + {minutes})"


def _int_or_string(value: Any) -> int | str:
    if isinstance(value, bool) or not isinstance(value, int | str) or len(str(value)) > _LONGEST_BITRATE:
        raise PydanticCustomError("bitrate", "must be a whole number, or a quantity such as 64k")
    return value


def _is_wire_time(text: str) -> bool:
    """Return whether the text is a time that Diameter's Time format can carry."""
    try:
        return bool(re.fullmatch(TIME_FORM, text)) and 0 <= unix_time(text) <= LATEST_TIME
    except ValueError:
        return False


def _is_ip(text: str) -> bool:
    """Return whether CEL's `isIP` would accept the text. It refuses a zone and an IPv4-mapped address."""
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return False
    return "%" not in text and not getattr(address, "ipv4_mapped", None)


def _is_ip_range(text: str) -> bool:
    address, slash, bits = text.partition("/")
    longest_prefix = 128 if ":" in address else 32
    return _is_ip(address) and (not slash or bits in map(str, range(longest_prefix + 1)))


def duration_between(shortest: str, longest: str) -> CelRule:
    """Return a rule that a string is a Go duration within these bounds, both included."""
    return CelRule(
        f"self.matches('{_DURATION}') && duration(self) >= duration('{shortest}') "
        f"&& duration(self) <= duration('{longest}')",
        f"must be a duration from {shortest} to {longest}, such as 30s or 2m",
        lambda text: re.fullmatch(_DURATION, text) and seconds(shortest) <= seconds(text) <= seconds(longest),
    )


Bitrate = Annotated[
    int | str,
    PlainValidator(_int_or_string),
    WithJsonSchema({"x-kubernetes-int-or-string": True, "maxLength": _LONGEST_BITRATE}),
    CelRule(
        f"string(self).matches('{BITRATE_FORM}') && !quantity(string(self)).isLessThan(quantity('1')) "
        f"&& !quantity(string(self)).isGreaterThan(quantity('{MAX_UNSIGNED32}'))",
        f"must be from 1 to {MAX_UNSIGNED32} bit/s, such as 64k or 2M (a lower-case m means a thousandth)",
        lambda value: re.fullmatch(BITRATE_FORM, str(value)) and 1 <= exact_bitrate(value) <= MAX_UNSIGNED32,
    ),
]
Duration = Annotated[str, Field(max_length=32), duration_between("1s", "720h")]
Time = Annotated[
    str,
    Field(max_length=48),
    CelRule(
        f"self.matches('{TIME_FORM}') && [{cel_time('self')}].all(it, "
        f"it >= timestamp('{rfc3339(0)}') && it <= timestamp('{rfc3339(LATEST_TIME)}'))",
        "must be a time with its zone, such as 2040-04-26T08:00:00Z or 2040-04-26 10:00 +02:00, "
        f"from 1970 to {rfc3339(LATEST_TIME)}, the last that Diameter can carry",
        _is_wire_time,
    ),
]
IpAddress = Annotated[
    str, Field(max_length=45), CelRule("isIP(self)", "must be an IPv4 or IPv6 address, such as 192.0.2.1", _is_ip)
]
IpRange = Annotated[
    str,
    Field(max_length=49),
    CelRule("isIP(self) || isCIDR(self)", "must be an IP address or a range, such as 192.0.2.0/24", _is_ip_range),
]
Port = Annotated[int, Field(ge=1, le=65535)]
ObjectName = Annotated[
    str,
    Field(max_length=253),
    form(f"{_LABEL}([.]{_LABEL})*", "must be a name of lower-case letters, digits, hyphens and dots, such as fire-1"),
]
DiameterName = Annotated[
    str,
    Field(max_length=255),
    form("[A-Za-z0-9_]([-A-Za-z0-9_.]*[A-Za-z0-9_])?", "must be a DNS name, such as gcsas.example.org"),
]
Qci = Annotated[int, Field(ge=1, le=254)]
ArpPriority = Annotated[int, Field(ge=1, le=15)]
ServiceAreaCode = Annotated[int, Field(ge=0, le=65535)]
ServiceAreaCodes = Annotated[list[ServiceAreaCode], Field(min_length=1, max_length=MAX_SERVICE_AREAS), UniqueListType()]
