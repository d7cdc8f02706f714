"""Moving a Bmsc with every bearer on air from one cluster to another. `Move.run` has the steps.

The command keeps no record of its own. It reads both Bmscs, and takes whichever step comes next, so running it again
finishes a move that was interrupted. Three rules keep at most one end active:

- The target is handed the state only after the source's operator has stored that it has left.
- The source is resumed only after it is marked as returning, and the target has then been seen to be a standby.
- The target changes nothing at the BM-SC before it has stored its arrival, so leading back needs no copy.
"""

import asyncio
import contextlib
import random
from collections.abc import Callable

from mbms_operator.api.kinds import LINEUP
from mbms_operator.api.model import Json
from mbms_operator.api.role import MovePhase, RoleAction
from mbms_operator.reasons import Reason
from mbms_operator.reconcile.conditions import condition
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.reconcile.standby.role_changes import RECEIVING_PATIENCE
from mbms_operator.sites import translation
from mbms_operator.sites.comparison import Comparison
from mbms_operator.sites.move_situation import MoveSituation, situation_of
from mbms_operator.sites.site import POLL_SECONDS, RoleError, Site, StoredBmsc
from mbms_operator.sites.status_copy import SitesDifferError, StatusCopier
from mbms_operator.support import clock
from mbms_operator.support.tasks import run_together

_CATCH_UP_SECONDS = 5.0
"""An object that is being applied to both sites has this long to appear in the target."""
_FEW_CHANGES = 200
"""The source is stopped after a round of copying that had at most this many writes, or after `_MOST_ROUNDS`."""
_MOST_ROUNDS = 5
_MOST_LAST_ROUNDS = 20
_SHORTEST_CONNECTING = 3.0
_LONGEST_CONNECTING = 15.0
"""The target may fail to connect for a quarter of `timers.pathFailure`, but within these bounds in seconds."""
_LINEUP_PATIENCE = 10.0
_SIDECAR_SECONDS = 0.5
"""The target's sidecars get this long to follow their lineups, before the source's lineups are emptied."""


