"""Make JSON calls to the API server, carried by the official client's `ApiClient`.

The operator, the sidecars and the commands make all their requests here. Only kopf's watches take another way.
The official client's typed APIs and models are left out, because they would double the cost of a write and add 24 MiB.
"""

import contextlib
import math
from collections.abc import AsyncIterator, Mapping
from email.utils import parsedate_to_datetime
from typing import NamedTuple, Protocol

import aiohttp
from kubernetes.aio.client import ApiClient
from pydantic_core import from_json
from yarl import URL

from mbms_operator.api.kinds import LEASE, Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.kube.auth.authenticator import Authenticator
from mbms_operator.kube.client.errors import describe_transport_error, error_from_response
from mbms_operator.kube.client.resource_path import parse_path
from mbms_operator.kube.client.retry_after import RetryAfterLimiter
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support import clock
from mbms_operator.support.text import printable

TIMEOUT = 10.0
"""A call fails after this many seconds, unless the caller sets another time-out."""
_LIST_TIMEOUT_SECONDS = 60.0
_WATCH_SECONDS = 4
"""The API server is asked to end each watch after this long. HTTP/1.1 has no other way to test a quiet connection."""
WATCH_SILENCE = 5.0
"""A watch that brings nothing for this many seconds, not even a bookmark or its end, counts as broken."""
_LONGEST_WATCH = 60.0
_MAX_PAGE_OBJECTS = 500
_LARGEST_PAGE = 4 << 20
"""A page of several objects may have this many bytes. Counting objects is not enough, as tenants decide their size."""
_PAGE_SHRINK_FACTOR = 16
_PAGE_GROWTH_FACTOR = 4
_METADATA_ONLY = "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1"


class ApiCaller(Protocol):
    """This is the part of `RestClient` that the operator uses, and that the simulation replaces."""

    async def call(self, method: str, path: str, body: Json | None = None, *, timeout: float = TIMEOUT) -> Json:
        """Make one request and return its answer. A PATCH is a merge patch. Raises ApiError."""

    def pages(self, path: str, *, metadata_only: bool = False) -> AsyncIterator[Json]:
        """Yield the pages of one consistent list. Raises ApiError."""


class WatchEvent(NamedTuple):
    """This is a change of a watched object, or a bookmark, which only says from where the next watch can go on."""

    version: str | None
    is_bookmark: bool
    body: Json | None
    """The body is None if the object was deleted."""


class _ResponseTooLargeError(Exception):
    """A page has grown beyond `_LARGEST_PAGE`, and must be asked for again with fewer objects."""


