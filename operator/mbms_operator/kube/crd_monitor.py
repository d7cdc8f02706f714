"""Waiting for the CRDs at the start, and noticing afterwards when they are outdated or become current."""

import asyncio
import logging
from collections.abc import Callable

from mbms_operator.api.kinds import CUSTOM_KINDS, LINEUP, CustomKind
from mbms_operator.kube.client.rest import ApiCaller
from mbms_operator.kube.crd_comparison import Lacking, lacking_fields, served_kinds
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support.backoff import backoff

log = logging.getLogger(__name__)

_NEEDED = tuple(kind for kind in CUSTOM_KINDS if kind is not LINEUP)
"""An upgrade that has not brought the lineup's CRD yet must not stop the renewals."""
_PAUSE_WHILE_OUTDATED = 5.0
_PAUSE_WHILE_CURRENT = 30.0
_FAILURES_WORTH_A_WARNING = 5
"""New CRDs are published a moment after they are served."""


class CrdMonitor:
    def __init__(
        self, api: ApiCaller, on_change: Callable[[Lacking], None], on_lineups_served: Callable[[], None]
    ) -> None:
        self.served: set[CustomKind] = set()
        self._api = api
        self._on_change = on_change
        self._on_lineups_served = on_lineups_served
        self._lacking: Lacking = {}
        self._failures = 0

    async def wait_until_installed(self) -> bool:
        """Return True once the kinds that the operator needs are served, and their fields have been checked once."""
        said = ""
        attempts = 0
        while why := await self._why_not_installed():
            if why != said:
                log.warning("Waiting for the CRDs: %s", said := why)
            attempts += 1
            await asyncio.sleep(backoff(attempts, 0.5, 4.0))
        await self._check()
        return True

    async def keep_checking(self) -> None:
        while True:
            pause = _PAUSE_WHILE_OUTDATED if self._lacking else _PAUSE_WHILE_CURRENT
            await asyncio.sleep(backoff(self._failures, 0.5, pause) if self._failures else pause)
            await self._check()

    async def _why_not_installed(self) -> str | None:
        try:
            self.served = await served_kinds(self._api)
        except ApiError as error:
            return str(error)
        missing = [kind.plural for kind in _NEEDED if kind not in self.served]
        return f"{', '.join(missing)} are not installed (kubectl apply --server-side -f crds/)" if missing else None

    async def _check(self) -> None:
        """The last finding stands while the API server does not tell, as through a proxy that has lost its route."""
        try:
            if why := await self._why_not_installed():
                raise ApiError(why)
            if LINEUP in self.served:
                self._on_lineups_served()
            lacking = await lacking_fields(self._api, self.served)
        except ApiError as error:
            self._failures += 1
            if self._failures == _FAILURES_WORTH_A_WARNING:
                log.warning("Cannot tell whether the CRDs are current: %s", error)
            return
        self._failures = 0
        if lacking == self._lacking:
            return
        self._lacking = lacking
        if problem := problems.crds_outdated(lacking):
            log.warning("%s", problem.message)
        else:
            log.info("The CRDs are current")
        self._on_change(lacking)
