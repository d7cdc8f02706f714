"""This module warns about numbers that are valid as YAML reads them, but that their writer may have meant otherwise.

MCPTT files give service areas and cells in hex, so a value such as 0010 or 01E2 is easily copied into a manifest, where
YAML reads it as 8 or 100. The API server never sees the spelling, so only `object_checks`, which calls this module, can
point that out.
"""

import re

from mbms_operator.api.scalars import BITRATE_FORM, exact_bitrate
from mbms_operator.validate.yaml_reader import FieldPath, YamlNode

_HEX = re.compile("[0-9A-Fa-f]{1,8}")
_WITH_EXPONENT = re.compile("[0-9]+[eE][0-9]+")
_MAX_QUANTITY_LENGTH = 40
_LOWEST_PLAUSIBLE_BITRATE = 1000
"""A bitrate with the suffix m that comes to fewer bit/s than this was probably meant as megabits."""


def doubt_about(path: FieldPath, node: YamlNode) -> str | None:
    """Return a warning if the value at `path` may not be the number that its writer meant."""
    if _is_bitrate(path) and isinstance(node.value, str):
        return _milli_suffix_warning(node.value)
    # The exact type is tested, because a bool is an int too.
    if type(node.value) is int and node.written and node.written != str(node.value):
        return _integer_spelling_warning(path, node, node.written)
    return None


def _milli_suffix_warning(quantity: str) -> str | None:
    is_milli = quantity.endswith("m") and len(quantity) <= _MAX_QUANTITY_LENGTH and re.fullmatch(BITRATE_FORM, quantity)
    if not is_milli:
        return None
    rate = float(exact_bitrate(quantity))
    if 1 <= rate < _LOWEST_PLAUSIBLE_BITRATE:  # Less than 1 bit/s is a fault, which has its own message.
        return f"{quantity} means {rate:g} bit/s, as m is a thousandth: for megabits write {quantity[:-1]}M"
    return None


def _integer_spelling_warning(path: FieldPath, node: YamlNode, written: str) -> str | None:
    """Return a warning about an integer that was not written in plain decimal, if it has another likely reading."""
    value = node.value
    differs_as_hex = _is_area_code(path) and _HEX.fullmatch(written) and int(written, 16) != value
    if differs_as_hex:
        reading = f"octal, which is {value}" if node.is_octal else str(value)
        return f"YAML reads {written} as {reading}: {as_hex(path, written)}"
    if node.is_octal:
        return f"YAML reads {written} as octal, which is {value}: drop the leading zero"
    if _WITH_EXPONENT.fullmatch(written) and not _is_bitrate(path):  # 64e3 is a usual way to write a bitrate.
        return f"YAML reads {written} as {value}: write that, or 0x{written} if it is hex"
    return None


def as_hex(path: FieldPath, text: str) -> str | None:
    """Return advice on how to write `text`, if it stands for a service area or a cell and could be hex."""
    if not _is_area_code(path) or not _HEX.fullmatch(text):
        return None
    decimal = f", and if it is decimal, {int(text)}" if text.isdigit() else ""
    return f"if it is hex, write 0x{text} or {int(text, 16)}{decimal}"


def _is_bitrate(path: FieldPath) -> bool:
    return str(path[-1]).endswith("Bitrate")


def _is_area_code(path: FieldPath) -> bool:
    """Return whether the path leads to a cell's ECI or to an item of `serviceAreas`."""
    return path[-1] == "eci" or tuple(path[-2:-1]) == ("serviceAreas",)
