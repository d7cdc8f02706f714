"""One seeded history: edits and failures, then scarcity alone, then plenty. The promises are checked in each part."""

import asyncio
import random
from unittest import mock

from mbms_operator.api.kinds import BEARER, BMSC
from mbms_operator.kube.informer import spec_budget
from mbms_operator.support import clock
from tests.sim import promises, recoveries
from tests.sim.hardships import FIRST_VERSION, Hardships
from tests.sim.loop import virtual_time
from tests.sim.moves import BASE_RATE, log
from tests.sim.promises import SECOND, reason, shown_flow
from tests.sim.witness import Witness
from tests.sim.world import World

_MOVES = 45
_FINAL_REFUSALS = ("UnknownServiceArea", "SecurityRefused")
_LONGEST_PAUSE = 60
"""For a bearer that is off air. One that is on air waits an hour before it risks an interruption."""


def run_history(seed):
    """Raises AssertionError if a promise is broken. Returns the writes, which the seed alone decides."""
    random.seed(seed)
    with virtual_time() as loop, mock.patch.object(spec_budget, "LARGE_SPECS_PER_NAMESPACE", 3000 * (seed % 2)):
        writes = loop.run_until_complete(History(seed).play())
        assert not loop.errors, loop.errors
        return writes


async def eventually(check, seconds):
    """Some bearers are tried again for ever, so the truth is looked for between two tries."""
    for _ in range(seconds):
        try:
            return check()
        except AssertionError:
            await asyncio.sleep(1)
    return check()


