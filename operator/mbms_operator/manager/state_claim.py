"""Claim a Bmsc's stored state for a new runner, and make any change of role that is due.

The `BmscSupervisor` does this before it starts each runner. The write moves the Bmsc's version, which fails any journal
write of an earlier leader.
"""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.api.resource import Resource
from mbms_operator.api.role import RoleAction
from mbms_operator.kube.informer.cache import ObjectCache
from mbms_operator.manager.duplicate_identity import duplicate_identity_problem
from mbms_operator.manager.etcd_restore import is_restore_reset_since
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.conditions import base_status, summary
from mbms_operator.reconcile.interfaces import ClusterClient, KubeEvent
from mbms_operator.reconcile.last_contact import LastContact
from mbms_operator.reconcile.standby.role_changes import RoleFacts, due_role_change
from mbms_operator.reconcile.store.bmsc_status import own_state, stored_role, stored_writer
from mbms_operator.reconcile.store.pool_status import read_pool
from mbms_operator.support import clock


@dataclass(frozen=True)
class StateClaim:
    """The result of an attempt to claim the state."""

    may_run: bool
    """A runner can start now."""
    event: KubeEvent | None = None


class StateClaimer:
    """Makes the one write that precedes each runner of a Bmsc."""

    def __init__(
        self,
        cache: ObjectCache,
        cluster: ClusterClient,
        last_contact: LastContact,
        members: Callable[[], Iterable[Resource]],
    ) -> None:
        self._cache = cache
        self._cluster = cluster
        self._last_contact = last_contact
        self._members = members
        self._created_wall_time = clock.wall()

    async def claim(self, bmsc: Resource, writer_id: str) -> StateClaim:
        """Store `writer_id` in the Bmsc's state, if it has any or is to become a standby. Raises ApiError."""
        if not isinstance(bmsc.spec, BmscSpec):
            await self._show_invalid_spec(bmsc)
            return StateClaim(may_run=False)
        if stored_role(bmsc).action == RoleAction.PROMOTE:
            # A Restart-Counter is a whole second of the clock, and the other site may have taken this second's.
            await asyncio.sleep(1.001 - clock.wall() % 1)
        if change := due_role_change(bmsc, self._facts(bmsc, writer_id)):
            await self._cluster.write_status(bmsc, change.status)
            event = KubeEvent(bmsc, change.news.reason, change.news.message, change.is_warning)
            return StateClaim(may_run=True, event=event)
        if not (state := own_state(bmsc)):
            return StateClaim(may_run=True)
        writer = replace(stored_writer(bmsc), runner=writer_id)
        warning = None
        if self._has_unrecorded_reset(bmsc):  # The reset counts as handled, and the warning tells a person so.
            writer = writer.with_reset(bmsc.reset)
            warning = KubeEvent(bmsc, problems.RESET_UNRECORDED.reason, problems.RESET_UNRECORDED.message, warning=True)
        await self._cluster.write_status(bmsc, bmsc.status | {"state": state | {"writer": str(writer)}})
        return StateClaim(may_run=True, event=warning)

    def is_change_due(self, bmsc: Resource, writer_id: str) -> bool:
        return isinstance(bmsc.spec, BmscSpec) and due_role_change(bmsc, self._facts(bmsc, writer_id)) is not None

    def _facts(self, bmsc: Resource, writer_id: str) -> RoleFacts:
        # Without this time, the last runner did not time its contact, and the timing begins with the next one.
        if (manual_since := stored_writer(bmsc).manual_since) is not None:
            self._last_contact.note_unix_time(manual_since)
        path_failure = bmsc.spec.link_settings().timers.path_failure
        return RoleFacts(
            clock.wall(),
            writer_id,
            is_out_of_touch=manual_since is not None and self._last_contact.is_older_than(path_failure),
            duplicate_identity=duplicate_identity_problem(bmsc, self._cache),
            highest_grant=self._highest_grant,
        )

    def _highest_grant(self) -> int:
        numbers = [0]
        for status in (member.status for member in self._members()):
            numbers.append(status.get("state", {}).get("grant", 0))
            numbers += (grant_number for _, grant_number, _ in read_pool(status))
        return max(numbers)

    async def _show_invalid_spec(self, bmsc: Resource) -> None:
        stored = bmsc.status
        status = stored | base_status(bmsc.generation, summary(problems.invalid_spec(bmsc.spec.message)), stored)
        if status != stored:
            await self._cluster.write_status(bmsc, status)

    def _has_unrecorded_reset(self, bmsc: Resource) -> bool:
        """Return whether the reset annotation may have been acted on, although no record says so.

        Release 28eeb39 drops `lastHandledReset`, and its CRD prunes that field from what release c1872a7 writes.
        A reset that was requested for a restore of etcd while this supervisor ran is new, and must be carried out.
        """
        if not bmsc.reset or stored_writer(bmsc).has_records or "lastHandledReset" in bmsc.status:
            return False
        return not is_restore_reset_since(bmsc.reset, self._created_wall_time)
