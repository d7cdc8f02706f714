"""This module watches one bearer or one lineup, for the sidecar and for the lab's handsets.

It reads the object and then watches it by name, so a Role needs only `get` and `watch` on that one object. Each watch
lasts a few seconds, so that a silent connection is soon noticed, and the next goes on from the last one's bookmark.
"""

import asyncio
import logging
import math
from collections.abc import AsyncGenerator, Callable
from http import HTTPStatus

from mbms_operator.api.kinds import Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.kube.client.rest import WATCH_SILENCE, RestClient, find
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support import clock
from mbms_operator.support.backoff import ReconnectBackoff
from mbms_operator.support.logs import about_object

log = logging.getLogger(__name__)

_FIRST_PAUSE_AFTER_ERROR = 0.5
_READ_INTERVAL = 60.0
"""The object is read again after this many seconds, because a watch from before a restore of etcd stays silent."""
_LONGEST_PAUSE = 4.0
"""This bounds a pause in seconds. A sender keeps to its last port meanwhile, and that port may have changed."""


async def follow(
    client: RestClient, kind: Kind, key: ObjectKey, on_watching: Callable[[], None] = lambda: None
) -> AsyncGenerator[Json | None, None]:
    """Yield the object now and after each change, or None while it does not exist. Only an ApiError ends this.

    `on_watching` is called whenever the API server has accepted a watch.
    """
    reconnects = ReconnectBackoff(limit=_LONGEST_PAUSE)
    expired_version = None
    since = None
    body = None
    read_again_at = -math.inf
    while True:
        await asyncio.sleep(reconnects.pause_before_attempt(clock.now()))
        if not since or clock.now() >= read_again_at:
            body = await find(client, kind.path(key), timeout=WATCH_SILENCE)
            read_again_at = clock.now() + _READ_INTERVAL
            yield body
            version = body["metadata"]["resourceVersion"] if body else None
            # The API server forgets what came after the last change to a quiet object. A watch then starts from now.
            since = None if version == expired_version else version
        began_at = since
        try:
            async with client.watch(kind, key, since) as events:
                on_watching()
                # A watch from now would miss a deletion just before it, which only a second read can show.
                if body and not since and not await find(client, kind.path(key), timeout=WATCH_SILENCE):
                    yield None
                    continue
                async for event in events:
                    since = event.version
                    if not event.is_bookmark:
                        yield event.body
        except ApiError as error:
            if error.status != HTTPStatus.GONE or not began_at:
                raise
            expired_version = began_at
            since = None
        if reconnects.failures:  # Watches that end at once may never deliver a change.
            since = None


async def keep_following(
    client: RestClient,
    kind: Kind,
    key: ObjectKey,
    on_change: Callable[[Json | None], None],
    looked_up: asyncio.Event,
    on_contact: Callable[[bool], None] = lambda is_following: None,
) -> None:
    """Call `on_change` with each version of the object, or with None when it is missing, and outlast API errors.

    `looked_up` is set when the first attempt to read the object has ended, even if it failed. ApiError is raised only
    if access is refused before the object has ever been read. `on_contact` hears whether the watch works.

    Nothing else may use `client`, because its connections are closed after an error.
    """
    logged_error = ""
    seen_version = None  # This is None until the first read, and "" while the object does not exist.
    reconnects = ReconnectBackoff(first=_FIRST_PAUSE_AFTER_ERROR, limit=_LONGEST_PAUSE)
    while True:
        await asyncio.sleep(reconnects.pause_before_attempt(clock.now()))
        try:
            async for body in follow(client, kind, key, lambda: on_contact(True)):
                version = body["metadata"]["resourceVersion"] if body else ""
                if version != seen_version:
                    if not body:
                        log.warning(
                            "%s %s does not exist: waiting for it", kind.name, key, extra=about_object(kind.name, key)
                        )
                    on_change(body)
                    logged_error = ""
                    seen_version = version
                looked_up.set()
        except ApiError as error:
            on_contact(False)
            await client.drop_connections()  # The client's idle connections are likely to be silent too.
            cause = _with_advice(error, kind, key)
            if error.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN) and seen_version is None:
                raise ApiError(f"{cause} Nothing is sent for {kind.name} {key}.", error.status) from None
            looked_up.set()
            # Bearers do not depend on the API server, so neither does their media.
            if cause != logged_error:
                logged_error = cause
                log.warning(
                    "Cannot follow %s, and keeping to its last port: %s",
                    key,
                    logged_error,
                    extra=about_object(kind.name, key),
                )


def _with_advice(error: ApiError, kind: Kind, key: ObjectKey) -> str:
    cause = str(error).removesuffix(".")
    if error.status != HTTPStatus.FORBIDDEN:
        return f"{cause}."
    return f"{cause}. This account needs a Role with get and watch on {kind.plural} named {key.name}."
