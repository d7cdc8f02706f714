"""This module tells the handset of `listen` which TMGI to receive: a fixed one, or whichever a bearer has."""

import asyncio
from collections.abc import Callable

from mbms_operator.api.kinds import BEARER, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.cli.listen_report import print_with_time
from mbms_operator.kube.client.rest import connect
from mbms_operator.mb2.values import Tmgi, tmgi_in
from mbms_operator.reconcile.conditions import condition
from mbms_operator.sidecar.watch import keep_following


async def stay_on(tmgi: Tmgi, tune: Callable[[Tmgi | None], None]) -> None:
    tune(tmgi)
    await asyncio.Event().wait()


async def follow_bearer(
    name: str, namespace: str | None, kubeconfig: str | None, context: str | None, tune: Callable[[Tmgi | None], None]
) -> None:
    """Tune to each TMGI that the bearer's status shows. In a real network, the application must tell the handset."""
    last_news = ""

    def on_change(bearer: Json | None) -> None:
        nonlocal last_news
        status = (bearer or {}).get("status", {})
        tmgi = tmgi_in(status.get("tmgi", ""))
        news = (
            f"has the TMGI {tmgi}" if tmgi else f"has no TMGI ({condition(status, 'Ready').get('reason', 'Pending')})"
        )
        if bearer and news != last_news:  # The watch warns if the bearer does not exist.
            print_with_time(f"MbmsBearer {key} {news}")
        last_news = news
        tune(tmgi)

    async with connect(kubeconfig, context) as client:
        key = ObjectKey(namespace or client.login.namespace, name)
        await keep_following(client, BEARER, key, on_change, asyncio.Event())
