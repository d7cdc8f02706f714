"""Elect the replica that leads a Bmsc, with one Lease for each Bmsc.

Each `BmscSupervisor` has a `LeaderElector`. The official client's elector is not used, because it keeps leading after
the API server has failed. Whether a Lease is held or has expired is judged only on our own monotonic clock, and never
by the times that another replica wrote into it.
"""

import asyncio
import hashlib
import logging
import math
from collections.abc import Awaitable, Callable, Mapping
from datetime import UTC, datetime
from typing import NamedTuple

from mbms_operator.api.kinds import LEASE, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.kube.client.rest import ApiCaller, find
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support import clock
from mbms_operator.support.logs import LogExtra, log_setback

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
"""A standby reads the Lease this often, and the holder repeats a failed renewal this often."""
_RENEWALS_PER_DURATION = 4
_MAX_RENEWAL_INTERVAL_SECONDS = 4.0
"""Even a long Lease is renewed this often, because a new standby is ready only when it has seen a renewal."""
_HELD_FRACTION = 0.8
"""We stop acting this far into the Lease, well before another replica may take it."""
_TIMEOUTS_PER_DURATION = 3
_MIN_TIMEOUT_SECONDS = 1.0
_MAX_TIMEOUT_SECONDS = 5.0
_MAX_NAME_CHARACTERS = 253
"""Kubernetes allows no longer name for a Lease."""
_SHORTENED_NAME_CHARACTERS = 200
_DIGEST_CHARACTERS = 16


def lease_name(bmsc: str) -> str:
    """Return the name of a Bmsc's Lease. A name that would be too long is shortened, and ends in a digest."""
    name = f"mbms-operator-{bmsc}"
    if len(name) <= _MAX_NAME_CHARACTERS:
        return name
    prefix = name[:_SHORTENED_NAME_CHARACTERS].rstrip(".-")
    digest = hashlib.sha256(name.encode()).hexdigest()[:_DIGEST_CHARACTERS]
    return f"{prefix}-{digest}"


class _ObservedSpec(NamedTuple):
    """This is a Lease's spec with the time, on our clock, at which we first read it. Each renewal changes the spec."""

    spec: Json
    since: float


