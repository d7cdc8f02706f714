"""Signing requests to the API server, with credentials and a CA that are read again as they rotate."""

import asyncio
import logging
import math
import os
import ssl
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import aiohttp
from kubernetes.aio.client import ApiClient, Configuration

from mbms_operator import __version__
from mbms_operator.api.model import Json
from mbms_operator.kube.auth.exec_plugin import ExecCredential, run_plugin
from mbms_operator.kube.auth.kubeconfig import ResolvedContext, choose, is_pod, kubeconfig_files, pod_namespace
from mbms_operator.kube.auth.oidc import OidcTokenSource
from mbms_operator.kube.auth.rest_config import RestConfig, access_to, server_of
from mbms_operator.support.logs import log_setback
from mbms_operator.support.text import describe

log = logging.getLogger(__name__)

T = TypeVar("T")
_RELOAD_AFTER, _SHORTEST_PAUSE, _PLUGIN_PAUSE = 60.0, 0.2, 2.0


class AuthenticationError(Exception):
    pass


def in_pod() -> bool:
    return is_pod() and not os.environ.get("KUBECONFIG")


def own_namespace() -> str:
    return (in_pod() and pod_namespace()) or "default"


class Authenticator:
    """It serves any number of event loops, each with a session of its own. Raises LoginError."""

    def __init__(self, kubeconfig: str | None = None, context: str | None = None) -> None:
        self.server = ""
        self.has_moved = False
        """The server cannot be reached, and the kubeconfig now names another, which only a restart would take."""
        self._source = os.pathsep.join(map(str, kubeconfig_files(kubeconfig)))
        self._choice: ResolvedContext = self._explained(partial(choose, kubeconfig, context))
        self._source = self._source if self._choice.files else "the pod's account"
        self._access: RestConfig | AuthenticationError | None = None
        self._tls: ssl.SSLContext | None = None
        self._issued: tuple[Json, ExecCredential, float] | None = None
        self._oidc = OidcTokenSource(self._choice)
        self._names_another_server = False
        self._loaded_at = -math.inf
        self._lock = threading.Lock()

    @property
    def namespace(self) -> str:
        """The one that kubectl would use."""
        in_cluster = pod_namespace()
        return self._choice.namespace or (in_cluster and os.environ.get("POD_NAMESPACE", in_cluster)) or "default"

    async def open_api_client(self) -> ApiClient:
        """Return the official client, set up to sign each request. The caller closes it."""
        options = await self._session_options()
        client = ApiClient(Configuration(host=self.server, connection_pool_maxsize=0, client_session_kwargs=options))
        client.rest_client.ssl_context = _ReloadingTlsContext.of(lambda: self._tls)
        return client

    async def open_session(self, *middlewares: aiohttp.ClientMiddlewareType) -> aiohttp.ClientSession:
        """Return a plain session that signs each request, for kopf, which takes no other client."""
        options = await self._session_options(*middlewares)
        connector = aiohttp.TCPConnector(ssl=_ReloadingTlsContext.of(lambda: self._tls), limit=0)
        return aiohttp.ClientSession(connector=connector, **options)

    async def _session_options(self, *middlewares: aiohttp.ClientMiddlewareType) -> dict[str, Any]:
        if not self._access:
            await asyncio.to_thread(self._load)
        if isinstance(access := self._access, AuthenticationError):
            raise access
        assert access
        return {
            "headers": {"User-Agent": f"mbms-operator/{__version__}", "Accept-Encoding": "identity"},
            "proxy": access.proxy,
            "trust_env": False,  # The proxy is chosen as kubectl chooses it, and .netrc plays no part.
            "middlewares": (*middlewares, partial(self._authorize, asyncio.Lock())),
            "cookie_jar": aiohttp.DummyCookieJar(),
        }

    def _explained(self, step: Callable[[], T]) -> T:
        try:
            return step()
        except (ValueError, OSError) as error:
            cause = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error
        except (TypeError, KeyError, AttributeError) as error:
            cause = f"a field has the wrong form ({describe(error)})"
        raise AuthenticationError(f"cannot log in to Kubernetes with {self._source} (set KUBECONFIG): {cause}")

    def _load(self, pause: float = _SHORTEST_PAUSE, *, refused: bool = False) -> None:
        with self._lock:
            if time.monotonic() < self._loaded_at + pause:
                return
            if refused and self._issued and time.monotonic() > self._issued[2] + _SHORTEST_PAUSE:
                self._issued = None
            try:
                self._access = access = self._explained(self._read)
                self.server, self._tls = access.server, access.tls
            except AuthenticationError as error:
                # Files may be caught halfway through a change. A token that has expired is of no use.
                if isinstance(self._access, RestConfig) and not self._is_spent():
                    log_setback(log, error, "Keeping the old credentials")
                else:
                    self._access = error
            self._loaded_at = time.monotonic()

    def _read(self) -> RestConfig:
        cluster, user = self._choice.read()
        self._names_another_server = self.server not in ("", server_of(cluster))
        if self._names_another_server:
            raise ValueError(f"it now names another server than {self.server}")
        self._oidc.forget_expiry()
        access = access_to(cluster, user, self._issue, lambda config: self._oidc.id_token(config, time.time()))
        self._issued = self._issued if "exec" in user else None
        return access

    def _issue(self, plugin: Json, cluster: Json, authority: bytes) -> ExecCredential:
        if not self._issued or self._issued[0] != plugin or self._is_spent():
            self._issued = plugin, ExecCredential(expires=-math.inf), time.monotonic()
            self._issued = plugin, run_plugin(plugin, cluster, authority), time.monotonic()
        return self._issued[1]

    def _is_spent(self) -> bool:
        plugin_expires = self._issued[1].expires if self._issued else math.inf
        return time.time() >= min(plugin_expires, self._oidc.expires)

    async def _reload(self, turn: asyncio.Lock, pause: float = _SHORTEST_PAUSE, *, refused: bool = False) -> None:
        async with turn:
            if time.monotonic() >= self._loaded_at + pause:
                await asyncio.to_thread(self._load, pause, refused=refused)

    async def _authorize(
        self, turn: asyncio.Lock, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        if isinstance(self._access, AuthenticationError):
            await self._reload(turn, _PLUGIN_PAUSE)
        elif self._is_spent() or time.monotonic() > self._loaded_at + _RELOAD_AFTER:
            await self._reload(turn)
        used = self._access
        try:
            response = await send(self._signed(request))
        except aiohttp.ClientConnectorError:  # Nothing was sent. The CA may have been rotated.
            await self._reload(turn)
            self.has_moved = self._names_another_server
            if self._access == used:
                raise
            return await send(self._signed(request))
        self.has_moved = False
        if response.status == 401:
            response.close()  # A new client certificate needs a new connection.
            await self._reload(turn, refused=self._access is used)
            response = await send(self._signed(request))
        return response

    def _signed(self, request: aiohttp.ClientRequest) -> aiohttp.ClientRequest:
        if not isinstance(access := self._access, RestConfig):
            raise aiohttp.ClientConnectionError(str(access))
        for name, _ in access.headers:
            request.headers.popall(name, None)
        request.headers.extend(access.headers)
        request.server_hostname = access.server_name
        return request


class _ReloadingTlsContext(ssl.SSLContext):
    """A connector keeps one context for life, and a context cannot forget a CA. This one hands on to the newest."""

    _latest: Callable[[], Any]

    @classmethod
    def of(cls, latest: Callable[[], ssl.SSLContext | None]) -> "_ReloadingTlsContext":
        context = cls(ssl.PROTOCOL_TLS_CLIENT)
        context._latest = latest
        return context

    def wrap_bio(self, *arguments: Any, **options: Any) -> ssl.SSLObject:
        wrapped: ssl.SSLObject = self._latest().wrap_bio(*arguments, **options)
        return wrapped
