"""When a bearer's Service and ConfigMap are written. Their failure never holds up its status."""

from functools import partial

from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile.ledger import Ledger
from mbms_operator.reconcile.ports import ApiError, Cluster
from mbms_operator.reconcile.records import Bearer, Exposure
from mbms_operator.reconcile.status import bearer_status
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff

_PUBLISHED_FIELDS = ("tmgi", "flowId", "userPlane", "radioFrequencies", "applied")


async def keep_exposed(ledger: Ledger, cluster: Cluster, bearer: Bearer) -> None:
    service = bearer.intent.service if bearer.intent and not bearer.finished else None
    name = service and (service.name or bearer.key.name)
    try:
        if bearer.exposure and bearer.exposure.name != name:
            await cluster.withdraw(bearer.resource, bearer.exposure.name)
            bearer.exposure = None
        if not service or not name or bearer.resource.deleting:
            return
        exposure = bearer.exposure = bearer.exposure or Exposure(name)
        status = bearer_status(ledger, bearer, {})
        shows = (service, [status.get(field) for field in _PUBLISHED_FIELDS])
        if shows == exposure.shows:
            return
        exposure.shows = shows
        exposure.problem = await cluster.expose(bearer.resource, name, service, status)
    except ApiError as error:
        if bearer.exposure:
            bearer.exposure.problem = Problem("ServiceFailed", f"The API server did not take it: {error}")
    if bearer.exposure and bearer.exposure.problem and not bearer.exposure.problem.final:
        bearer.exposure.failures += 1
        retry_at = clock.now() + backoff(bearer.exposure.failures, 1.0, 30.0)
        ledger.deadlines.set((bearer, "exposure"), retry_at, partial(check_again, ledger, bearer))


def check_again(ledger: Ledger, bearer: Bearer) -> None:
    if bearer.exposure:
        bearer.exposure.shows = None
        ledger.touch(bearer)