class RestClient:
    """Send requests with a time-out, obey Retry-After, and raise each failure as an ApiError. See `connect`."""

    def __init__(self, transport: ApiClient, authenticator: Authenticator) -> None:
        self.login = authenticator
        self._transport = transport
        self._server = authenticator.server
        self._limiter = RetryAfterLimiter()

    async def call(self, method: str, path: str, body: Json | None = None, *, timeout: float = TIMEOUT) -> Json:
        """Make one request and return its answer. A PATCH is a merge patch."""
        content_type = "application/merge-patch+json" if method == "PATCH" else "application/json"
        content = await self._request(method, path, body, {"Content-Type": content_type}, None, timeout)
        return _parse_answer(content, path)

    async def read(self, path: str, *, timeout: float = TIMEOUT) -> bytes:
        """Return an answer that is no JSON object, such as a pod's log."""
        return await self._request("GET", path, None, {"Accept": "*/*"}, None, timeout)

    async def apply(self, path: str, body: Json, field_manager: str = "mbms") -> Json:
        """Apply an object on the server's side, and take over any field that another manager has set."""
        headers = {"Content-Type": "application/apply-patch+yaml"}
        query = {"fieldManager": field_manager, "force": "true"}
        content = await self._request("PATCH", path, body, headers, query, TIMEOUT)
        return _parse_answer(content, path)

    async def pages(self, path: str, *, metadata_only: bool = False) -> AsyncIterator[Json]:
        """Yield the pages of one consistent list. The number of objects in a page adapts to their size."""
        headers = {"Accept": _METADATA_ONLY if metadata_only else "application/json"}
        limit = _MAX_PAGE_OBJECTS
        query: dict[str, str] = {}
        while True:
            query["limit"] = str(limit)
            try:
                content = await self._request(
                    "GET", path, None, headers, query, _LIST_TIMEOUT_SECONDS, limit_size=limit > 1
                )
            except _ResponseTooLargeError:
                limit = max(limit // _PAGE_SHRINK_FACTOR, 1)
                continue
            limit = _next_page_limit(limit, len(content))
            page = _parse_answer(content, path)
            page["items"] = page.get("items") or []
            yield page
            token = page["metadata"].get("continue")
            if not token:
                return
            query["continue"] = token

    async def items(self, path: str) -> list[Json]:
        """Return all objects of a list."""
        return [item async for page in self.pages(path) for item in page["items"]]

    async def server_time(self) -> float:
        """Return the API server's Unix time to the second, or our own if the server does not tell."""
        with contextlib.suppress(aiohttp.ClientError, OSError, KeyError, ValueError):
            async with await self._send("GET", "/version", TIMEOUT) as response:
                return parsedate_to_datetime(response.headers["Date"]).timestamp()
        return clock.wall()

    @contextlib.asynccontextmanager
    async def watch(self, kind: Kind, key: ObjectKey, since: str | None) -> AsyncIterator[AsyncIterator[WatchEvent]]:
        """Watch one object for a few seconds.

        Without the resourceVersion `since`, the stream begins with the object as it is, or is silent if there is none.
        Raises ApiError, with the status 410 if the API server has forgotten what came after `since`.
        """
        path = kind.collection(key.namespace)
        query = {"watch": "true", "fieldSelector": f"metadata.name={key.name}", "timeoutSeconds": str(_WATCH_SECONDS)}
        query["allowWatchBookmarks"] = "true"
        if since:
            query["resourceVersion"] = since
        await self._limiter.wait(path, clock.now() + TIMEOUT)
        try:
            async with await self._send("GET", path, _LONGEST_WATCH, query=query, silence=WATCH_SILENCE) as response:
                if not response.ok:
                    self._limiter.record(path, response)
                    raise ApiError(f"cannot watch {kind.plural}: HTTP {response.status}", response.status)
                yield (_parse_watch_event(line) async for line in response.content if line.strip())
        except aiohttp.ServerTimeoutError:
            raise ApiError(f"the watch has been silent for {WATCH_SILENCE:g}s") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise ApiError(f"the watch broke: {describe_transport_error(error)}") from None

    async def drop_connections(self) -> None:
        """Close all connections, so that the next request makes a new one. No request may be under way."""
        rest_client = self._transport.rest_client
        session = rest_client.pool_manager
        rest_client.pool_manager = None
        if session:
            await session.close()

    async def _send(
        self,
        method: str,
        path: str,
        timeout: float,
        *,
        query: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        body: Json | None = None,
        silence: float | None = None,
    ) -> aiohttp.ClientResponse:
        """Send a request and return the unread response, which the caller releases.

        `timeout` covers reading the response too. `silence` limits each wait for a connection or for data.
        """
        limits = aiohttp.ClientTimeout(timeout, connect=silence, sock_read=silence, ceil_threshold=math.inf)
        url = URL(self._server + path, encoded=True)
        answer = await self._transport.call_api(
            method,
            url.extend_query(query) if query else url,
            dict(headers or {}),
            body,
            _request_timeout=limits,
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
        limit_size: bool = False,
    ) -> bytes:
        """Return the body of a successful response. Repeat the request while the API server asks for that with a 429.

        Raises ApiError, and with `limit_size` also _ResponseTooLargeError.
        """
        deadline = clock.now() + timeout
        # A Lease request waits only for a Retry-After that it got itself, so that no other call can cost the Lease.
        limiter = RetryAfterLimiter() if parse_path(path).plural == LEASE.plural else self._limiter
        while True:
            await limiter.wait(path, deadline)
            try:
                async with await self._send(method, path, timeout, query=query, headers=headers, body=body) as response:
                    if limit_size:
                        content = await _read_page(response)
                    else:
                        content = await response.read()
            except TimeoutError:
                raise ApiError(f"the API server did not answer within {timeout:g}s") from None
            except (aiohttp.ClientError, OSError) as error:
                raise ApiError(f"cannot reach the API server: {describe_transport_error(error)}") from None
            if response.status < 300:
                return content
            may_repeat = limiter.record(path, response)
            if not may_repeat:
                raise error_from_response(response.status, _json_object(content) or {}, path)


def _next_page_limit(limit: int, page_bytes: int) -> int:
    """Return how many objects to ask for next, given that a request for `limit` objects brought `page_bytes`."""
    fills_half_a_page = limit * _LARGEST_PAGE // (2 * page_bytes + 1)
    return max(min(fills_half_a_page, _PAGE_GROWTH_FACTOR * limit, _MAX_PAGE_OBJECTS), 1)


def _parse_watch_event(line: bytes) -> WatchEvent:
    """Return the event in one line of a watch. Raises ApiError."""
    event = _json_object(line) or {}
    body = event.get("object")
    if not isinstance(body, dict):
        raise ApiError("the watch sent something that is no event")
    if event.get("type") == "ERROR":
        raise ApiError(f"the watch failed: {printable(body.get('message'))}", body.get("code"))
    version = body.get("metadata", {}).get("resourceVersion")
    return WatchEvent(version, event.get("type") == "BOOKMARK", None if event.get("type") == "DELETED" else body)


async def _read_page(response: aiohttp.ClientResponse) -> bytes:
    """Read a response, but raise _ResponseTooLargeError as soon as it exceeds `_LARGEST_PAGE`."""
    content = bytearray()
    async for chunk in response.content.iter_any():
        content += chunk
        if len(content) > _LARGEST_PAGE:
            raise _ResponseTooLargeError
    return bytes(content)


def _json_object(content: bytes) -> Json | None:
    """Return the JSON object in `content`, or None if it holds anything else."""
    with contextlib.suppress(ValueError):
        parsed = from_json(content, cache_strings="keys")
        if isinstance(parsed, dict):
            return parsed
    return None


def _parse_answer(content: bytes, path: str) -> Json:
    answer = _json_object(content)
    if answer is None:
        raise ApiError(f"the answer from {path} is no JSON object")
    return answer


@contextlib.asynccontextmanager
async def connect(kubeconfig: str | None = None, context: str | None = None) -> AsyncIterator[RestClient]:
    """Open a client for the cluster that kubectl would use with these flags. Raises AuthenticationError."""
    async with client_for(Authenticator(kubeconfig, context)) as client:
        yield client


@contextlib.asynccontextmanager
async def client_for(authenticator: Authenticator) -> AsyncIterator[RestClient]:
    """Open a client that signs its requests with an existing Authenticator. Raises AuthenticationError."""
    transport = await authenticator.open_api_client()
    try:
        yield RestClient(transport, authenticator)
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
