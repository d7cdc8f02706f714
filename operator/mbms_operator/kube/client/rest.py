"""JSON calls to the API server, carried by the official client's `ApiClient`.

Its typed APIs and models are left out, because they would double the cost of a write and add 24 MiB.
"""

import contextlib
import math
from collections.abc import AsyncIterator, Mapping
from email.utils import parsedate_to_datetime
from typing import Protocol

import aiohttp
from kubernetes.aio.client import ApiClient
from pydantic_core import from_json
from yarl import URL

from mbms_operator.api.kinds import LEASE, Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.kube.auth.authenticator import Authenticator
from mbms_operator.kube.client.retry_after import RetryAfterLimiter, locate
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support import clock
from mbms_operator.support.text import describe, printable

TIMEOUT = 10.0
_LIST_TIMEOUT = 60.0
_WATCH_SECONDS = 30
_WATCH_GRACE = 5
_PAGE, _LARGEST_PAGE = 500, 4 << 20
"""In objects and in bytes. Tenants decide how large an object is."""
_METADATA_ONLY = "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1"


class ApiCaller(Protocol):
    async def call(self, method: str, path: str, body: Json | None = None, *, timeout: float = TIMEOUT) -> Json:
        """PATCH is a merge patch. Raises ApiError."""

    def pages(self, path: str, *, metadata_only: bool = False) -> AsyncIterator[Json]:
        """A consistent list, in pages."""


class _ResponseTooLargeError(Exception):
    pass


