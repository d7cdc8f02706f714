"""The id-token of a kubeconfig's OIDC auth-provider, which is refreshed as kubectl refreshes it.

The official client speaks to the issuer. Its own kubeconfig loader is not used for this, because that does not verify
the issuer's certificate unless it is given a CA, and demands fields that kubectl does not.
"""

import asyncio
import base64
import json
import logging
import math
import ssl
from pathlib import Path
from typing import Any
from urllib.parse import quote_plus

import aiohttp
from kubernetes.aio.config import ConfigException
from kubernetes.aio.config.openid import OpenIDRequestor

from mbms_operator.api.model import Json
from mbms_operator.kube.auth.kubeconfig import ResolvedContext
from mbms_operator.kube.auth.kubeconfig_writer import store_provider_config
from mbms_operator.support.text import describe, printable

log = logging.getLogger(__name__)

_EARLY = 10.0
"""A token counts as expired this many seconds ahead, as in client-go."""
_TIMEOUT = 30.0


class OidcTokenSource:
    def __init__(self, choice: ResolvedContext) -> None:
        self.expires = math.inf
        """When the token that was last asked for must be replaced, by the wall clock."""
        self._choice = choice
        self._refreshed_from: Json | None = None
        self._refreshed: Json = {}

    def forget_expiry(self) -> None:
        """The kubeconfig was read again, and its user may no longer have this provider."""
        self.expires = math.inf

    def id_token(self, stored: Json, wall: float) -> str:
        """Return a token that has not expired. It blocks while the issuer is asked. Raises ValueError and OSError."""
        # A refresh token may be good for one use only, so the new one is kept even if it could not be stored.
        config = stored | self._refreshed if stored == self._refreshed_from else stored
        token = str(config.get("id-token") or "")
        self.expires = -math.inf
        if not token or wall >= _expiry(token) - _EARLY:
            self._refreshed = asyncio.run(_refresh(config))
            self._refreshed_from = stored
            self._store()
            token = self._refreshed["id-token"]
        # With a clock that is far off, a new token would look expired too, and each request would ask for another.
        self.expires = max(_expiry(token) - _EARLY, wall + 1.0)
        return token

    def _store(self) -> None:
        try:
            store_provider_config(self._choice.file_of_user(), self._choice.user, self._refreshed)
        except (OSError, ValueError) as error:
            log.warning("Cannot store the new OIDC tokens, so kubectl may need a new login: %s", describe(error))


class _OidcIssuerClient(OpenIDRequestor):
    """Adds what client-go does: it always verifies the issuer, and knows both ways to identify a client."""

    def __init__(self, config: Json) -> None:
        self._tls = _tls_for_issuer(config)
        self._identity = {
            "client_id": str(config["client-id"]),
            "client_secret": str(config.get("client-secret") or ""),
        }
        client_id, secret = map(quote_plus, self._identity.values())  # RFC 6749 2.3.1
        super().__init__(client_id, secret, config["idp-issuer-url"])  # type: ignore[no-untyped-call]

    def _get_connector(self) -> aiohttp.TCPConnector:
        return aiohttp.TCPConnector(ssl=self._tls)

    async def _post(self, client: aiohttp.ClientSession, url: str, *, data: Json) -> Any:
        try:
            return await super()._post(client, url, data=data)  # type: ignore[no-untyped-call]
        except aiohttp.ClientResponseError:
            # Some issuers take a client's identity only from the form, above all that of one without a secret.
            form = data | {name: value for name, value in self._identity.items() if value}
        async with (
            aiohttp.ClientSession(connector=self._get_connector(), trust_env=True) as session,
            session.post(url, data=form) as response,
        ):
            if not response.ok:
                raise ValueError(f"it answered HTTP {response.status}: {printable(await response.text(), 200)}")
            return await response.json(content_type=None)


async def _refresh(config: Json) -> Json:
    """Return the new `id-token` and `refresh-token`."""
    if missing := [name for name in ("idp-issuer-url", "client-id", "refresh-token") if not config.get(name)]:
        raise ValueError(f"the OIDC id-token is missing or has expired, and there is no {missing[0]}: log in again")
    requestor = _OidcIssuerClient(config)
    failure = f"cannot refresh the OIDC id-token at {config['idp-issuer-url']}"
    try:
        async with asyncio.timeout(_TIMEOUT):
            answer = await requestor.refresh_token(str(config["refresh-token"]))  # type: ignore[no-untyped-call]
    except (aiohttp.ClientError, OSError, ValueError, ConfigException) as error:
        raise ValueError(f"{failure}: {describe(error)}") from None
    except (KeyError, TypeError):
        raise ValueError(f"{failure}: its discovery document names no token_endpoint") from None
    if not isinstance(answer, dict) or not isinstance(answer.get("id_token"), str):
        raise ValueError(f"{failure}: its answer has no id_token")
    refresh_token = answer.get("refresh_token") or config["refresh-token"]
    return {"id-token": answer["id_token"], "refresh-token": str(refresh_token)}


def _expiry(token: str) -> float:
    try:
        _, claims, _ = token.split(".")
        return float(json.loads(base64.urlsafe_b64decode(claims + "==="))["exp"])
    except (ValueError, KeyError, TypeError):
        # Only the API server can judge a token that does not tell its expiry.
        return math.inf


def _tls_for_issuer(config: Json) -> ssl.SSLContext:
    try:
        if data := config.get("idp-certificate-authority-data"):
            authority = base64.b64decode(data)
        elif file := config.get("idp-certificate-authority"):
            authority = Path(file).read_bytes()
        else:
            return ssl.create_default_context()
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        tls.load_verify_locations(cadata=authority.decode("ascii", errors="ignore"))
    except (ssl.SSLError, ValueError):
        raise ValueError("idp-certificate-authority holds no PEM certificate") from None
    tls.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # As in Go, any listed certificate is an anchor.
    return tls
