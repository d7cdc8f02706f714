"""Reading one cluster's Bmsc, asking its operator for a change of role, and waiting for the result.

Every write is version-checked and is decided anew from a fresh read. So a command may be killed, repeated or run twice
at once, and each of its writes still rests on what was stored at that moment.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TypeVar

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.kinds import BMSC, Kind, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.api.resource import Resource
from mbms_operator.api.role import RoleAction
from mbms_operator.kube.client.rest import ApiCaller
from mbms_operator.reconcile.conditions import condition
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.reconcile.store.bmsc_status import stored_role
from mbms_operator.reconcile.store.role_state import RoleState
from mbms_operator.support import clock

T = TypeVar("T")

POLL_SECONDS = 0.1
_API_RETRY_SECONDS = 0.5
_LONGEST_API_OUTAGE = 20.0
"""A call that keeps failing is repeated for this many seconds."""
_SHOWING_PATIENCE = 5.0


class RoleError(Exception):
    """A command cannot do what was asked. The message says why, and what to do."""


class OperatorSilentError(RoleError):
    """The operator has not acted in time."""


@dataclass(frozen=True)
class StoredBmsc:
    """A Bmsc as it was just read."""

    resource: Resource
    spec: BmscSpec
    status: Json
    role: RoleState

    @property
    def ready(self) -> Json:
        return condition(self.status, "Ready")

    @property
    def path_failure(self) -> float:
        return self.spec.link_settings().timers.path_failure

    def with_state(self, **changes: object) -> Json:
        """Return the status with these fields of its state replaced. None removes a field."""
        return self.status | {"state": without_empty(self.role.state | changes)}


class Site:
    """One Bmsc in one cluster. The coroutines raise RoleError or ApiError."""

    def __init__(self, api: ApiCaller, bmsc_name: str, name: str, timeout: float, clock_offset: float = 0.0) -> None:
        """`timeout` is how long the operator may be idle while we wait. `clock_offset` is the API server's lead."""
        self.api = api
        self.bmsc_name = bmsc_name
        self.name = name
        self.timeout = timeout
        self._clock_offset = clock_offset
        self._has_answered = False

    def __str__(self) -> str:
        return f"Bmsc {self.bmsc_name} in {self.name}"

    def wall(self) -> float:
        """Return the Unix time by the cluster's clock, which is likelier than ours to agree with the operator's."""
        return clock.wall() + self._clock_offset

    async def persist(self, call: Callable[[], Awaitable[T]]) -> T:
        """Repeat a call through a short outage of an API server that has answered before."""
        give_up = clock.now() + min(_LONGEST_API_OUTAGE, self.timeout)
        while True:
            try:
                result = await call()
            except ApiError as error:
                if error.is_stale:
                    raise
                if error.is_refusal or error.status == 401 or not self._has_answered or clock.now() > give_up:
                    raise ApiError(f"{self.name}: {error}", error.status, names_object=False) from None
                await asyncio.sleep(_API_RETRY_SECONDS)
            else:
                self._has_answered = True
                return result

    async def write_status(self, kind: Kind, key: ObjectKey, uid: str, version: int, status: Json) -> Json | None:
        """Replace a status and return the object, or return None if the object has changed or gone."""
        meta = {"name": key.name, "uid": uid, "resourceVersion": str(version)}
        body = {"apiVersion": kind.api_version, "kind": kind.name, "metadata": meta, "status": status}
        try:
            return await self.persist(lambda: self.api.call("PUT", f"{kind.path(key)}/status", body))
        except ApiError as error:
            if not error.is_stale:
                raise
        return None

    async def read(self) -> StoredBmsc:
        try:
            body = await self.persist(lambda: self.api.call("GET", BMSC.path(ObjectKey("", self.bmsc_name))))
        except ApiError as error:
            if error.is_not_found:
                raise RoleError(f"there is no {self}") from None
            raise
        resource = Resource.parse(BMSC, body)
        if not isinstance(resource.spec, BmscSpec):
            raise RoleError(f"{self} is invalid: {resource.spec.message}")
        return StoredBmsc(resource, resource.spec, resource.status, stored_role(resource))

    async def read_with_role(self) -> StoredBmsc:
        """Read the Bmsc, and wait for its role if it has only just been created."""
        return await self.wait_for(lambda bmsc: bmsc.role.role is not None, "give it a role")

    async def update(self, change: Callable[[StoredBmsc], Json | None]) -> StoredBmsc:
        """Store the status that `change` makes of the Bmsc. If it returns None, nothing is written."""
        while True:
            bmsc = await self.read()
            status = change(bmsc)
            resource = bmsc.resource
            if status is None or await self.write_status(BMSC, resource.key, resource.uid, resource.version, status):
                return bmsc

    async def wait_for(self, is_done: Callable[[StoredBmsc], bool], what: str) -> StoredBmsc:
        """Wait for the operator. Each write of its journal shows that it is still at work, and restarts the wait."""
        serial = None
        give_up = clock.now() + self.timeout
        while not is_done(bmsc := await self.read()):
            if bmsc.role.state.get("serial") != serial:
                serial = bmsc.role.state.get("serial")
                give_up = clock.now() + self.timeout
            if clock.now() > give_up:
                advice = "Check that an operator of version 0.2.0 or later runs there"
                raise OperatorSilentError(f"{self}: the operator did not {what} within {self.timeout:g}s. {advice}")
            await asyncio.sleep(POLL_SECONDS)
        return bmsc

    async def wait_until_shown(self) -> bool:
        """Wait briefly until a standby has written the status of all its objects, and return whether it has."""
        give_up = clock.now() + _SHOWING_PATIENCE
        while clock.now() < give_up:
            role = (await self.read()).role
            if not role.request and role.state.get("standby", {}).get("isShown"):
                return True
            await asyncio.sleep(POLL_SECONDS)
        return False

    def request_for(self, bmsc: StoredBmsc, action: RoleAction, move: Json | None = None) -> Json:
        """Return the value for `state.request`. It takes the place of any other request but a person's demotion."""
        if bmsc.role.action == RoleAction.DEMOTE and action is not RoleAction.DEMOTE:
            raise RoleError(f"{self} is being demoted")
        return without_empty({"action": action.value, "time": clock.rfc3339_ms(self.wall()), "move": move})

    async def ask(self, action: RoleAction, is_needed: Callable[[StoredBmsc], bool], move: Json | None = None) -> None:
        """Store a request, if it is still needed. `is_needed` may raise RoleError."""

        def with_request(bmsc: StoredBmsc) -> Json | None:
            return bmsc.with_state(request=self.request_for(bmsc, action, move)) if is_needed(bmsc) else None

        await self.update(with_request)

    async def carry_out(
        self, action: RoleAction, is_needed: Callable[[StoredBmsc], bool], what: str, move: Json | None = None
    ) -> StoredBmsc:
        """Ask, and wait until the request is no longer needed. A request that we stop waiting for is withdrawn."""
        try:
            await self.ask(action, is_needed, move)
            bmsc = await self.wait_for(lambda bmsc: bmsc.role.action != action, what)
        except (OperatorSilentError, asyncio.CancelledError):
            with contextlib.suppress(ApiError, RoleError):
                await self.withdraw(action)
            raise
        if is_needed(bmsc):
            advice = "Its Events say why. Check also that the operator and the CRDs are of version 0.2.0 or later"
            raise RoleError(f"{self}: the operator did not {what}. {advice}")
        return bmsc

    async def withdraw(self, action: RoleAction) -> None:
        await self.update(lambda bmsc: bmsc.with_state(request=None) if bmsc.role.action == action else None)
