"""Sign requests to the API server, with credentials and a CA that are read again as they rotate.

`RestClient` and `KopfWatcher` get their HTTP sessions here. The signing is an aiohttp middleware, so the official
client and kopf share one set of credentials, and neither has to know when those change.
"""

import asyncio
import logging
import math
import os
import ssl
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import aiohttp
from kubernetes.aio.client import ApiClient, Configuration

from mbms_operator import __version__
from mbms_operator.api.model import Json
from mbms_operator.kube.auth.exec_plugin import ExecCredential, run_plugin
from mbms_operator.kube.auth.kubeconfig import (
    ResolvedContext,
    is_pod,
    kubeconfig_files,
    pod_namespace,
    resolve_context,
)
from mbms_operator.kube.auth.oidc import OidcTokenSource
from mbms_operator.kube.auth.rest_config import RestConfig, build_rest_config, server_of
from mbms_operator.kube.auth.tls import ReloadingTlsContext
from mbms_operator.support.logs import log_setback
from mbms_operator.support.text import describe

log = logging.getLogger(__name__)

T = TypeVar("T")

_MAX_CONFIG_AGE_SECONDS = 60.0
"""A request reads the configuration again if it is older than this, and so takes up a rotated token."""
_MIN_RELOAD_INTERVAL_SECONDS = 0.2
"""Requests that fail together cause only one reload."""
_RETRY_AFTER_FAILURE_SECONDS = 2.0
"""While there are no credentials, a plugin that fails is run only this often."""


class AuthenticationError(Exception):
    """No usable server or credentials were found. The message is meant for the user."""


def in_pod() -> bool:
    """Return whether this process runs in a pod, and KUBECONFIG does not point it to another cluster."""
    return is_pod() and not os.environ.get("KUBECONFIG")


def own_namespace() -> str:
    """Return the default for the namespace in which the operator keeps its Leases and reads Secrets."""
    namespace = pod_namespace() if in_pod() else None
    return namespace or "default"


class _PluginRun(NamedTuple):
    """This records the last run of an exec plugin."""

    plugin: Json
    credential: ExecCredential
    at: float
    """The credential was stored at this time on the monotonic clock."""


