"""One Lease for each Bmsc. Holding it is judged on our own monotonic clock, and never on another's."""

import asyncio
import hashlib
import logging
import math
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime

from mbms_operator.api.kinds import LEASE, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.kube.client.rest import ApiCaller, find
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support import clock
from mbms_operator.support.logs import log_setback

log = logging.getLogger(__name__)

_POLL = 0.5
_LONGEST_PAUSE = 4.0
"""Between renewals. A new standby is ready only when it has seen one."""
_SAFE_SHARE = 0.8
"""We stop acting this far into the Lease, well before anyone else may take it."""


def lease_name(bmsc: str) -> str:
    name = f"mbms-operator-{bmsc}"
    return name if len(name) <= 253 else f"{name[:200].rstrip('.-')}-{hashlib.sha256(name.encode()).hexdigest()[:16]}"


class LeaderElector:
    def __init__(self, api: ApiCaller, key: ObjectKey, identity: str, duration: float) -> None:
        self.saw_living_holder = False
        """Whether another replica was seen to take or renew the Lease."""
        self._api = api
        self._key = key
        self._identity = identity
        self._duration = duration
        self._timeout = min(max(duration / 3, 1.0), 5.0)
        self._valid_until = -math.inf
        self._lease: Json | None = None

    @property
    def is_held(self) -> bool:
        return clock.now() < self._valid_until

    async def acquire(self, on_refused: Callable[[ApiError], Awaitable[None]]) -> None:
        seen: tuple[Json, float] | None = None
        read_at = clock.now()
        while True:
            try:
                self._lease = await self._read()
                # Through an outage as long as the Lease its holder could not renew either, so its time starts again.
                if clock.now() - read_at >= self._duration:
                    seen = None
                read_at = clock.now()
                spec = self._lease.get("spec", {}) if self._lease else {}
                if not seen or seen[0] != spec:
                    self.saw_living_holder |= bool(
                        seen and spec.get("holderIdentity") not in (None, "", self._identity)
                    )
                    seen = spec, clock.now()
                expired = clock.now() - seen[1] >= spec.get("leaseDurationSeconds", self._duration)
                if expired or spec.get("holderIdentity") in (None, "", self._identity):
                    await self._write()
                    return
            except ApiError as error:
                if not error.is_stale:
                    log_setback(log, error, "Cannot get Lease %s", self._key)
                if error.is_refusal or (error.status == 404 and not self._lease):
                    await on_refused(error)
            await asyncio.sleep(_POLL)

    async def keep(self, hold_time: float, on_change: Callable[[], None]) -> str:
        """Renew until another holder is seen, or renewal has failed for `hold_time`. Returns which it was."""
        pause = usual_pause = min(self._duration / 4, _LONGEST_PAUSE)
        while clock.now() < self._valid_until + hold_time:
            await asyncio.sleep(pause)
            was_held = self.is_held
            try:
                if not await self._renew():
                    self._valid_until = -math.inf
                    return "another replica has taken the Lease"
                pause = usual_pause
            except ApiError as error:
                log_setback(log, error, "Cannot renew Lease %s. TMGIs stay renewed meanwhile", self._key)
                pause = _POLL
            if not (was_held and self.is_held):
                on_change()
        return f"the Lease could not be renewed for {hold_time:g}s"

    async def release(self, *, delete: bool) -> None:
        """Let a standby take over at once. If this fails, the Lease runs out by itself."""
        was_held, self._valid_until = self.is_held, -math.inf
        try:
            lease = await self._read() if was_held else None
            if lease and lease["spec"].get("holderIdentity") == self._identity:
                version = {"resourceVersion": lease["metadata"]["resourceVersion"]}
                if delete:
                    await self._call("DELETE", {"preconditions": version})
                else:
                    await self._call("PUT", lease | {"spec": lease["spec"] | {"holderIdentity": ""}})
        except ApiError as error:
            log.warning("Cannot release Lease %s: %s", self._key, error)

    async def _renew(self) -> bool:
        try:
            await self._write()
        except ApiError as error:
            if not error.is_stale:
                raise
            self._lease = await self._read()
            if self._lease and self._lease["spec"].get("holderIdentity") != self._identity:
                return False
            await self._write()
        return True

    async def _read(self) -> Json | None:
        return await find(self._api, LEASE.path(self._key), timeout=self._timeout)

    async def _call(self, method: str, body: Json) -> Json:
        path = LEASE.collection(self._key.namespace) if method == "POST" else LEASE.path(self._key)
        return await self._api.call(method, path, body, timeout=self._timeout)

    async def _write(self) -> None:
        began = clock.now()
        now = datetime.fromtimestamp(clock.wall(), UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        lease = self._lease or {
            "apiVersion": LEASE.api_version,
            "kind": LEASE.name,
            "metadata": {"name": self._key.name},
        }
        spec = lease.get("spec", {}) | {"renewTime": now, "leaseDurationSeconds": math.ceil(self._duration)}
        if spec.get("holderIdentity") != self._identity:
            transitions = spec.get("leaseTransitions", -1) + 1
            spec |= {"holderIdentity": self._identity, "acquireTime": now, "leaseTransitions": transitions}
        self._lease = await self._call("PUT" if self._lease else "POST", lease | {"spec": spec})
        self._valid_until = began + _SAFE_SHARE * self._duration