class Move:
    """One run of the command. `report` gets a line for each step. The coroutines raise RoleError or ApiError."""

    def __init__(self, source: Site, target: Site, report: Callable[[str], None]) -> None:
        self._source = source
        self._target = target
        self._report = report
        self._copier = StatusCopier(source, target, report)

    async def situation(self) -> MoveSituation:
        source = await self._source.read_with_role()
        target = await self._target.read_with_role()
        return situation_of(self._source, source, self._target, target)

    async def compare(self) -> Comparison:
        return await self._copier.compare(await self._source.read())

    async def run(self) -> None:
        """Take steps until the target is active and the source is a standby that has forgotten its state."""
        opposite = Move(self._target, self._source, self._report)
        while (situation := await self.situation()) is not MoveSituation.FINISHED:
            match situation:
                case MoveSituation.READY:
                    await self._hand_over()
                case MoveSituation.ARRIVING:
                    await self._await_arrival()
                case MoveSituation.ARRIVED:
                    await self._make_source_forget()
                case MoveSituation.RETURNING:
                    await self.lead_back()
                case MoveSituation.OPPOSITE_UNFINISHED:
                    await opposite.lead_back()
                case MoveSituation.FORGETTING:
                    break
        self._report(f"{self._target} is active, and {self._source} is a standby")

    async def lead_back(self) -> None:
        """Make the source active again, unless the target has arrived. In that case, finish the move."""
        self._report(f"Leading back to {self._source.name}")
        await self._source.withdraw(RoleAction.LEAVE)
        await self._target.withdraw(RoleAction.RECEIVE)
        await self._source.update(_marked_as_returning)
        source = await self._source.read()
        await self._turn_target_back(source)
        target = await self._target.wait_for(lambda bmsc: not bmsc.role.is_arriving, "stop it")
        if not source.role.is_source:
            return
        if not target.role.is_standby or target.role.state.get("arrivedBy") == source.role.move["id"]:
            await self._make_source_forget()
            await self._source.wait_for(lambda bmsc: not bmsc.role.is_source, "make it forget")
            return
        await self._source.carry_out(
            RoleAction.RESUME, lambda bmsc: bmsc.role.phase == MovePhase.RETURNING, "resume it"
        )
        await self._target.wait_until_shown()
        self._report(f"{self._source} is active again")

    async def _turn_target_back(self, source: StoredBmsc) -> None:
        """Ask the target to stop and to drop its copies. This takes the place of any request to arrive."""

        def is_in_this_move(bmsc: StoredBmsc) -> bool:
            return bmsc.role.is_target and bmsc.role.move["peer"] == source.resource.uid

        await self._target.ask(RoleAction.TURN_BACK, is_in_this_move)

    async def _hand_over(self) -> None:
        """Copy the state, stop the source, and ask the target to arrive. Lead back if the target cannot take over."""
        source = await self._source.read()
        self._report(f"Comparing {self._source.name} with {self._target.name}")
        if not source.role.is_source:
            await self._copier.compare_patiently(source, _CATCH_UP_SECONDS)
        attempt = await self._begin_receiving(source)
        try:
            await run_together(self._copy_and_arrive(attempt), self._keep_receiving(attempt))
        except (SitesDifferError, ApiError) as error:
            if isinstance(error, ApiError) and not error.is_refusal:
                raise
            with contextlib.suppress(ApiError):
                await self.lead_back()
            raise
        await self._await_arrival()
        if (await self._target.read()).role.is_standby:
            await self.lead_back()
            raise RoleError(f"{self._target} did not become active. Its Events say why")

    async def _begin_receiving(self, source: StoredBmsc) -> str:
        """Have the target's operator leave its statuses to us, and return the identifier of this attempt."""
        attempt = _new_identifier()

        def is_needed(bmsc: StoredBmsc) -> bool:
            return bmsc.role.is_standby and bmsc.role.move.get("id") != attempt

        move = {"id": attempt, "peer": source.resource.uid}
        await self._target.carry_out(RoleAction.RECEIVE, is_needed, "make way for the move", move)
        return attempt

    async def _keep_receiving(self, attempt: str) -> None:
        """Show the target from time to time that the command is alive."""

        def touched(bmsc: StoredBmsc) -> Json | None:
            if not _is_receiving(bmsc, attempt):
                return None
            return bmsc.with_state(move=bmsc.role.move | {"time": clock.rfc3339_ms(self._target.wall())})

        while True:
            await asyncio.sleep(RECEIVING_PATIENCE / 4)
            await self._target.update(touched)

    async def _copy_and_arrive(self, attempt: str) -> None:
        for _ in range(_MOST_ROUNDS):
            source = await self._source.read()
            if source.role.is_source:
                break
            due, _ = await self._copy(source, await self._compare(source, attempt))
            if due <= _FEW_CHANGES:
                break
        source = await self._stop_source(self._check_receiving(await self._target.read(), attempt))
        for _ in range(_MOST_LAST_ROUNDS):
            comparison = await self._compare(source, attempt)
            _, conflicts = await self._copy(source, comparison)
            if not conflicts:
                await self._ask_to_arrive(source.role.move["id"], attempt, comparison)
                return
        raise SitesDifferError([f"objects in {self._target.name} keep changing while they are written"])

    async def _compare(self, source: StoredBmsc, attempt: str) -> Comparison:
        comparison = await self._copier.compare_patiently(source, min(_CATCH_UP_SECONDS, source.path_failure / 4))
        # The writes that follow name the versions that were just read, so they cannot undo a later attempt's writes.
        self._check_receiving(await self._target.read(), attempt)
        return comparison

    async def _copy(self, source: StoredBmsc, comparison: Comparison) -> tuple[int, int]:
        return await self._copier.copy(comparison, source.role.state["ownRestartCounter"])

    def _check_receiving(self, target: StoredBmsc, attempt: str) -> StoredBmsc:
        if not _is_receiving(target, attempt):
            raise RoleError(f"{self._target} has stopped waiting for this command, or another one runs. Run move again")
        return target

    async def _stop_source(self, target: StoredBmsc) -> StoredBmsc:
        self._report(f"Waiting for {self._source.name} to settle its requests and disconnect")
        move = {"id": _new_identifier(), "peer": target.resource.uid}
        source = await self._source.carry_out(RoleAction.LEAVE, lambda bmsc: not bmsc.role.is_standby, "stop it", move)
        if source.role.phase != MovePhase.LEFT or source.role.move["peer"] != target.resource.uid:
            raise RoleError(f"the role of {self._source} was changed meanwhile")
        return source

    async def _ask_to_arrive(self, move_id: str, attempt: str, comparison: Comparison) -> None:
        source = await self._source.read()
        if source.role.phase != MovePhase.LEFT or source.role.move["id"] != move_id:
            raise RoleError(f"the role of {self._source} was changed meanwhile")
        move = {"id": move_id, "peer": source.resource.uid}
        is_path_lost = self._source.wall() >= source.role.phase_began + source.path_failure

        def with_moved_state(target: StoredBmsc) -> Json | None:
            role = target.role
            if move_id in (role.request.get("move", {}).get("id"), role.move.get("id"), role.state.get("arrivedBy")):
                return None  # An earlier write has landed, although its answer was lost.
            self._check_receiving(target, attempt)
            status = translation.bmsc_status(source, target, comparison, is_path_lost=is_path_lost)
            request = self._target.request_for(target, RoleAction.ARRIVE, move)
            return status | {"state": status["state"] | {"request": request}}

        self._report(f"Handing {comparison.holders} pools and bearers with TMGIs over to {self._target.name}")
        await self._target.update(with_moved_state)

    async def _await_arrival(self) -> None:
        """Wait until the BM-SC serves the target, and lead back if it does not."""
        self._report(f"Waiting for {self._target.name} to reach the BM-SC")
        give_up = clock.now() + self._target.timeout
        while (target := await self._target.read()).role.is_arriving or target.role.action == RoleAction.ARRIVE:
            if target.ready.get("status") == "False" and target.ready.get("reason") != Reason.CONNECTING:
                patience = min(max(target.path_failure / 4, _SHORTEST_CONNECTING), _LONGEST_CONNECTING)
                give_up = min(give_up, clock.now() + patience)
            if clock.now() > give_up:
                await self.lead_back()
                if (await self._source.read()).role.is_standby:
                    return  # The target has arrived after all.
                why = target.ready.get("message")
                raise RoleError(
                    f"{self._target} cannot reach the BM-SC, so the bearers stay in {self._source.name}: {why}"
                )
            await asyncio.sleep(POLL_SECONDS)

    async def _make_source_forget(self) -> None:
        await self._await_lineups()
        await self._source.ask(RoleAction.FORGET, lambda bmsc: bmsc.role.is_source)
        if not await self._source.wait_until_shown():
            self._report(f"The operator in {self._source.name} has yet to clear the status of its objects")

    async def _await_lineups(self) -> None:
        """Wait until the target's lineups list their bearers, so that one site's talkers are heard at all times."""
        await self._copier.source.refresh(LINEUP)
        listed = {key: lineup.status.get("onAir", 0) for key, lineup in self._copier.source.objects[LINEUP].items()}
        give_up = clock.now() + _LINEUP_PATIENCE
        while any(listed.values()) and clock.now() < give_up:
            await self._copier.target.refresh(LINEUP)
            lineups = self._copier.target.objects[LINEUP]
            if all(_has_caught_up(lineups[key].status, count) for key, count in listed.items() if key in lineups):
                break
            await asyncio.sleep(POLL_SECONDS)
        await asyncio.sleep(_SIDECAR_SECONDS)


def _has_caught_up(lineup_status: Json, on_air_in_source: int) -> bool:
    is_served = condition(lineup_status, "Ready").get("reason") != Reason.STANDBY
    on_air: int = lineup_status.get("onAir", 0)
    return not on_air_in_source or (is_served and on_air >= min(on_air_in_source, lineup_status.get("selected", 0)))


def _is_receiving(target: StoredBmsc, attempt: str) -> bool:
    return target.role.phase == MovePhase.RECEIVING and target.role.move["id"] == attempt and not target.role.request


def _marked_as_returning(source: StoredBmsc) -> Json | None:
    if source.role.phase != MovePhase.LEFT:
        return None
    return source.with_state(move=source.role.move | {"phase": MovePhase.RETURNING.value})


def _new_identifier() -> str:
    return f"{random.getrandbits(64):016x}"
