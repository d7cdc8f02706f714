"""Copying the status of pools and bearers from the source of a move to its target.

A first round copies everything while the source still serves, and each later round copies what has changed since. So
little is left for the last round, during which no site answers the BM-SC.
"""

import asyncio
from collections.abc import Callable, Iterator

from mbms_operator.api.model import Json
from mbms_operator.sites.comparison import Comparison, compare
from mbms_operator.sites.inventory import Inventory, Member, MemberRef
from mbms_operator.sites.site import RoleError, Site, StoredBmsc
from mbms_operator.sites.translation import member_status
from mbms_operator.support import clock
from mbms_operator.support.tasks import for_each

_RECHECK_SECONDS = 0.25
_PROGRESS_SECONDS = 2.0
_MOST_LISTED = 30


class SitesDifferError(RoleError):
    """The target lacks an object that holds something, or has it with another spec."""

    def __init__(self, obstacles: list[str]) -> None:
        lines = [f"  {obstacle}" for obstacle in obstacles[:_MOST_LISTED]]
        if len(obstacles) > len(lines):
            lines.append(f"  and {len(obstacles) - len(lines)} more, which --dry-run lists")
        super().__init__("\n".join(["the target cannot take over every object that holds a TMGI:", *lines]))


class StatusCopier:
    """Compares the two sites, and writes the statuses that the target does not have yet."""

    def __init__(self, source: Site, target: Site, report: Callable[[str], None]) -> None:
        self.source = Inventory(source)
        self.target = Inventory(target)
        self._report = report
        self._copied: dict[MemberRef, tuple[int | None, int]] = {}
        """Each object that is up to date has the versions here that it then had in the source and in the target."""

    async def compare(self, source_bmsc: StoredBmsc) -> Comparison:
        """Read both sites and compare them. An object that is created in both is likelier to be seen in the later."""
        await self.source.refresh()
        await self.target.refresh()
        return compare(source_bmsc, self.source, self.target)

    async def compare_patiently(self, source_bmsc: StoredBmsc, seconds: float) -> Comparison:
        """Compare, and give the target that long to catch up. Raises SitesDifferError for the obstacles that last."""
        comparison = await self.compare(source_bmsc)
        lasting = set(comparison.obstacles)
        give_up = clock.now() + seconds
        while lasting:
            if clock.now() >= give_up:
                raise SitesDifferError(sorted(lasting))
            await asyncio.sleep(_RECHECK_SECONDS)
            comparison = await self.compare(source_bmsc)
            lasting &= set(comparison.obstacles)
        return comparison

    async def copy(self, comparison: Comparison, own_counter: int) -> tuple[int, int]:
        """Make one round of writes. Return how many were due, and how many failed because the object had changed."""
        due = list(self._changes(comparison, own_counter))
        written = 0
        conflicts = 0
        report_at = clock.now() + _PROGRESS_SECONDS

        async def write(change: tuple[Member | None, Member, Json]) -> None:
            nonlocal written, conflicts, report_at
            conflicts += not await self._write(*change)
            written += 1
            if clock.now() >= report_at:
                report_at = clock.now() + _PROGRESS_SECONDS
                self._report(f"Copied {written} of {len(due)} statuses")

        await for_each(due, write)
        if due:
            self._report(f"Copied {len(due) - conflicts} of {len(due)} statuses")
        return len(due), conflicts

    def _changes(self, comparison: Comparison, own_counter: int) -> Iterator[tuple[Member | None, Member, Json]]:
        for source, target in comparison.pairs:
            if self._copied.get((target.kind, target.key)) != (source and source.version, target.version):
                status = member_status(source, target, own_counter)
                if status != target.status:
                    yield source, target, status

    async def _write(self, source: Member | None, target: Member, status: Json) -> bool:
        body = await self.target.site.write_status(target.kind, target.key, target.uid, target.version, status)
        if body:
            written = self.target.observe(target.kind, body)
            self._copied[target.kind, target.key] = (source.version if source else None, written.version)
        return body is not None
