"""Provide the id-token of a kubeconfig's OIDC auth-provider, and refresh it as kubectl does.

The `Authenticator` asks for the token whenever it reads the kubeconfig. The official client speaks to the issuer.
That client's own kubeconfig loader is not used, because the loader does not verify the issuer's certificate unless it
is given a CA, and demands fields that kubectl does not.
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
from mbms_operator.kube.auth.tls import context_trusting
from mbms_operator.support.text import describe, printable

log = logging.getLogger(__name__)

_EXPIRY_MARGIN_SECONDS = 10.0
"""A token counts as expired this long before its expiry, as in client-go."""
_MIN_TOKEN_SECONDS = 1.0
"""A token is used for at least this long. With a clock that is far off, even a new token looks expired, and each
request would otherwise ask the issuer for another."""
_REFRESH_TIMEOUT_SECONDS = 30.0
_MAX_QUOTED_CHARACTERS = 200


class OidcTokenSource:
    """Return the id-token of one kubeconfig user, and refresh and store the tokens when it has expired.

    A refresh token may be good for one use only, so the new tokens are also kept in memory, in case the kubeconfig
    cannot be written.
    """

    def __init__(self, context: ResolvedContext) -> None:
        self.expires = math.inf
        """The token that was last asked for must be replaced at this Unix time."""
        self._context = context
        self._refreshed_from: Json | None = None
        """The kubeconfig held this provider config when the tokens were last refreshed."""
        self._refreshed_tokens: Json = {}

    def forget_expiry(self) -> None:
        """Forget the expiry, because the kubeconfig was read again and its user may have lost this provider."""
        self.expires = math.inf

    def id_token(self, stored_config: Json, wall: float) -> str:
        """Return a token that has not expired. The call blocks while it refreshes. Raises ValueError and OSError."""
        config = stored_config
        if stored_config == self._refreshed_from:  # The kubeconfig lacks the tokens of the last refresh.
            config = stored_config | self._refreshed_tokens
        token = str(config.get("id-token") or "")
        self.expires = -math.inf  # If the refresh fails, the old token must count as expired.
        if not token or wall >= _expiry(token) - _EXPIRY_MARGIN_SECONDS:
            self._refreshed_tokens = asyncio.run(_refresh(config))
            self._refreshed_from = stored_config
            self._store_tokens()
            token = self._refreshed_tokens["id-token"]
        self.expires = max(_expiry(token) - _EXPIRY_MARGIN_SECONDS, wall + _MIN_TOKEN_SECONDS)
        return token

    def _store_tokens(self) -> None:
        try:
            store_provider_config(self._context.file_of_user(), self._context.user, self._refreshed_tokens)
        except (OSError, ValueError) as error:
            log.warning("Cannot store the new OIDC tokens, so kubectl may need a new login: %s", describe(error))


class _OidcIssuerClient(OpenIDRequestor):
    """Extend the official client's requestor with what client-go does.

    The issuer's certificate is always verified, and the client identifies itself in the form if the issuer refuses
    basic authentication.
    """

    def __init__(self, config: Json) -> None:
        self._tls = _issuer_tls_context(config)
        self._identity = {
            "client_id": str(config["client-id"]),
            "client_secret": str(config.get("client-secret") or ""),
        }
        client_id, secret = map(quote_plus, self._identity.values())  # RFC 6749 2.3.1 requires this encoding.
        super().__init__(client_id, secret, config["idp-issuer-url"])  # type: ignore[no-untyped-call]

    def _get_connector(self) -> aiohttp.TCPConnector:
        return aiohttp.TCPConnector(ssl=self._tls)

    async def _post(self, client: aiohttp.ClientSession, url: str, *, data: Json) -> Any:
        try:
            return await super()._post(client, url, data=data)  # type: ignore[no-untyped-call]
        except aiohttp.ClientResponseError:
            # Some issuers take a client's identity only from the form, above all when the client has no secret.
            form = data | {name: value for name, value in self._identity.items() if value}
        async with (
            aiohttp.ClientSession(connector=self._get_connector(), trust_env=True) as session,
            session.post(url, data=form) as response,
        ):
            if not response.ok:
                text = printable(await response.text(), _MAX_QUOTED_CHARACTERS)
                raise ValueError(f"it answered HTTP {response.status}: {text}")
            return await response.json(content_type=None)


async def _refresh(config: Json) -> Json:
    """Ask the issuer for a new `id-token` and `refresh-token`, and return both. Raises ValueError and OSError."""
    for name in ("idp-issuer-url", "client-id", "refresh-token"):
        if not config.get(name):
            raise ValueError(f"the OIDC id-token is missing or has expired, and there is no {name}: log in again")
    issuer = _OidcIssuerClient(config)
    failure = f"cannot refresh the OIDC id-token at {config['idp-issuer-url']}"
    try:
        async with asyncio.timeout(_REFRESH_TIMEOUT_SECONDS):
            answer = await issuer.refresh_token(str(config["refresh-token"]))  # type: ignore[no-untyped-call]
    except (aiohttp.ClientError, OSError, ValueError, ConfigException) as error:
        raise ValueError(f"{failure}: {describe(error)}") from None
    except (KeyError, TypeError):
        raise ValueError(f"{failure}: its discovery document names no token_endpoint") from None
    if not isinstance(answer, dict) or not isinstance(answer.get("id_token"), str):
        raise ValueError(f"{failure}: its answer has no id_token")
    refresh_token = answer.get("refresh_token") or config["refresh-token"]
    return {"id-token": answer["id_token"], "refresh-token": str(refresh_token)}


def _expiry(token: str) -> float:
    """Return the Unix time in a JWT's `exp` claim."""
    try:
        _, claims, _ = token.split(".")
        return float(json.loads(base64.urlsafe_b64decode(claims + "==="))["exp"])
    except (ValueError, KeyError, TypeError):
        # Only the API server can judge a token that does not tell its expiry.
        return math.inf


def _issuer_tls_context(config: Json) -> ssl.SSLContext:
    """Return a context that trusts the provider's own CA, or the system's CAs if the provider names none."""
    try:
        if data := config.get("idp-certificate-authority-data"):
            return context_trusting(base64.b64decode(data))
        if file := config.get("idp-certificate-authority"):
            return context_trusting(Path(file).read_bytes())
        return ssl.create_default_context()
    except (ssl.SSLError, ValueError):
        raise ValueError("idp-certificate-authority holds no PEM certificate") from None
