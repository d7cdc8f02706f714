"""Following a bearer or a lineup, for `send`."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable

from mbms_operator.api.kinds import Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.kube.client.rest import RestClient, find
from mbms_operator.mb2.userplane.sender import MediaDestination
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.backoff import ReconnectBackoff

log = logging.getLogger(__name__)

_GONE = 410
_LONGEST_PAUSE = 4.0
"""A sender keeps to its last port meanwhile, so a long pause could leave it on a port that has changed."""


async def follow(client: RestClient, kind: Kind, key: ObjectKey) -> AsyncIterator[Json | None]:
    """Yield one object now and after each change, or None while there is none. Ends only with ApiError."""
    reconnects = ReconnectBackoff(limit=_LONGEST_PAUSE)
    too_old = None
    while True:
        await asyncio.sleep(reconnects.pause_before_attempt(clock.now()))
        yield (body := await find(client, kind.path(key)))
        version = body["metadata"]["resourceVersion"] if body else None
        since = None if version == too_old else version
        try:
            async with client.watch(kind, key, since) as changes:
                # The API server has forgotten what came after the last change to a quiet object, so this watch
                # starts from now. Only a second read can show a deletion that fell before it.
                if body and not since and not await find(client, kind.path(key)):
                    yield None
                    continue
                async for change in changes:
                    yield change
        except ApiError as error:
            if error.status != _GONE or not since:
                raise
            too_old = since


async def keep_following(
    client: RestClient, kind: Kind, key: ObjectKey, take: Callable[[Json | None], None], looked: asyncio.Event
) -> None:
    """Raises ApiError only if we may not read it at the start."""
    said, seen = "", None
    reconnects = ReconnectBackoff(first=0.5, limit=_LONGEST_PAUSE)
    while True:
        await asyncio.sleep(reconnects.pause_before_attempt(clock.now()))
        try:
            async for body in follow(client, kind, key):
                if (version := body["metadata"]["resourceVersion"] if body else "") != seen:
                    if not body:
                        log.warning("%s %s does not exist: waiting for it", kind.name, key)
                    take(body)
                    said = ""
                    seen = version
                looked.set()
        except ApiError as error:
            if error.status in (401, 403) and seen is None:
                raise
            looked.set()
            # Bearers do not depend on the API server, so neither does their media.
            if str(error) != said:
                log.warning("Cannot follow %s, and keeping to its last port: %s", key, said := str(error))


def bearer_target(status: Json, server_name: str | None) -> MediaDestination | None:
    media = status.get("userPlane", {})
    if "address" not in media or "port" not in media:
        return None
    flow = status.get("state", {}).get("grant"), status.get("flowId"), status.get("lastInterruption", {}).get("count")
    first, *others = (
        Address(it, media["port"]) for it in dict.fromkeys([media["address"], *media.get("addresses", ())])
    )
    return MediaDestination(
        first, media.get("security") == "DTLS", server_name or media.get("serverName"), flow, tuple(others)
    )


def listed_target(entry: Json, server_name: str | None) -> MediaDestination | None:
    if "address" not in entry or "port" not in entry:
        return None
    others = (Address(entry["otherAddress"], entry["port"]),) if "otherAddress" in entry else ()
    dtls, name = entry.get("security") == "DTLS", server_name or entry.get("serverName")
    return MediaDestination(Address(entry["address"], entry["port"]), dtls, name, entry.get("association"), others)
