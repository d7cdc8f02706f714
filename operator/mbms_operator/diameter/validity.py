"""This module tells when certificates expire, and names those that are out of date.

The Bmsc's status, the metrics, `probe` and `send` all judge certificates here, so they agree in their words and dates.
"""

import base64
import contextlib
import re
from collections.abc import Iterable
from typing import NamedTuple

from mbms_operator.diameter.certificate import dates_in
from mbms_operator.support import clock

_PEM_CERTIFICATE = re.compile(rb"-----BEGIN (?:X509 )?CERTIFICATE-----([^-]*)-----END")
_LONGEST_NOTICE = 14 * 86400
_SHARE_LEFT_WHEN_OVERDUE = 1 / 4
"""cert-manager renews a certificate when a third of its lifetime is left. With a quarter left, that has failed."""


class Validity(NamedTuple):
    """The period in which one certificate is valid, in Unix times."""

    not_before: float
    not_after: float

    @property
    def renewal_due(self) -> float:
        """Return when a person should hear of the expiry: two weeks ahead, or less for a short-lived certificate."""
        lifetime = self.not_after - self.not_before
        return self.not_after - min(_LONGEST_NOTICE, lifetime * _SHARE_LEFT_WHEN_OVERDUE)

    def fault(self, subject: str, wall: float) -> str | None:
        """Return a clause that says why the certificate called `subject` is out of date, or None if it is valid."""
        if wall > self.not_after:
            return f"{subject} has expired (valid until {clock.rfc3339(self.not_after)})"
        if wall < self.not_before:
            return f"{subject} is not yet valid (valid from {clock.rfc3339(self.not_before)})"
        return None


class CredentialValidity(NamedTuple):
    """The validity of each certificate in tls.crt, where our own comes first, and of each in ca.crt."""

    own_chain: tuple[Validity, ...] = ()
    authorities: tuple[Validity, ...] = ()

    @classmethod
    def of_pem(cls, own_chain: bytes, authorities: bytes) -> "CredentialValidity":
        return cls(validities(_from_pem(own_chain)), validities(_from_pem(authorities)))

    def by_role(self) -> dict[str, tuple[Validity, ...]]:
        """Return the certificates under the names that status and the metrics give them."""
        roles = {"client": self.own_chain, "ca": self.authorities}
        return {role: certificates for role, certificates in roles.items() if certificates}

    def fault(self, wall: float) -> str | None:
        """Return why a peer or we would refuse a new connection because of these dates, or None."""
        faults = chain_faults(self.own_chain, "our certificate", "a CA certificate in tls.crt", wall)
        authority_faults = self.authority_faults(wall)
        # During a change of CA, the bundle may rightly hold one that is over or has not begun.
        if len(authority_faults) == len(self.authorities):
            faults += authority_faults[:1]
        return ", and ".join(faults) or None

    def authority_faults(self, wall: float) -> list[str]:
        return _faults(self.authorities, "a CA certificate in ca.crt", wall)


def validities(certificates: Iterable[bytes]) -> tuple[Validity, ...]:
    """Return the validity of each DER certificate. Only OpenSSL refuses certificates, so odd dates are left out."""
    readable = []
    for certificate in certificates:
        with contextlib.suppress(ValueError):
            readable.append(Validity(*dates_in(certificate)))
    return tuple(readable)


def first_to_expire(certificates: Iterable[Validity]) -> Validity:
    return min(certificates, key=lambda validity: validity.not_after)


def first_renewal_due(certificates: Iterable[Validity]) -> float:
    return min(validity.renewal_due for validity in certificates)


def chain_faults(chain: tuple[Validity, ...], leaf_name: str, issuer_name: str, wall: float) -> list[str]:
    """Return a clause for a chain's first certificate and for one of its issuers, where those are out of date."""
    return _faults(chain[:1], leaf_name, wall) + _faults(chain[1:], issuer_name, wall)[:1]


def _faults(certificates: Iterable[Validity], subject: str, wall: float) -> list[str]:
    return [fault for validity in certificates if (fault := validity.fault(subject, wall))]


def _from_pem(text: bytes) -> Iterable[bytes]:
    for encoded in _PEM_CERTIFICATE.findall(text):
        with contextlib.suppress(ValueError):
            yield base64.b64decode(encoded)
