"""This module reads the names and the dates in a certificate (RFC 5280 4.1), for `tls.check_name` and `validity`.

The `cryptography` package refuses many certificates that OpenSSL accepts, for flaws that have nothing to do with a
name: a default value that is spelt out, an underscore in a PrintableString, or an x400Address. So this module follows
the DER structure only as far as the validity, the subject and the subjectAltName, and judges nothing else.
"""

import ipaddress
from collections.abc import Iterator
from datetime import datetime

_COMMON_NAME = bytes.fromhex("550403")  # OID 2.5.4.3
_SUBJECT_ALT_NAME = bytes.fromhex("551d11")  # OID 2.5.29.17
_VERSION_TAG = 0xA0
_EXTENSIONS_TAG = 0xA3
_DNS_NAME_TAG = 0x82
_IP_ADDRESS_TAG = 0x87
_UTC_TIME_TAG = 0x17
_VALIDITY_INDEX = 3
_SUBJECT_INDEX = 4
"""The subject follows the serial number, the signature algorithm, the issuer and the validity."""
_ENCODINGS = {0x0C: "utf-8", 0x1C: "utf-32-be", 0x1E: "utf-16-be"}
"""The tags are UTF8String, UniversalString and BMPString. The other string types have one octet a character."""
_IP_ADDRESS_LENGTHS = (4, 16)
_LONG_FORM = 0x80
"""With this bit, the rest of a length octet says how many octets hold the real length (X.690 8.1.3)."""


def names_in(certificate: bytes) -> list[str]:
    """Return the certificate's DNS names and addresses. Without a DNS name, common names count (RFC 6125 6.4.4).

    Raises ValueError if the certificate is not DER.
    """
    fields = _signed_fields(certificate)
    alternatives = [name for tag, content in fields if tag == _EXTENSIONS_TAG for name in _alternative_names(content)]
    dns_names = [name.decode("latin-1") for tag, name in alternatives if tag == _DNS_NAME_TAG]
    _, subject = fields[_SUBJECT_INDEX]
    host_names = dns_names or _common_names(subject)
    return [*host_names, *_ip_addresses(alternatives)]


def dates_in(certificate: bytes) -> tuple[float, float]:
    """Return the certificate's notBefore and notAfter as Unix times. Raises ValueError if they cannot be read."""
    _, validity = _signed_fields(certificate)[_VALIDITY_INDEX]
    not_before, not_after = (_unix_time(tag, content) for tag, content in _elements(validity))
    return not_before, not_after


def _unix_time(tag: int, content: bytes) -> float:
    text = content.decode("ascii")
    if tag == _UTC_TIME_TAG:  # Its two digits of the year run from 1950 to 2049 (RFC 5280 4.1.2.5.1).
        text = ("19" if text >= "50" else "20") + text
    return datetime.strptime(text, "%Y%m%d%H%M%S%z").timestamp()


def _signed_fields(certificate: bytes) -> list[tuple[int, bytes]]:
    """Return the tag and content of each field of the TBSCertificate, without the version, which is optional."""
    (whole,) = _contents(certificate)
    signed, *_ = _contents(whole)
    fields = [(tag, content) for tag, content in _elements(signed) if tag != _VERSION_TAG]
    if len(fields) <= _SUBJECT_INDEX:
        raise ValueError("it has no subject")
    return fields


def _ip_addresses(alternative_names: list[tuple[int, bytes]]) -> Iterator[str]:
    for tag, octets in alternative_names:
        if tag == _IP_ADDRESS_TAG and len(octets) in _IP_ADDRESS_LENGTHS:
            yield str(ipaddress.ip_address(octets))


def _common_names(subject: bytes) -> Iterator[str]:
    for relative_name in _contents(subject):
        for attribute in _contents(relative_name):
            (_, identifier), (tag, value) = _elements(attribute)
            if identifier == _COMMON_NAME:
                yield value.decode(_ENCODINGS.get(tag, "latin-1"), errors="replace")


def _alternative_names(extensions: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the tag and the content of each name in the subjectAltName extension."""
    (sequence,) = _contents(extensions)
    for extension in _contents(sequence):
        identifier, *_, value = _contents(extension)
        if identifier == _SUBJECT_ALT_NAME:
            names, *_ = _contents(value)
            yield from _elements(names)


def _contents(data: bytes) -> list[bytes]:
    return [content for _, content in _elements(data)]


def _elements(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the tag and the content of each element (X.690 8.1)."""
    while data:
        tag, length = data[:2]
        start = 2
        if length == _LONG_FORM:
            raise ValueError("it has an element of indefinite length, which DER does not allow")
        if length > _LONG_FORM:
            start += length - _LONG_FORM
            length = int.from_bytes(data[2:start])
        if start + length > len(data):
            raise ValueError("an element is longer than what holds it")
        yield tag, data[start : start + length]
        data = data[start + length :]