class History:
    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.calm = seed % 4 == 3
        self.strict = seed % 3 == 0
        self.has_lineups = seed % 5 in (0, 1, 2)
        self.has_burst = seed % 41 == 0
        self.outlasts_quarantine = seed % 37 == 0 and not self.calm
        self.silence = 4500 if seed % 100 == 0 else _LONGEST_PAUSE + 5

    async def play(self):
        rng = self.rng
        with World(rng, **(first := self._carrier())) as self.world:
            world, limits = self.world, {"limits": {"bearersPerRequest": rng.choice([2, 100])}}
            faults, world.store.version = world.faults, FIRST_VERSION
            faults.beyond_quarantine = 0.3 * self.outlasts_quarantine
            faults.wire = 0 if self.calm else rng.choice([0, 0.05, 0.15, 0.3])
            faults.api, faults.api_latency = rng.choice([0, 0.02, 0.1]), rng.choice([0.01, 0.05, 0.4])
            log.info("calm=%s %s %s", self.calm, first, faults)
            peers = [{"address": "127.0.0.1", "port": port, "transport": "TCP"} for port in (3868, 3869)]
            world.add_bmsc(**limits, peers=peers if first["front"] and rng.random() < 0.4 else peers[:1])
            for namespace in "ab":
                world.add_pool("pool", rng.randint(1, 4), namespace)
                if self.has_lineups:
                    world.add_lineup("all", namespace)
            if rng.random() < 0.15:
                world.add_carrier(SECOND, bmsc=limits, **self._carrier())
                world.add_pool(SECOND, 2, bmscRef={"name": SECOND})
            if not self.calm and rng.random() < 0.2:
                world.middle.rejects = lambda request: request.area and promises.REJECTED_AREA in request.area.places
            if not self.calm and first["front"] and rng.random() < 0.3:
                world.carriers["default"].add_mate("mate.epc.example.net", allowedHosts=rng.choice([None, None, []]))
            self.witness = Witness(world)
            self.moves = moves = Hardships(world, self.witness.causes, calm=self.calm, strict=self.strict)
            for _ in range(rng.randint(1, 2)):
                world.start_pod()
            burst_at = rng.randrange(_MOVES) if self.has_burst else None
            for turn in range(_MOVES):
                (moves.burst if turn == burst_at else moves.make_one)()
                await asyncio.sleep(rng.choice([0, 0, 0.01, 0.05, 0.2, 1, 3, 8]) * rng.random())
            for part in (self._end_the_faults, self._contest, self._lift_the_limits, self._recover, self._rest):
                log.info(part.__name__)
                await part()
                assert not world.crashes, world.crashes[0]
                assert not self.witness.all_faults(), self.witness.all_faults()[0]
            return world.store.writes

    def _carrier(self):
        rng = self.rng
        front = rng.choice([None, None, "Relay", "Proxy"])
        # A long lifetime keeps an orphan from expiring before it is looked for. A short one exercises expiry.
        lifetime = 3600 if self.calm or rng.random() < 0.7 else 40
        lab = {"reuseIdentifiers": rng.random() < 0.85, "tmgiLifetime": lifetime, "serviceAreas": list(range(1, 9))}
        lab |= {"front": front, "reopen": rng.choice([0, 0, 0, 7]), "startDelay": rng.choice([0, 0, 0, 0.07, 0.6, 2.1])}
        lab |= {habit: rng.random() < 0.25 for habit in ("acceptOverlaps", "reusePorts", "omitFeatureVendor")}
        lab["secondConnection"] = rng.choice(["Refuse", "Replace"])
        lab["startDelay"] = min(lab["startDelay"], 0.07) if self.has_burst else lab["startDelay"]
        if not front and rng.random() < 0.25:
            lab["withoutFeatures"] = ["Heartbeat"]
        if self.calm:
            return lab | {"pathFailure": 3600.0}
        oddity = rng.choice([{"notifyAs": "blade2.example.net"}, {"notifyWithUnknownAvp": True}, *[{}] * 10])
        return lab | {
            "pathFailure": rng.choice([40.0, 40.0, 3600.0]),
            "areaCapacity": rng.choice([None, BASE_RATE + 900, 3 * BASE_RATE + 900]),
            "tmgiQuota": rng.choice([1000, 1000, 9, 4]),
            "security": rng.choice(["OnRequest", "Never"]),
            # Activations that keep failing, where each notice of it is refused, never let status settle.
            "activationDelay": 0 if oddity else rng.choice([0, 0, 0, 0, 2.0]),
            "startLifetime": 30 if rng.random() < 0.1 else None,
            # Never refuseAudits, as a notification that is lost in a gap then goes unnoticed: a stated limit.
            "habits": ["denies waiting flows"] if rng.random() < 0.3 else [],
            **oddity,
        }

    async def _end_the_faults(self):
        world = self.world
        await asyncio.sleep(self.rng.uniform(0, 15))
        world.faults.wire = world.faults.api = 0
        world.faults.api_latency, world.faults.in_order = 0.02, True
        asyncio.get_running_loop().before_callback = None
        for carrier in world.carriers.values():
            carrier.middle.intercept = None
        await asyncio.sleep(max(self.rng.uniform(0, 30), self.moves.cut_off_until - clock.now()))
        self.moves.end_all()
        self.moves.mend_all_specs()
        # A suspended bearer is not audited, so its status is promised to be true only once it is resumed.
        for body in promises.bearers(world):
            world.store.edit(BEARER, body, {"suspend": None})
        await asyncio.sleep(45)
        self.moves.mend_all_specs()
        await self._do_what_the_limits_ask_of_a_person()
        await self._settled(despite_scarcity=True)
        assert not self.calm or not self.witness.cut_needlessly(), self.witness.cut_needlessly()

    async def _do_what_the_limits_ask_of_a_person(self):
        world, needs_reset = self.world, self.moves.needs_reset or self.outlasts_quarantine
        if needs_reset:
            assert not world.crashes, world.crashes[0]
            self.witness.forgive()
        for name, carrier in world.carriers.items():
            if needs_reset:
                world.reset(name)
                for lab in carrier.labs:  # Nothing is on record of what a former BM-SC was told in the lost time.
                    if lab.node.host != world.status(name, BMSC).get("host"):
                        lab.core.restart()
            elif self.moves.needs_audit:
                carrier.middle.drop()
        await asyncio.sleep(20 * (needs_reset or self.moves.needs_audit))

    async def _recover(self):
        if not self.calm:
            await recoveries.is_quick(self.world)
            await self._settled()

    async def _settled(self, **options):
        def check():
            promises.status_is_true(self.world)
            promises.off_air_is_shown(self.world)
            promises.lineups_are_true(self.world)
            promises.services_are_true(self.world)
            promises.tenants_are_apart(self.world)
            promises.groups_are_together(self.world)
            promises.loss_has_healed(self.world, **options)

        await eventually(check, 3 * _LONGEST_PAUSE)

    async def _contest(self):
        """All bearers lose the air at once, and what is scarce must then go by priority."""
        world, carrier = self.world, self.world.carriers["default"]
        if self.calm or self.rng.random() < 0.4:
            return
        world.middle.rejects, capacity = None, carrier.core.settings.area_capacity
        carrier.configure(activationDelay=0)
        self._retry_those_that_wait_long()
        await asyncio.sleep(25)
        await self._settled(despite_scarcity=True)
        had_an_area = {body["metadata"]["uid"] for body in promises.bearers(world, carrier) if shown_flow(body)}
        # Capacity that appears while a slow BM-SC is asked in turn goes to whose turn it is: a stated limit.
        carrier.configure(
            areaCapacity=capacity if carrier.core.settings.start_delay else self.rng.choice([capacity, 0])
        )
        for lab in carrier.labs:
            carrier.middle.restart_bmsc(lab)
        await asyncio.sleep(self.rng.uniform(5, 70))
        carrier.configure(areaCapacity=capacity)
        await asyncio.sleep(5)
        await self._settled(despite_scarcity=True)
        # A refusal holds only until a restart, so a Stalled bearer has taken its turn at what is scarce once more.
        if not any(reason(body) in _FINAL_REFUSALS for body in promises.bearers(world, carrier)):
            promises.the_most_urgent_have_won(world, carrier)
        for body in promises.bearers(world, carrier):
            lost_its_area = reason(body) in ("OverlappingArea", "WaitingForArea") and "applied" not in body["status"]
            assert not (lost_its_area and body["metadata"]["uid"] in had_an_area), f"a sibling took the area of {body}"

    def _retry_those_that_wait_long(self):
        for body in promises.bearers(self.world):
            if reason(body) == "OutcomeUnknown" or (
                shown_flow(body) and reason(body) in ("ResourcesExceeded", "WaitingForArea")
            ):
                self.world.retry(body)

    async def _lift_the_limits(self):
        for name, carrier in self.world.carriers.items():
            carrier.configure(areaCapacity=None, tmgiQuota=1000)
            carrier.middle.rejects = None
            self.world.edit(name, BMSC, namespaceLimits=None, allowedNamespaces=None)
        for _ in range(5):  # One may return to its previous values only when the longest pause is over.
            await asyncio.sleep(_LONGEST_PAUSE / 5)
            self._retry_those_that_wait_long()
        await self._settled()

    async def _rest(self):
        world = self.world
        await eventually(lambda: self._has_been_quiet(25), 3 * _LONGEST_PAUSE)
        await promises.steady_state_is_silent(world, self.silence)
        await self._settled()
        for carrier in world.carriers.values():
            assert not self.witness.leaked(carrier), f"leaked: {self.witness.leaked(carrier)}"
            # After a gap the operator renews all that it holds, so the BM-SC learns what that is.
            renewed = set()
            for lab in carrier.labs:
                lab.core.watchers.append(lambda action, _, renewed=renewed: renewed.update(action.renew))
            carrier.configure(reopen=0)
            carrier.middle.drop()
            await asyncio.sleep(6)
            assert renewed == promises.shown_tmgis(world, carrier), f"renewed: {sorted(renewed)}"

    def _has_been_quiet(self, seconds):
        assert asyncio.get_running_loop().time() - self.world.store.writes[-1][0] >= seconds, "never at rest"