class LeaderElector:
    """Acquire, renew and release one Lease. Each write is version-checked, so only one replica can win.

    Before each write, `annotate` gets the Lease's annotations and returns those that are to be set.
    """

    def __init__(
        self,
        api: ApiCaller,
        key: ObjectKey,
        identity: str,
        duration: float,
        log_extra: LogExtra | None = None,
        annotate: Callable[[Mapping[str, str]], Mapping[str, str]] = lambda annotations: {},
    ) -> None:
        self._annotate = annotate
        self.saw_living_holder = False
        """This becomes true once another replica has been seen to take or renew the Lease."""
        self._api = api
        self._key = key
        self._identity = identity
        self._log_extra = log_extra
        self._duration = duration
        self._timeout = min(max(duration / _TIMEOUTS_PER_DURATION, _MIN_TIMEOUT_SECONDS), _MAX_TIMEOUT_SECONDS)
        self._valid_until = -math.inf
        self._lease: Json | None = None

    @property
    def is_held(self) -> bool:
        """Return whether our last renewal is so recent that no other replica can have taken the Lease."""
        return clock.now() < self._valid_until

    async def acquire(self, on_refused: Callable[[ApiError], Awaitable[None]]) -> None:
        """Wait until the Lease is free or has expired, and take it. `on_refused` gets errors that a person must fix."""
        seen: _ObservedSpec | None = None
        last_read_at = clock.now()
        while True:
            try:
                self._lease = await self._read()
                # One failed read does not restart the wait. But through an outage as long as the Lease, the holder
                # could not renew either, so it gets a whole duration again.
                if clock.now() - last_read_at >= self._duration:
                    seen = None
                last_read_at = clock.now()
                seen = self._observe(seen)
                if self._may_take(seen):
                    await self._write()
                    return
            except ApiError as error:
                if not error.is_stale:
                    log_setback(log, error, "Cannot get Lease %s", self._key, extra=self._log_extra)
                cannot_be_created = error.status == 404 and not self._lease  # Its namespace may not exist.
                if error.is_refusal or cannot_be_created:
                    await on_refused(error)
            await asyncio.sleep(_POLL_SECONDS)

    async def keep(self, hold_time: float, on_change: Callable[[], None]) -> str:
        """Renew until another holder is seen, or renewal has failed for `hold_time` seconds. Return which happened.

        `on_change` is called after each attempt that began or ended without the Lease.
        """
        renewal_interval = min(self._duration / _RENEWALS_PER_DURATION, _MAX_RENEWAL_INTERVAL_SECONDS)
        pause = renewal_interval
        while clock.now() < self._valid_until + hold_time:
            await asyncio.sleep(pause)
            was_held = self.is_held
            try:
                if not await self._renew():
                    self._valid_until = -math.inf
                    return "another replica has taken the Lease"
                pause = renewal_interval
            except ApiError as error:
                log_setback(
                    log, error, "Cannot renew Lease %s. TMGIs stay renewed meanwhile", self._key, extra=self._log_extra
                )
                pause = _POLL_SECONDS
            if not (was_held and self.is_held):
                on_change()
        return f"the Lease could not be renewed for {hold_time:g}s"

    async def release(self, *, delete: bool) -> None:
        """Clear or delete the Lease, so that a standby can take over at once. If that fails, the Lease runs out."""
        was_held = self.is_held
        self._valid_until = -math.inf
        if not was_held:
            return
        try:
            lease = await self._read()
            if lease and lease["spec"].get("holderIdentity") == self._identity:
                version = {"resourceVersion": lease["metadata"]["resourceVersion"]}
                if delete:
                    await self._call("DELETE", {"preconditions": version})
                else:
                    await self._call("PUT", self._annotated(lease) | {"spec": lease["spec"] | {"holderIdentity": ""}})
        except ApiError as error:
            log.warning("Cannot release Lease %s: %s", self._key, error, extra=self._log_extra)

    def _observe(self, earlier: _ObservedSpec | None) -> _ObservedSpec:
        """Return the spec that was just read, with the time since which it is unchanged. Note a living holder."""
        spec = self._lease.get("spec", {}) if self._lease else {}
        if earlier and earlier.spec == spec:
            return earlier
        if earlier and self._names_another_holder(spec):
            self.saw_living_holder = True
        return _ObservedSpec(spec, clock.now())

    def _may_take(self, seen: _ObservedSpec) -> bool:
        has_expired = clock.now() - seen.since >= seen.spec.get("leaseDurationSeconds", self._duration)
        return has_expired or not self._names_another_holder(seen.spec)

    def _names_another_holder(self, spec: Json) -> bool:
        return spec.get("holderIdentity") not in (None, "", self._identity)

    async def _renew(self) -> bool:
        """Renew the Lease, and return False if it has ceased to name us. Raises ApiError."""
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

    def _annotated(self, lease: Json) -> Json:
        stored = lease["metadata"].get("annotations", {})
        if not (changes := self._annotate(stored)):
            return lease
        return lease | {"metadata": lease["metadata"] | {"annotations": {**stored, **changes}}}

    async def _write(self) -> None:
        """Create, take or renew the Lease. It counts as held from before the request, however late the answer is."""
        began = clock.now()
        timestamp = datetime.fromtimestamp(clock.wall(), UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        lease = self._lease or {
            "apiVersion": LEASE.api_version,
            "kind": LEASE.name,
            "metadata": {"name": self._key.name},
        }
        spec = lease.get("spec", {}) | {"renewTime": timestamp, "leaseDurationSeconds": math.ceil(self._duration)}
        if spec.get("holderIdentity") != self._identity:
            transitions = spec.get("leaseTransitions", -1) + 1
            spec |= {"holderIdentity": self._identity, "acquireTime": timestamp, "leaseTransitions": transitions}
        method = "PUT" if self._lease else "POST"
        self._lease = await self._call(method, self._annotated(lease) | {"spec": spec})
        self._valid_until = began + _HELD_FRACTION * self._duration
