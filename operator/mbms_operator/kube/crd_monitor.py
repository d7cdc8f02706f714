"""Wait for the CRDs at the start, and notice afterwards when they are outdated or become current.

`run_operator` runs one `CrdMonitor`. What it finds goes to the runners, which name outdated CRDs in a condition.
"""

import asyncio
import logging
from collections.abc import Callable

from mbms_operator.api.kinds import CUSTOM_KINDS, LINEUP, CustomKind
from mbms_operator.kube.client.rest import ApiCaller
from mbms_operator.kube.crd_comparison import MissingCrdFields, missing_crd_fields, served_kinds
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support.backoff import backoff

log = logging.getLogger(__name__)

_REQUIRED_KINDS = tuple(kind for kind in CUSTOM_KINDS if kind is not LINEUP)
"""An upgrade that has not brought the lineup's CRD yet must not stop the renewals."""
_FIRST_RETRY_SECONDS = 0.5
_MAX_INSTALL_POLL_SECONDS = 4.0
_POLL_SECONDS_WHILE_OUTDATED = 5.0
_POLL_SECONDS_WHILE_CURRENT = 30.0
_FAILURES_BEFORE_WARNING = 5
"""The first failures are normal, because the schema of a new CRD is published a moment after the kind is served."""


class CrdMonitor:
    """Poll the API server for the served kinds and their fields.

    `on_change` gets the missing fields whenever they change. `on_lineups_served` is called at each check that finds
    the lineup's CRD.
    """

    def __init__(
        self, api: ApiCaller, on_change: Callable[[MissingCrdFields], None], on_lineups_served: Callable[[], None]
    ) -> None:
        self.served: set[CustomKind] = set()
        self._api = api
        self._on_change = on_change
        self._on_lineups_served = on_lineups_served
        self._missing_fields: MissingCrdFields = {}
        self._failures = 0

    async def wait_until_installed(self) -> bool:
        """Return True once the kinds that the operator needs are served, and their fields have been checked once."""
        logged_obstacle = ""
        attempts = 0
        while True:
            obstacle = await self._refresh_served_kinds()
            if not obstacle:
                break
            if obstacle != logged_obstacle:
                log.warning("Waiting for the CRDs: %s", obstacle)
                logged_obstacle = obstacle
            attempts += 1
            await asyncio.sleep(backoff(attempts, _FIRST_RETRY_SECONDS, _MAX_INSTALL_POLL_SECONDS))
        await self._check()
        return True

    async def keep_checking(self) -> None:
        """Check the CRDs until cancelled, and more often while they are outdated or the check fails."""
        while True:
            pause = _POLL_SECONDS_WHILE_OUTDATED if self._missing_fields else _POLL_SECONDS_WHILE_CURRENT
            if self._failures:
                pause = backoff(self._failures, _FIRST_RETRY_SECONDS, pause)
            await asyncio.sleep(pause)
            await self._check()

    async def _refresh_served_kinds(self) -> str | None:
        """Update `served`, and return why the required kinds are not known to be served, or None if they are."""
        try:
            self.served = await served_kinds(self._api)
        except ApiError as error:
            return str(error)
        missing = [kind.plural for kind in _REQUIRED_KINDS if kind not in self.served]
        return f"{', '.join(missing)} are not installed (kubectl apply --server-side -f crds/)" if missing else None

    async def _check(self) -> None:
        """Compare the CRDs with this release's, and report a change.

        The last finding stands while the API server does not tell, as through a proxy that has lost its route.
        """
        obstacle = await self._refresh_served_kinds()
        if obstacle:
            self._count_failure(obstacle)
            return
        if LINEUP in self.served:
            self._on_lineups_served()
        try:
            missing_fields = await missing_crd_fields(self._api, self.served)
        except ApiError as error:
            self._count_failure(str(error))
            return
        self._failures = 0
        if missing_fields == self._missing_fields:
            return
        self._missing_fields = missing_fields
        if problem := problems.crds_outdated(missing_fields):
            log.warning("%s", problem.message)
        else:
            log.info("The CRDs are current")
        self._on_change(missing_fields)

    def _count_failure(self, cause: str) -> None:
        self._failures += 1
        if self._failures == _FAILURES_BEFORE_WARNING:
            log.warning("Cannot tell whether the CRDs are current: %s", cause)
