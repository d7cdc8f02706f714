"""A thin JSON client for the API server. The official one's model layer would double the cost of a write."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Mapping
from email.utils import parsedate_to_datetime
from typing import Protocol

import aiohttp
from pydantic_core import from_json, to_json
from yarl import URL

from mbms_operator.api.kinds import LEASE, Key, Kind
from mbms_operator.api.model import Json
from mbms_operator.kube.holds import Holds, locate
from mbms_operator.kube.login import Login
from mbms_operator.reconcile.ports import ApiError
from mbms_operator.support import clock
from mbms_operator.support.text import describe, printable

TIMEOUT = 10.0
_LIST_TIMEOUT = 60.0
_NO_LIMIT = aiohttp.ClientTimeout()
_PAGE, _LARGEST_PAGE = 500, 4 << 20
"""In objects and in bytes. Tenants decide how large an object is."""
_METADATA_ONLY = "application/json;as=PartialObjectMetadataList;g=meta.k8s.io;v=v1"


class Api(Protocol):
    async def call(self, method: str, path: str, body: Json | None = None, *, timeout: float = TIMEOUT) -> Json:
        """PATCH is a merge patch. Raises ApiError."""

    def pages(self, path: str, *, metadata_only: bool = False) -> AsyncIterator[Json]:
        """A consistent list, in pages."""


class _TooLargeError(Exception):
    pass


class Client:
    def __init__(self, session: aiohttp.ClientSession, login: Login) -> None:
        self.login = login
        self._session = session
        self._server = login.server
        self._holds = Holds()

    async def call(self, method: str, path: str, body: Json | None = None, *, timeout: float = TIMEOUT) -> Json:
        content_type = "application/merge-patch+json" if method == "PATCH" else "application/json"
        return _parsed(await self._request(method, path, body, {"Content-Type": content_type}, None, timeout), path)

    async def apply(self, path: str, body: Json) -> Json:
        """Server-side apply."""
        headers, query = {"Content-Type": "application/apply-patch+yaml"}, {"fieldManager": "mbms", "force": "true"}
        return _parsed(await self._request("PATCH", path, body, headers, query, TIMEOUT), path)

    async def pages(self, path: str, *, metadata_only: bool = False) -> AsyncIterator[Json]:
        headers, limit = {"Accept": _METADATA_ONLY if metadata_only else "application/json"}, _PAGE
        query: dict[str, str] = {}
        while True:
            query["limit"] = str(limit)
            try:
                content = await self._request("GET", path, None, headers, query, _LIST_TIMEOUT, bounded=limit > 1)
            except _TooLargeError:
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
            async with self._session.get(f"{self._server}/version", timeout=aiohttp.ClientTimeout(TIMEOUT)) as response:
                return parsedate_to_datetime(response.headers["Date"]).timestamp()
        return clock.wall()

    async def follow(self, kind: Kind, key: Key) -> AsyncIterator[Json | None]:
        """One object now and after each change, or None while there is none. Ends only with ApiError."""
        while True:
            # A watch begins with the object as it is, and says nothing if there is none.
            yield await find(self, kind.path(key))
            query = {"watch": "true", "fieldSelector": f"metadata.name={key.name}", "timeoutSeconds": "30"}
            url, limits = self._server + kind.collection(key.namespace), aiohttp.ClientTimeout(total=35)
            try:
                async with self._session.get(url, params=query, timeout=limits, read_bufsize=2**21) as response:
                    if not response.ok:
                        self._holds.note(kind.collection(), response)
                        raise ApiError(f"cannot watch {kind.plural}: HTTP {response.status}", response.status)
                    async for line in response.content:
                        event = from_json(line)
                        if event["type"] == "ERROR":
                            raise ApiError(f"the watch failed: {printable(event['object'].get('message'))}")
                        yield None if event["type"] == "DELETED" else event["object"]
            except (aiohttp.ClientError, OSError, ValueError) as error:
                raise ApiError(f"the watch broke: {describe(error)}") from None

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
        url, data = URL(self._server + path, encoded=True), None if body is None else to_json(body)
        give_up = clock.now() + timeout
        # A Lease request waits only for a Retry-After that it got itself, so that no other call can cost the Lease.
        holds = Holds() if locate(path).plural == LEASE.plural else self._holds
        while True:
            await holds.wait(path, give_up)
            try:
                async with (
                    asyncio.timeout(timeout),
                    self._session.request(
                        method, url, data=data, headers=headers, params=query, timeout=_NO_LIMIT
                    ) as response,
                ):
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


async def _read_page(response: aiohttp.ClientResponse) -> bytes:
    content = bytearray()
    async for chunk in response.content.iter_any():
        content += chunk
        if len(content) > _LARGEST_PAGE:
            raise _TooLargeError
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
async def connect(kubeconfig: str | None = None, context: str | None = None) -> AsyncIterator[Client]:
    """Raises LoginError."""
    login = Login(kubeconfig, context)
    async with await login.open_session() as session:
        yield Client(session, login)


async def find(api: Api, path: str, *, timeout: float = TIMEOUT) -> Json | None:
    """Read one object. The result is None only if the API server itself says that the object does not exist."""
    try:
        return await api.call("GET", path, timeout=timeout)
    except ApiError as error:
        if error.is_not_found:
            return None
        raise
