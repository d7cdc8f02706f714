"""Numbers that are valid as YAML reads them, but that their writer may have meant otherwise."""

import re

from mbms_operator.api.scalars import BITRATE_FORM, exact_bitrate
from mbms_operator.validate.yaml_reader import FieldPath, YamlNode

_HEX = re.compile("[0-9A-Fa-f]{1,8}")


def doubt_about(path: FieldPath, node: YamlNode) -> str | None:
    value, written = node.value, node.written
    if str(path[-1]).endswith("Bitrate") and isinstance(value, str):
        is_milli = value.endswith("m") and len(value) <= 40 and re.fullmatch(BITRATE_FORM, value)
        if is_milli and 1 <= (rate := float(exact_bitrate(value))) < 1000:
            return f"{value} means {rate:g} bit/s, as m is a thousandth: for megabits write {value[:-1]}M"
    if type(value) is not int or not written or written == str(value):
        return None
    if _is_code(path) and _HEX.fullmatch(written) and int(written, 16) != value:
        return f"YAML reads {written} as {'octal, which is ' * node.is_octal}{value}: {as_hex(path, written)}"
    if node.is_octal:
        return f"YAML reads {written} as octal, which is {value}: drop the leading zero"
    if re.fullmatch("[0-9]+[eE][0-9]+", written) and not str(path[-1]).endswith("Bitrate"):
        return f"YAML reads {written} as {value}: write that, or 0x{written} if it is hex"
    return None


def as_hex(path: FieldPath, text: str) -> str | None:
    """MCPTT files give service areas and cells in hex."""
    if not _is_code(path) or not _HEX.fullmatch(text):
        return None
    decimal = f", and if it is decimal, {int(text)}" if text.isdigit() else ""
    return f"if it is hex, write 0x{text} or {int(text, 16)}{decimal}"


def _is_code(path: FieldPath) -> bool:
    return path[-1] == "eci" or tuple(path[-2:-1]) == ("serviceAreas",)
