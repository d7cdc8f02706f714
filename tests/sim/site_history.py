"""One seeded history of two clusters: a person moves, swaps and rescues sites, while things fail.

The person keeps to the limits that docs/two-clusters.md states. Within them, only the site that was last made active
may speak, and a move ends no flow.
"""

import asyncio
import contextlib
import random

from mbms_operator.api.kinds import BEARER
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.sites.site import RoleError
from mbms_operator.support import clock
from tests.sim import promises
from tests.sim.history import eventually
from tests.sim.loop import POD, virtual_time
from tests.sim.moves import log
from tests.sim.sites import add_manifests, air, demote, move, promote, role, shows_nothing, state
from tests.sim.world import World

_EPISODES = 5
_PATH_FAILURE = 25
_MOST_TRIES = 30


def run_site_history(seed):
    """Return how many requests reached the BM-SC. Raises AssertionError if a promise is broken."""
    random.seed(seed)
    with virtual_time() as loop:
        history = SiteHistory(seed)
        loop.run_until_complete(history.play())
        assert not loop.errors, loop.errors
    return history.requests


class SiteHistory:
    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.faults = []
        self.speaker = None
        self.requests = 0
        self.bearers = 0
        self.removable = []

    async def play(self):
        rng = self.rng
        lab = {"secondConnection": rng.choice(["Refuse", "Replace"]), "front": rng.choice([None, "Relay"])}
        lab |= {"pathFailure": 36000.0, "tmgiLifetime": 36000, "startDelay": rng.choice([0, 0, 0.3])}
        with World(rng, **lab) as east:
            self.clusters = [east, east.second_cluster("west")]
            east.faults.api_latency = rng.choice([0.01, 0.05, 0.2])
            east.faults.api = 0.01  # The pods' clocks are then a little off.
            for cluster in self.clusters:
                add_manifests(cluster)
                cluster.store.listeners.append(lambda *_, cluster=cluster: self._note_role(cluster))
                for _ in range(rng.randint(1, 2)):
                    cluster.start_pod()
            east.middle.intercept = self._check_speaker
            await self._persist(lambda: promote(east))
            await self._settle()
            for _ in range(_EPISODES):
                east.faults.api = rng.choice([0, 0, 0.02, 0.1])
                episode = rng.choice([self._move, self._move, self._move, self._swap, self._disaster, self._outage])
                log.info("%s from %s", episode.__name__, self.speaker.site or "east")
                await episode()
                await self._settle()

    @property
    def other(self):
        return next(cluster for cluster in self.clusters if cluster is not self.speaker)

    def _note_role(self, cluster):
        is_active = role(cluster) == "Active"
        if is_active and not getattr(cluster, "was_active", False):
            self.speaker = cluster
        cluster.was_active = is_active

    def _check_speaker(self, fields):
        self.requests += 1
        pod = POD.get()
        if pod.cluster is self.speaker:
            return
        # A replica that has lost its Lease renews until it sees a successor, under the counter that both sites share.
        has_lease = any(it.elector.is_held for it in pod.controller.supervisors.values())
        if has_lease or fields.get(avps.RESTART_COUNTER) != state(self.speaker)["ownRestartCounter"]:
            self.faults.append(f"{pod.name} spoke at {clock.now():.3f}, while the other site was the active one")

    async def _persist(self, command):
        for _ in range(_MOST_TRIES):
            with contextlib.suppress(RoleError, ApiError):
                return await command()
            await asyncio.sleep(2)
        return await command()

    async def _settle(self):
        self.speaker.faults.api = 0
        await asyncio.sleep(40)
        await self._resume_if_needed()

        def check():
            for promise in (promises.status_is_true, promises.lineups_are_true, promises.services_are_true):
                promise(self.speaker)
            promises.loss_has_healed(self.speaker)
            shows_nothing(self.other)
            assert role(self.other) == "Standby" and "move" not in state(self.other), state(self.other)

        await eventually(check, 120)
        assert not self.faults, self.faults[0]
        assert not self.speaker.crashes, self.speaker.crashes[0]

    async def _resume_if_needed(self):
        if state(self.speaker).get("standby", {}).get("cause") == "OutOfTouch":
            await self._persist(lambda: promote(self.speaker, resume=True))

    async def _move(self):
        rng, source, target = self.rng, self.speaker, self.other
        before = air(source)
        doomed = self._delete_a_bearer() if rng.random() < 0.3 else None
        before.pop(doomed, None)
        target.unplug(rng.random() < 0.15)
        for _ in range(rng.randint(1, 3)):
            commands = [
                move(*rng.choice([(source, target)] * 3 + [(target, source)])) for _ in range(rng.choice([1, 1, 2]))
            ]
            for _ in range(rng.randint(0, 4)):
                await asyncio.sleep(rng.choice([0.1, 1, 4]) * rng.random())
                rng.choice([self._add_a_bearer, self._add_a_bearer, self._kill_a_pod, self._stop_an_api_server])()
            await asyncio.wait([it.task for it in commands], timeout=rng.choice([0.5, 3, 100]) * rng.random())
            for command in commands:
                command.kill()
                assert not command.task.done() or isinstance(command.task.exception(), RoleError | ApiError | None)
            await asyncio.sleep(rng.choice([0, 1, 30, 90]) * rng.random())
        target.unplug(False)
        ends = rng.choice([(source, target), (target, source)])
        for _ in range(2):  # A killed command's last write may land after the first of these.
            await self._persist(lambda: self._finish(*ends))
            await asyncio.sleep(40)
        assert before.items() <= air(source).items(), f"a move ended {before.keys() - air(source).keys()}"

    async def _finish(self, source, target):
        if state(self.speaker).get("standby", {}).get("cause") == "OutOfTouch" and "move" not in state(self.speaker):
            await promote(self.speaker, resume=True)
        await move(source, target)

    async def _swap(self):
        former, successor = self.speaker, self.other
        await self._persist(lambda: demote(former))
        # The page tells a person to see that no replica is cut off from its API server.
        await eventually(lambda: self._has_no_runner(former), 120)
        await self._persist(lambda: promote(successor))

    def _has_no_runner(self, cluster):
        assert not any(pod.leads for pod in cluster.living_pods())

    async def _disaster(self):
        """The site goes dark, the other is promoted after pathFailure, and the first comes back as it was."""
        dark, successor = self.speaker, self.other
        await self._go_dark(dark)
        await asyncio.sleep(_PATH_FAILURE + self.rng.uniform(5, 30))  # The pods' clocks differ by up to four seconds.
        await self._persist(lambda: promote(successor))
        await asyncio.sleep(self.rng.uniform(0, 20))
        self._come_back(dark)
        await asyncio.sleep(30)
        await self._persist(lambda: demote(dark))

    async def _outage(self):
        """Nobody promotes the other site, so every flow stays."""
        before = air(self.speaker)
        await self._go_dark(self.speaker)
        await asyncio.sleep(self.rng.uniform(0, 2 * _PATH_FAILURE))
        self._come_back(self.speaker)
        await self._settle()
        assert air(self.speaker) == before

    async def _go_dark(self, cluster):
        how = self.rng.choice(["unplugged", "dead", "frozen"])
        log.info("The site is %s", how)
        cluster.store.down = self.rng.random() < 0.5
        cluster.unplug(how == "unplugged")
        for pod in cluster.living_pods() if how != "unplugged" else ():
            pod.kill() if how == "dead" else pod.freeze()
        if how == "frozen" and self.speaker.core.settings.second_connection == "Refuse":
            cluster.middle.drop()

    def _come_back(self, cluster):
        cluster.store.down = False
        cluster.unplug(False)
        for pod in cluster.living_pods():
            pod.thaw()
        if not cluster.living_pods():
            cluster.start_pod()

    def _add_a_bearer(self):
        self.bearers += 1
        name = f"b{self.bearers}"
        self.removable.append(name)
        for cluster in self.clusters:
            cluster.add_bearer(name, [10 + self.bearers])

    def _delete_a_bearer(self):
        if not self.removable:
            return None
        name = self.removable.pop()
        flow = promises.shown_flow(self.speaker.store.get(BEARER, name))
        for cluster in self.clusters:
            cluster.delete(name)
        return flow

    def _kill_a_pod(self):
        cluster = self.rng.choice(self.clusters)
        pod = self.rng.choice(cluster.living_pods())
        pod.kill() if self.rng.random() < 0.6 else pod.terminate()
        cluster.start_pod()

    def _stop_an_api_server(self):
        store = self.rng.choice(self.clusters).store
        store.down = True
        asyncio.get_running_loop().call_later(self.rng.uniform(0, 25), setattr, store, "down", False)
