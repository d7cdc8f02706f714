"""This module is a throw-away certificate authority, for the local control plane and for trying out TLS and DTLS.

Each authority makes a new key, and keeps it only in memory.
"""

import ipaddress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import NameOID

from mbms_operator.diameter.tls import TlsCredentials

_PEM = serialization.Encoding.PEM
_DEFAULT_LIFETIME = timedelta(days=365)
_BACKDATING = timedelta(hours=1)
_CA_KEY_USAGE = x509.KeyUsage(
    digital_signature=True,
    content_commitment=False,
    key_encipherment=False,
    data_encipherment=False,
    key_agreement=False,
    key_cert_sign=True,
    crl_sign=True,
    encipher_only=False,
    decipher_only=False,
)


class CertificateAuthority:
    """An authority issues P-256 certificates that serve both clients and servers. `pem` is its own certificate."""

    def __init__(
        self,
        name: str = "mbms-operator lab",
        parent: "CertificateAuthority | None" = None,
        *,
        valid_for: timedelta = _DEFAULT_LIFETIME,
    ) -> None:
        """Create a root CA, or with a `parent` an issuing CA, which appends its own certificate to each it issues."""
        self._is_root = parent is None
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = _distinguished_name(name)
        issuer = parent or self
        builder = issuer._new_builder(self._name, self._key, valid_for)
        builder = builder.add_extension(_CA_KEY_USAGE, critical=True)
        builder = builder.add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
        self.pem = issuer._sign(builder)

    def issue(
        self, *names: str, valid_for: timedelta = _DEFAULT_LIFETIME, begins_in: timedelta | None = None
    ) -> TlsCredentials:
        """Return credentials for these DNS names and IP addresses, which trust this authority.

        The first name is also the common name. A negative `valid_for` gives a certificate that has expired. The
        certificate begins at the time that `begins_in` gives, and otherwise a little before now.
        """
        key = ec.generate_private_key(ec.SECP256R1())
        builder = self._new_builder(_distinguished_name(names[0]), key, valid_for, begins_in)
        builder = builder.add_extension(x509.SubjectAlternativeName(map(_general_name, names)), critical=False)
        chain = self._sign(builder)
        if not self._is_root:
            chain += self.pem
        key_pem = key.private_bytes(_PEM, serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption())
        return TlsCredentials(chain, key_pem, self.pem)

    def _new_builder(
        self,
        subject: x509.Name,
        key: ec.EllipticCurvePrivateKey,
        valid_for: timedelta,
        begins_in: timedelta | None = None,
    ) -> x509.CertificateBuilder:
        now = datetime.now(UTC)
        not_after = now + valid_for
        not_before = min(now, not_after) - _BACKDATING  # An expired certificate too must begin before it ends.
        if begins_in is not None:
            not_before = now + begins_in
        serial = x509.random_serial_number()
        return (
            x509.CertificateBuilder(self._name, subject, key.public_key(), serial, not_before, not_after)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()), critical=False)
        )

    def _sign(self, builder: x509.CertificateBuilder) -> bytes:
        return builder.sign(self._key, hashes.SHA256()).public_bytes(_PEM)


def save(credentials: TlsCredentials, folder: Path) -> Path:
    """Write the credentials into `folder` under the names that a Secret uses, and return the folder."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "tls.key").touch(mode=0o600)  # The file is made private before the key is written to it.
    for name, content in credentials.by_file_name().items():
        (folder / name).write_bytes(content)
    return folder


def _distinguished_name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _general_name(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)
