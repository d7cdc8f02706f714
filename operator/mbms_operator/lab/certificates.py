"""A throw-away certificate authority, for the local control plane and for trying out TLS."""

import ipaddress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import NameOID

from mbms_operator.diameter.tls import TlsCredentials

_PEM = serialization.Encoding.PEM


class CertificateAuthority:
    def __init__(self, name: str = "mbms-operator lab", parent: "CertificateAuthority | None" = None) -> None:
        """With a `parent` it is an issuing CA, whose certificate goes with each that it issues."""
        self._is_root = parent is None
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = _name(name)
        usage = x509.KeyUsage(True, False, False, False, False, True, True, False, False)
        issuer = parent or self
        builder = issuer._builder(self._name, self._key, timedelta(days=365)).add_extension(usage, critical=True)
        self.pem = issuer._sign(builder.add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True))

    def issue(self, *names: str, valid_for: timedelta = timedelta(days=365)) -> TlsCredentials:
        """For DNS names and addresses. A negative `valid_for` gives a certificate that has expired."""
        key = ec.generate_private_key(ec.SECP256R1())
        builder = self._builder(_name(names[0]), key, valid_for)
        builder = builder.add_extension(x509.SubjectAlternativeName(map(_general_name, names)), critical=False)
        private = key.private_bytes(_PEM, serialization.PrivateFormat.TraditionalOpenSSL, serialization.NoEncryption())
        return TlsCredentials(self._sign(builder) + (b"" if self._is_root else self.pem), private, self.pem)

    def _builder(self, name: x509.Name, key: ec.EllipticCurvePrivateKey, life: timedelta) -> x509.CertificateBuilder:
        now = datetime.now(UTC)
        begins = min(now, now + life) - timedelta(hours=1)
        return (
            x509.CertificateBuilder(self._name, name, key.public_key(), x509.random_serial_number(), begins, now + life)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()), critical=False)
        )

    def _sign(self, builder: x509.CertificateBuilder) -> bytes:
        return builder.sign(self._key, hashes.SHA256()).public_bytes(_PEM)


def save(credentials: TlsCredentials, folder: Path) -> Path:
    """Write them under the names that a Secret uses."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "tls.key").touch(mode=0o600)
    for name, content in credentials.by_file_name().items():
        (folder / name).write_bytes(content)
    return folder


def _name(common: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common)])


def _general_name(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)
