"""Build the TLS contexts for the API server and for an OIDC issuer.

`rest_config` and `oidc` ask for these contexts, and the `Authenticator` wraps the API server's so that it can rotate.
Where Python and Go trust different certificates by default, a kubeconfig's CA is treated as Go treats it.
"""

import functools
import ssl
from collections.abc import Callable
from typing import Any

from mbms_operator.support.pem import load_pair


def context_trusting(ca_bundle: bytes | None) -> ssl.SSLContext:
    """Return a client context that trusts only the PEM certificates in the bundle, or nobody yet if it is None.

    Raises ssl.SSLError or ValueError if the bundle holds no certificate.
    """
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # As in Go, any listed certificate is a trust anchor.
    if ca_bundle is not None:
        context.load_verify_locations(cadata=ca_bundle.decode("ascii", errors="ignore"))
    return context


def api_server_context(ca_bundle: bytes, certificate: bytes, key: bytes, *, insecure: bool) -> ssl.SSLContext:
    """Return the context for the API server, which is the same object while the CA and the key pair stay the same.

    Without a bundle the system's CAs are trusted. That context is built anew each time, because the system's CAs may
    change while the arguments do not. Raises ValueError.
    """
    if ca_bundle:
        return _cached_api_server_context(ca_bundle, certificate, key, insecure)
    return _new_api_server_context(ca_bundle, certificate, key, insecure)


def _new_api_server_context(ca_bundle: bytes, certificate: bytes, key: bytes, insecure: bool) -> ssl.SSLContext:
    try:
        context = context_trusting(ca_bundle or None)
    except ssl.SSLError:
        raise ValueError("certificate-authority holds no PEM certificate") from None
    context.hostname_checks_common_name = False  # As in Go, a common name does not count as a host name.
    if insecure:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    elif not ca_bundle:
        context.load_default_certs()
    if certificate:
        try:
            load_pair(context, certificate, key)
        except ssl.SSLError:
            raise ValueError("client-certificate and client-key are no matching pair in PEM") from None
    return context


_cached_api_server_context = functools.lru_cache(maxsize=1)(_new_api_server_context)


class ReloadingTlsContext(ssl.SSLContext):
    """Hand each new connection to the latest TLS context, so that a CA or a client certificate can rotate.

    An aiohttp connector keeps one context for life, and a context cannot forget a CA.
    """

    _latest: Callable[[], Any]

    @classmethod
    def of(cls, latest: Callable[[], ssl.SSLContext | None]) -> "ReloadingTlsContext":
        """Return a context that calls `latest` for each connection."""
        context = cls(ssl.PROTOCOL_TLS_CLIENT)
        context._latest = latest
        return context

    def wrap_bio(self, *arguments: Any, **options: Any) -> ssl.SSLObject:
        wrapped: ssl.SSLObject = self._latest().wrap_bio(*arguments, **options)
        return wrapped