class Authenticator:
    """Keep the credentials of one kubeconfig context or of the pod's account, and open sessions that use them.

    One instance serves any number of event loops, each with a session of its own, because kopf runs in another thread.
    The constructor and the methods that open a session raise AuthenticationError.
    """

    def __init__(self, kubeconfig: str | None = None, context: str | None = None) -> None:
        self.server = ""
        """The API server's URL is known once a session has been opened, and never changes afterwards."""
        self.has_moved = False
        """This is true while the server is unreachable and the kubeconfig names another. Only a restart would help."""
        self._source = os.pathsep.join(map(str, kubeconfig_files(kubeconfig)))
        """Error messages name this as the source of the credentials."""
        self._context: ResolvedContext = self._explain_errors(partial(resolve_context, kubeconfig, context))
        if not self._context.files:
            self._source = "the pod's account"
        self._config: RestConfig | AuthenticationError | None = None
        """This is the configuration in use, or the reason why there is none. It is None before the first load."""
        self._tls: ssl.SSLContext | None = None
        self._plugin_run: _PluginRun | None = None
        self._oidc = OidcTokenSource(self._context)
        self._names_another_server = False
        self._loaded_at = -math.inf
        self._load_lock = threading.Lock()

    @property
    def namespace(self) -> str:
        """Return the namespace that kubectl would use by default."""
        in_cluster = pod_namespace()
        if in_cluster:
            in_cluster = os.environ.get("POD_NAMESPACE", in_cluster)
        return self._context.namespace or in_cluster or "default"

    async def open_api_client(self) -> ApiClient:
        """Return the official client, set up to sign each request. The caller closes it."""
        options = await self._session_options()
        client = ApiClient(Configuration(host=self.server, connection_pool_maxsize=0, client_session_kwargs=options))
        client.rest_client.ssl_context = ReloadingTlsContext.of(lambda: self._tls)
        return client

    async def open_session(self, *middlewares: aiohttp.ClientMiddlewareType) -> aiohttp.ClientSession:
        """Return a plain session that signs each request, for kopf, which takes no other client."""
        options = await self._session_options(*middlewares)
        connector = aiohttp.TCPConnector(ssl=ReloadingTlsContext.of(lambda: self._tls), limit=0)
        return aiohttp.ClientSession(connector=connector, **options)

    def exec_credential(self, plugin: Json, cluster: Json, ca_bundle: bytes) -> ExecCredential:
        """Return the plugin's last credential, or run the plugin if that has expired or the `exec` entry has changed.

        This is part of `CredentialProvider`, and is called only during a load.
        """
        if not self._plugin_run or self._plugin_run.plugin != plugin or self._has_expired():
            # If the plugin fails, this expired credential stays, so that no request goes out with the earlier one.
            self._plugin_run = _PluginRun(plugin, ExecCredential(expires=-math.inf), time.monotonic())
            credential = run_plugin(plugin, cluster, ca_bundle)
            self._plugin_run = _PluginRun(plugin, credential, time.monotonic())
        return self._plugin_run.credential

    def oidc_id_token(self, provider_config: Json) -> str:
        """Return a valid id-token. This is part of `CredentialProvider`, and is called only during a load."""
        return self._oidc.id_token(provider_config, time.time())

    async def _session_options(self, *middlewares: aiohttp.ClientMiddlewareType) -> dict[str, Any]:
        if not self._config:
            await asyncio.to_thread(self._load)
        config = self._config
        if isinstance(config, AuthenticationError):
            raise config
        assert config
        reload_lock = asyncio.Lock()  # Each session needs its own, because such a lock belongs to one event loop.
        return {
            "headers": {"User-Agent": f"mbms-operator/{__version__}", "Accept-Encoding": "identity"},
            "proxy": config.proxy,
            "trust_env": False,  # The proxy is chosen as kubectl chooses it, and .netrc plays no part.
            "middlewares": (*middlewares, partial(self._send_signed, reload_lock)),
            "cookie_jar": aiohttp.DummyCookieJar(),
        }

    def _explain_errors(self, step: Callable[[], T]) -> T:
        """Run a step that reads the kubeconfig, and turn its failure into an AuthenticationError."""
        try:
            return step()
        except (ValueError, OSError) as error:
            cause = str(error)
            if isinstance(error, OSError) and error.filename:
                cause = f"{error.filename}: {error.strerror}"
        except (TypeError, KeyError, AttributeError) as error:
            cause = f"a field has the wrong form ({describe(error)})"
        raise AuthenticationError(f"cannot log in to Kubernetes with {self._source} (set KUBECONFIG): {cause}")

    def _load(self, min_interval: float = _MIN_RELOAD_INTERVAL_SECONDS, *, was_refused: bool = False) -> None:
        """Read the configuration, unless it was read within `min_interval` seconds. The call blocks.

        `was_refused` says that the API server answered 401 to the current credentials, so that a plugin runs again.
        """
        with self._load_lock:
            if time.monotonic() < self._loaded_at + min_interval:
                return
            run = self._plugin_run
            if was_refused and run and time.monotonic() > run.at + _MIN_RELOAD_INTERVAL_SECONDS:
                self._plugin_run = None
            try:
                config = self._explain_errors(self._read_config)
            except AuthenticationError as error:
                # A file may be caught halfway through a change, so the old credentials stay until they expire.
                if isinstance(self._config, RestConfig) and not self._has_expired():
                    log_setback(log, error, "Keeping the old credentials")
                else:
                    self._config = error
            else:
                self._config = config
                self.server = config.server
                self._tls = config.tls
            self._loaded_at = time.monotonic()

    def _read_config(self) -> RestConfig:
        cluster, user = self._context.read()
        self._names_another_server = self.server not in ("", server_of(cluster))
        if self._names_another_server:
            raise ValueError(f"it now names another server than {self.server}")
        self._oidc.forget_expiry()
        config = build_rest_config(cluster, user, self)
        if "exec" not in user:
            self._plugin_run = None
        return config

    def _has_expired(self) -> bool:
        """Return whether the credential of a plugin or of an OIDC provider has expired. Others tell no expiry."""
        plugin_expires = self._plugin_run.credential.expires if self._plugin_run else math.inf
        return time.time() >= min(plugin_expires, self._oidc.expires)

    async def _reload(
        self, lock: asyncio.Lock, min_interval: float = _MIN_RELOAD_INTERVAL_SECONDS, *, was_refused: bool = False
    ) -> None:
        """Run `_load` in a thread. A session's other requests wait for `lock`, so that they take no thread each."""
        async with lock:
            if time.monotonic() >= self._loaded_at + min_interval:
                await asyncio.to_thread(self._load, min_interval, was_refused=was_refused)

    async def _send_signed(
        self, reload_lock: asyncio.Lock, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        """Sign and send a request. After a 401 or a failure to connect, reload the configuration and try once more."""
        if isinstance(self._config, AuthenticationError):
            await self._reload(reload_lock, _RETRY_AFTER_FAILURE_SECONDS)
        elif self._has_expired() or time.monotonic() > self._loaded_at + _MAX_CONFIG_AGE_SECONDS:
            await self._reload(reload_lock)
        used_config = self._config
        try:
            response = await send(self._sign(request))
        except aiohttp.ClientConnectorError:  # Nothing was sent, so a repeat is safe. The CA may have been rotated.
            await self._reload(reload_lock)
            self.has_moved = self._names_another_server
            if self._config == used_config:
                raise
            return await send(self._sign(request))
        self.has_moved = False
        if response.status == 401:
            response.close()  # A new client certificate needs a new connection.
            await self._reload(reload_lock, was_refused=self._config is used_config)
            response = await send(self._sign(request))
        return response

    def _sign(self, request: aiohttp.ClientRequest) -> aiohttp.ClientRequest:
        """Put the current credentials on the request, in place of those of an earlier attempt, and return it."""
        config = self._config
        if not isinstance(config, RestConfig):
            raise aiohttp.ClientConnectionError(str(config))
        for name, _ in config.headers:
            request.headers.popall(name, None)
        request.headers.extend(config.headers)
        request.server_hostname = config.server_name
        return request
