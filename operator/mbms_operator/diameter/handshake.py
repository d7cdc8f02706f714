"""This module makes a client's TLS handshake, and says what the peer showed in it, even if it failed.

`transport.dial` calls `connect_tls`. The link and `probe` describe a failure with `tls_failure`. OpenSSL says that a
certificate has expired, but not which one or when, and asyncio drops the failed session that knows. So the session is
kept here.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable
from typing import Any, cast

from mbms_operator.diameter.tls import validity_of
from mbms_operator.diameter.validity import Validity, chain_faults, validities
from mbms_operator.support.text import describe

_DATE_ERRORS = (9, 10)
"""These are OpenSSL's X509_V_ERR_CERT_NOT_YET_VALID and X509_V_ERR_CERT_HAS_EXPIRED."""


class _SessionKeeper:
    """Stand in for an SSLContext, of which asyncio uses only `wrap_bio`, and keep the session that it makes."""

    def __init__(self, context: ssl.SSLContext) -> None:
        self.session: ssl.SSLObject | None = None
        self._context = context

    def wrap_bio(self, *arguments: Any, **options: Any) -> ssl.SSLObject:
        self.session = self._context.wrap_bio(*arguments, **options)
        return self.session


async def connect_tls(
    factory: Callable[[], asyncio.Protocol], sock: socket.socket, context: ssl.SSLContext, server_name: str
) -> None:
    """Make the handshake on a connected socket. Raises an OSError, which `presented_chain` can read."""
    keeper = _SessionKeeper(context)
    loop = asyncio.get_running_loop()
    try:
        await loop.create_connection(factory, sock=sock, ssl=cast(ssl.SSLContext, keeper), server_hostname=server_name)
    except OSError as error:
        # The error must keep its type, by which callers tell failures apart.
        vars(error)["presented_chain"] = _chain(keeper.session, "get_unverified_chain")
        raise


def presented_chain(error: BaseException) -> tuple[Validity, ...]:
    """Return the validity of the certificates that the peer sent before this error. Nothing has verified them."""
    chain: tuple[Validity, ...] = vars(error).get("presented_chain", ())
    return chain


def verified_chain(transport: asyncio.BaseTransport) -> tuple[Validity, ...]:
    """Return the validity of the peer's certificate and of its issuers below our CA. It is empty without TLS."""
    chain = _chain(transport.get_extra_info("ssl_object"), "get_verified_chain")
    return chain[:-1] or chain  # The last certificate comes from ca.crt, and may be the peer's own.


def is_date_error(error: BaseException) -> bool:
    return isinstance(error, ssl.SSLCertVerificationError) and error.verify_code in _DATE_ERRORS


def tls_failure(error: BaseException, context: ssl.SSLContext | None, wall: float) -> str | None:
    """Describe a failed handshake. Return None if the peer said nothing in it, which shows no fault of TLS."""
    chain = presented_chain(error)
    if is_date_error(error):
        faults = chain_faults(chain, "the peer's certificate", "a CA certificate that the peer sent", wall)
        faults += validity_of(context).authority_faults(wall)[:1]
        if faults:
            return ", and ".join(faults)
    if isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError):
        return getattr(error, "verify_message", None) or describe(error)
    return "the peer ended the handshake after it had sent its certificate" if chain else None


def _chain(session: ssl.SSLObject | None, method: str) -> tuple[Validity, ...]:
    # Python 3.13 makes these methods public. The underlying object has had them since 3.10.
    certificates = getattr(cast(Any, session)._sslobj, method)() if session else None
    return validities(ssl.PEM_cert_to_DER_cert(certificate.public_bytes()) for certificate in certificates or ())
