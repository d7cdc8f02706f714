"""Credentials for the API server, from the pod or a kubeconfig, read again as they rotate."""

import asyncio
import logging
import os
import ssl
from pathlib import Path
from typing import Any

import aiohttp
from kubernetes.aio import config
from kubernetes.aio.client import Configuration

from mbms_operator import __version__
from mbms_operator.support import clock
from mbms_operator.support.text import describe

log = logging.getLogger(__name__)

_POD_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")
_RELOAD_AFTER = 60.0


class LoginError(Exception):
    pass


def in_pod(kubeconfig: str | None = None) -> bool:
    return not kubeconfig and not os.environ.get("KUBECONFIG") and "KUBERNETES_SERVICE_HOST" in os.environ


def own_namespace() -> str:
    return _POD_NAMESPACE.read_text().strip() if in_pod() and _POD_NAMESPACE.exists() else "default"


def current_namespace(kubeconfig: str | None, context: str | None) -> str:
    """The namespace that kubectl would use."""
    if in_pod(kubeconfig):
        return own_namespace()
    contexts, current = config.list_kube_config_contexts(_kubeconfig_path(kubeconfig))
    chosen = next((it for it in contexts if it["name"] == context), current)
    return str(chosen["context"].get("namespace") or "default")


def _kubeconfig_path(kubeconfig: str | None) -> str:
    return kubeconfig or os.environ.get("KUBECONFIG") or str(Path("~/.kube/config").expanduser())


class Login:
    """Belongs to one event loop."""

    def __init__(self, kubeconfig: str | None = None, context: str | None = None) -> None:
        self.server = ""
        self._kubeconfig = kubeconfig
        self._context = context
        self._settings: Any = None
        self._tls: ssl.SSLContext | None = None
        self._loaded_at = 0.0
        self._lock = asyncio.Lock()

    async def open_session(self, *middlewares: aiohttp.ClientMiddlewareType) -> aiohttp.ClientSession:
        await self._load()
        assert self._tls
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=self._tls, limit=0),
            headers={"User-Agent": f"mbms-operator/{__version__}", "Accept-Encoding": "identity"},
            proxy=self._settings.proxy,
            middlewares=(*middlewares, self._authorize),
            cookie_jar=aiohttp.DummyCookieJar(),
        )

    async def _load(self) -> None:
        settings = Configuration()
        try:
            if in_pod(self._kubeconfig):
                config.load_incluster_config(settings, try_refresh_token=False)
            else:
                path = _kubeconfig_path(self._kubeconfig)
                await config.load_kube_config(path, self._context, settings, persist_config=False)
            self._tls = self._tls or ssl.create_default_context(cafile=settings.ssl_ca_cert)
            if settings.cert_file:
                self._tls.load_cert_chain(settings.cert_file, settings.key_file)
        except Exception as error:  # The loader raises whatever YAML, files or a plugin gave it.
            source = "the pod's account" if in_pod(self._kubeconfig) else _kubeconfig_path(self._kubeconfig)
            cause = "it is not valid YAML" if "yaml" in type(error).__module__ else describe(error)
            raise LoginError(f"cannot log in to Kubernetes with {source} (set KUBECONFIG): {cause}") from None
        # Older clusters' certificates lack extensions that Python 3.13 began to demand.
        self._tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if not settings.verify_ssl:
            self._tls.check_hostname, self._tls.verify_mode = False, ssl.CERT_NONE
        self._settings, self._loaded_at = settings, clock.now()
        self.server = self.server or settings.host.rstrip("/")

    async def _reload_if_older(self, seconds: float) -> None:
        async with self._lock:
            if clock.now() - self._loaded_at >= seconds:
                try:
                    await self._load()
                except LoginError as error:
                    self._loaded_at = clock.now()
                    log.warning("Keeping the old credentials: %s", error)

    async def _authorize(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        if clock.now() - self._loaded_at > _RELOAD_AFTER:
            await self._reload_if_older(_RELOAD_AFTER)
        response = await send(self._signed(request))
        if response.status == 401:
            response.release()
            await self._reload_if_older(0.2)
            response = await send(self._signed(request))
        return response

    def _signed(self, request: aiohttp.ClientRequest) -> aiohttp.ClientRequest:
        if token := self._settings.api_key.get("BearerToken"):
            request.headers["Authorization"] = token.strip()
        request.server_hostname = self._settings.tls_server_name
        return request