class RestClient:
    def __init__(self, transport: ApiClient, login: Authenticator) -> None:
        self.login = login
        self._transport = transport
        self._server = login.server
        self._holds = RetryAfterLimiter()

    async def call(self, method: str, path: str, body: Json | None = None, *, timeout: float = TIMEOUT) -> Json:
        content_type = "application/merge-patch+json" if method == "PATCH" else "application/json"
        return _parsed(await self._request(method, path, body, {"Content-Type": content_type}, None, timeout), path)

    async def apply(self, path: str, body: Json, field_manager: str = "mbms") -> Json:
        """Server-side apply."""
        headers = {"Content-Type": "application/apply-patch+yaml"}
        query = {"fieldManager": field_manager, "force": "true"}
        return _parsed(await self._request("PATCH", path, body, headers, query, TIMEOUT), path)

    async def pages(self, path: str, *, metadata_only: bool = False) -> AsyncIterator[Json]:
        headers, limit = {"Accept": _METADATA_ONLY if metadata_only else "application/json"}, _PAGE
        query: dict[str, str] = {}
        while True:
            query["limit"] = str(limit)
            try:
                content = await self._request("GET", path, None, headers, query, _LIST_TIMEOUT, bounded=limit > 1)
            except _ResponseTooLargeError:
                limit = max(limit // 16, 1)
                continue
            limit = max(min(limit * _LARGEST_PAGE // (2 * len(content) + 1), 4 * limit, _PAGE), 1)
            page = _parsed(content, path)
            page["items"] = page.get("items") or []
            yield page
            if not (token := page["metadata"].get("continue")):
                return
            query["continue"] = token

    async def items(self, path: str) -> list[Json]:
        return [item async for page in self.pages(path) for item in page["items"]]

    async def server_time(self) -> float:
        """The API server's clock, to the second, or ours if it does not tell."""
        with contextlib.suppress(aiohttp.ClientError, OSError, KeyError, ValueError):
            async with await self._send("GET", "/version", TIMEOUT) as response:
                return parsedate_to_datetime(response.headers["Date"]).timestamp()
        return clock.wall()

    @contextlib.asynccontextmanager
    async def watch(self, kind: Kind, key: ObjectKey, since: str | None) -> AsyncIterator[AsyncIterator[Json | None]]:
        """Watch one object for a while. The stream gives its body after each change, and None for its deletion.

        Without `since`, the stream begins with the object as it is, and says nothing if there is none.
        Raises ApiError, with the status 410 if the API server no longer knows what came after `since`.
        """
        path = kind.collection(key.namespace)
        query = {"watch": "true", "fieldSelector": f"metadata.name={key.name}", "timeoutSeconds": str(_WATCH_SECONDS)}
        if since:
            query["resourceVersion"] = since
        await self._holds.wait(path, clock.now() + TIMEOUT)
        try:
            async with await self._send("GET", path, _WATCH_SECONDS + _WATCH_GRACE, query=query) as response:
                if not response.ok:
                    self._holds.note(path, response)
                    raise ApiError(f"cannot watch {kind.plural}: HTTP {response.status}", response.status)
                yield (_watched_body(line) async for line in response.content if line.strip())
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise ApiError(f"the watch broke: {_cause(error)}") from None

    async def _send(
        self,
        method: str,
        path: str,
        timeout: float,
        *,
        query: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        body: Json | None = None,
    ) -> aiohttp.ClientResponse:
        """The time-out also covers the reading of the response, which the caller must release."""
        url = URL(self._server + path, encoded=True)
        answer = await self._transport.call_api(
            method,
            url.extend_query(query) if query else url,
            dict(headers or {}),
            body,
            _request_timeout=aiohttp.ClientTimeout(total=timeout, ceil_threshold=math.inf),
        )
        response: aiohttp.ClientResponse = answer.response
        return response

    async def _request(
        self,
        method: str,
        path: str,
        body: Json | None,
        headers: Mapping[str, str],
        query: Mapping[str, str] | None,
        timeout: float,
        *,
        bounded: bool = False,
    ) -> bytes:
        give_up = clock.now() + timeout
        # A Lease request waits only for a Retry-After that it got itself, so that no other call can cost the Lease.
        holds = RetryAfterLimiter() if locate(path).plural == LEASE.plural else self._holds
        while True:
            await holds.wait(path, give_up)
            try:
                async with await self._send(method, path, timeout, query=query, headers=headers, body=body) as response:
                    content = await (_read_page(response) if bounded else response.read())
            except TimeoutError:
                raise ApiError(f"the API server did not answer within {timeout:g}s") from None
            except (aiohttp.ClientError, OSError) as error:
                raise ApiError(f"cannot reach the API server: {_cause(error)}") from None
            if response.status < 300:
                return content
            if not holds.note(path, response):
                raise _error(response.status, _object_in(content) or {}, path)


def _error(http_status: int, answer: Json, path: str) -> ApiError:
    message = printable(answer.get("message") or f"HTTP {http_status} from {path}", 600)
    details = answer.get("details")
    named = (details.get("kind"), details.get("name")) if isinstance(details, dict) else None
    # An API server that does not serve the kind yet sends a Status too, but one that names no object.
    return ApiError(message, http_status, names_object=answer.get("kind") == "Status" and named == locate(path))


def _watched_body(line: bytes) -> Json | None:
    event = _object_in(line) or {}
    if not isinstance(body := event.get("object"), dict):
        raise ApiError("the watch sent something that is no event")
    if event.get("type") == "ERROR":
        raise ApiError(f"the watch failed: {printable(body.get('message'))}", body.get("code"))
    return None if event.get("type") == "DELETED" else body


async def _read_page(response: aiohttp.ClientResponse) -> bytes:
    content = bytearray()
    async for chunk in response.content.iter_any():
        content += chunk
        if len(content) > _LARGEST_PAGE:
            raise _ResponseTooLargeError
    return bytes(content)


def _object_in(content: bytes) -> Json | None:
    with contextlib.suppress(ValueError):
        if isinstance(answer := from_json(content, cache_strings="keys"), dict):
            return answer
    return None


def _parsed(content: bytes, path: str) -> Json:
    if (answer := _object_in(content)) is None:
        raise ApiError(f"the answer from {path} is no JSON object")
    return answer


def _cause(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientHttpProxyError):  # Its own text has the proxy's URL, with any password.
        return f"the proxy answered HTTP {error.status}"
    return describe(error)


@contextlib.asynccontextmanager
async def connect(kubeconfig: str | None = None, context: str | None = None) -> AsyncIterator[RestClient]:
    """Raises LoginError."""
    async with client_for(Authenticator(kubeconfig, context)) as client:
        yield client


@contextlib.asynccontextmanager
async def client_for(login: Authenticator) -> AsyncIterator[RestClient]:
    """Raises LoginError."""
    transport = await login.open_api_client()
    try:
        yield RestClient(transport, login)
    finally:
        await transport.close()  # type: ignore[no-untyped-call]


async def find(api: ApiCaller, path: str, *, timeout: float = TIMEOUT) -> Json | None:
    """Read one object. The result is None only if the API server itself says that the object does not exist."""
    try:
        return await api.call("GET", path, timeout=timeout)
    except ApiError as error:
        if error.is_not_found:
            return None
        raise
