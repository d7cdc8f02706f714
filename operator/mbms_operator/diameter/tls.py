"""This module sets up mutual TLS for Diameter, and checks the name in a peer's certificate (RFC 6733 13.1).

A peer is identified by its Origin-Host, which is not known until the capabilities exchange. The handshake therefore
verifies only the certificate chain, and the operator's link and the lab call `check_peer_name` once they have the
peer's CEA or CER. DTLS on MB2-U uses the same credentials and `check_name`.
"""

import asyncio
import ipaddress
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from mbms_operator.diameter.certificate import names_in
from mbms_operator.diameter.errors import DiameterError, ResultCode
from mbms_operator.diameter.validity import CredentialValidity
from mbms_operator.support.pem import load_pair
from mbms_operator.support.text import name_some, printable

FILE_NAMES = ("tls.crt", "tls.key", "ca.crt")
"""A Secret stores the fields of `TlsCredentials` under these keys, in this order."""


class _DatedContext(ssl.SSLContext):
    """This context also knows the dates of its certificates, which OpenSSL does not give back."""

    validity: CredentialValidity


def validity_of(context: ssl.SSLContext | None) -> CredentialValidity:
    """Return the dates of the credentials from which `TlsCredentials.context` made the context."""
    return context.validity if isinstance(context, _DatedContext) else CredentialValidity()


@dataclass(frozen=True)
class TlsCredentials:
    """Credentials hold our certificate chain, its key and the authorities that we trust, each as PEM text."""

    certificate: bytes
    key: bytes = field(repr=False)
    authority: bytes

    @classmethod
    def from_folder(cls, folder: Path, *, own_optional: bool = False) -> "TlsCredentials":
        """Read a mounted Secret. Raises ValueError, which names the file that cannot be read.

        With `own_optional`, only ca.crt is required, and our own certificate and key may be left empty.
        """
        contents = []
        for name in FILE_NAMES:
            try:
                contents.append((folder / name).read_bytes())
            except OSError as error:
                if not own_optional or name == "ca.crt":
                    raise ValueError(f"cannot read {folder / name}: {error.strerror}") from None
                contents.append(b"")
        return cls(*contents)

    def by_file_name(self) -> dict[str, bytes]:
        return dict(zip(FILE_NAMES, (self.certificate, self.key, self.authority), strict=True))

    def validity(self) -> CredentialValidity:
        return CredentialValidity.of_pem(self.certificate, self.authority)

    def context(self, *, server: bool = False) -> ssl.SSLContext:
        """Return a context that requires a trusted certificate from the peer, but does not check its name.

        Raises ValueError, which names the file that is unusable.
        """
        context = _DatedContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
        context.validity = self.validity()
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        context.check_hostname = False
        context.verify_mode = ssl.CERT_REQUIRED
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # An issuing CA is trusted without its root.
        try:
            context.load_verify_locations(cadata=self.authority.decode("ascii", "ignore"))
        except (ssl.SSLError, ValueError):
            raise ValueError("ca.crt holds no PEM certificate") from None
        try:
            load_pair(context, self.certificate, self.key)
        except ssl.SSLError as error:
            raise ValueError(why_pair_is_unusable(str(error))) from None
        return context


def why_pair_is_unusable(openssl_says: str) -> str:
    """Return a message for OpenSSL's refusal. A pair may match, and yet have a key or a signature that is too weak."""
    if weakness := re.search("(ee|ca) (key too small|md too weak)", openssl_says):
        advice = "Use at least RSA 2048 or P-256, with SHA-256"
        return f"OpenSSL refuses tls.crt as too weak ({weakness[0]}). {advice}"
    return "tls.crt and tls.key are not a matching, unencrypted PEM pair"


def certificate_names(certificate: x509.Certificate) -> list[str]:
    """Return the certificate's DNS names and addresses. Without a DNS name, the common name counts (RFC 6125 6.4.4)."""
    return names_in(certificate.public_bytes(Encoding.DER))


def check_name(certificate: x509.Certificate | bytes, host: str) -> None:
    """Raise DiameterError unless the certificate, which may be given in DER, names `host`."""
    try:
        names = names_in(certificate) if isinstance(certificate, bytes) else certificate_names(certificate)
    except ValueError as error:
        reason = f"the names in the peer's certificate cannot be read: {error}"
        raise DiameterError(ResultCode.UNKNOWN_PEER, reason) from None
    if not any(_covers(_canonical(name), _canonical(host)) for name in names):
        reason = f"the peer's certificate names {printable(name_some(names)) or 'nobody'}, not {host}"
        raise DiameterError(ResultCode.UNKNOWN_PEER, reason)


def check_peer_name(transport: asyncio.BaseTransport, host: str) -> None:
    """On a TLS transport, require that the peer's certificate names `host`."""
    if session := transport.get_extra_info("ssl_object"):
        check_name(session.getpeercert(binary_form=True), host)


def _canonical(name: str) -> str:
    """Return a DNS name or an IP address in the one spelling in which it can be compared."""
    try:
        return str(ipaddress.ip_address(name))
    except ValueError:
        # Only ASCII is folded. Unicode would turn the Kelvin sign into a k.
        return name.encode().lower().decode().removesuffix(".")


def _covers(name: str, host: str) -> bool:
    """Return whether `name`, from a certificate, matches `host`.

    A wildcard stands for the first label of a DNS name, and never for a part of an address.
    """
    domain = host.partition(".")[2]
    is_dns_name = bool(domain) and not host.replace(".", "").isdigit()
    return name == host or (is_dns_name and name == f"*.{domain}")
