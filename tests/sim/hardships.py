"""More moves for a history: lasting troubles, signs that may be false, and faults of the cluster itself."""

from mbms_operator.api.kinds import BEARER, BMSC, LINEUP
from mbms_operator.kube.informer.cache import CACHED_KINDS
from mbms_operator.support import clock
from tests.sim import promises
from tests.sim.moves import BASE_RATE, Moves
from tests.sim.promises import SECOND
from tests.sim.world import QUARANTINE

FIRST_VERSION = 10**6
_LARGE_AREA = {"serviceAreas": None, "cells": [{"plmn": "001-01", "eci": 100 + eci} for eci in range(80)]}
_STREAMS = [{"port": 5004, "group": "233.252.0.1:5004"}]


class Hardships(Moves):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.needs_audit = self.needs_reset = False
        """What a person must see to afterwards, as the docs say, because the limits of the promises were passed."""
        self.cut_off_until = 0.0
        self._copies = 0
        self._is_moving_data = False

    def weights(self):
        harmless = {self.cut_off_for_long: 0.6, self.lose_the_route: 0.4, self.copy_the_datastore: 0.2}
        harmless |= {self.deny_us: 0.4, self.busy: 0.3, self.relabel: 0.5, self.retime: 0.2}
        if self.calm:
            return super().weights() | harmless
        link = {self.refuse_cers: 0.3, self.fall_mute: 0.4, self.lose_the_bmsc: 0.6, self.refuse_release_of_all: 0.3}
        link |= {self.lose_notifications: 0.3, self.play_a_namesake: 0.4, self.change_peers: 0.2}
        cluster = {self.refuse_writes: 0.5, self.restore_the_datastore: 0.15, self.replace_the_bmsc: 0.15}
        specs = {self.spoil_a_spec: 0.4, self.add_media: 0.8}
        return super().weights() | harmless | link | cluster | specs

    def end_all(self):
        while self.undoings:
            self.undoings.pop()()

    # The cluster

    def cut_off_for_long(self):
        pods = self.world.living_pods()
        if pod := self._pick([it for it in pods if it.leads] or pods):
            pod.cut_off(seconds := self.rng.uniform(15, 75))
            self.cut_off_until = max(self.cut_off_until, clock.now() + seconds)
            if len(pods) < 2 and self.rng.random() < 0.7:
                self.world.start_pod()
        return pod and (pod.name, f"until {clock.now() + seconds:.1f}")

    def lose_the_route(self):
        return self._for_a_while(self.world.store, "is_unrouted", 6)

    def refuse_writes(self):
        """Of one bearer's status, or of all pools' or lineups'."""
        body, store = self._pick(promises.bearers(self.world)), self.world.store
        one = f"/{body['metadata']['namespace']}/mbmsbearers/{body['metadata']['name']}/" if body else "/tmgipools/"
        where = self.rng.choice([one, one, "/tmgipools/", "/mbmslineups/", "/configmaps"])
        store.refuses = lambda method, path, body: where in path
        return where, self._undo_within(60, lambda: setattr(store, "refuses", lambda *_: False))

    def _with_the_api_server_stopped(self, work):
        store = self.world.store
        if self._is_moving_data:
            return

        def do_it():
            work()
            store.lineup_trouble_until = clock.now() + 30
            for pod in self.world.living_pods():
                for kind in CACHED_KINDS:
                    pod.break_watch(kind, self.rng.uniform(0.5, 3))
            store.down = self._is_moving_data = False

        store.down = self._is_moving_data = True
        self._after(1.0, lambda: setattr(store, "down", True))
        self._after(2.0, do_it)

    def copy_the_datastore(self):
        self._copies += 1
        first_version = FIRST_VERSION - 20_000 * self._copies
        self._with_the_api_server_stopped(lambda: self.world.store.renumber(first_version))

    def restore_the_datastore(self):
        if self._is_moving_data or self._copies:
            return
        store, restore = self.world.store, self.world.store.snapshot()

        def go_back():
            restore(store.version + 1000)
            self.needs_reset = True  # No replica may have seen the newer state.
            for carrier in self.world.carriers.values():
                self.causes.note(carrier, "beyond the limits")

        self._after(self.rng.uniform(1, 10), lambda: self._with_the_api_server_stopped(go_back))

    def replace_the_bmsc(self):
        """It is deleted, which waits for its bearers. Then it is removed by force, and made anew."""
        store, name = self.world.store, self.carrier.name

        def replace():
            body = store.get(BMSC, name)
            store.delete(BMSC, body, force=True)
            store.create(BMSC, "", {"metadata": {"name": name}, "spec": body["spec"]})
            store.lineup_trouble_until = clock.now() + 30  # No runner writes them in between.

        if self.rng.random() < 0.5 and store.get(BMSC, name)["metadata"].get("finalizers") and self._has_pool():
            store.delete(BMSC, store.get(BMSC, name))
        replace()
        # A new object has no record of requests that may still arrive: a stated limit.
        if any(not it.is_settled and it.sent_at > clock.now() - QUARANTINE for it in self.carrier.middle.passages):
            self.needs_reset = True

    def _has_pool(self):
        return bool(promises.pools(self.world, self.carrier))

    def retime(self):
        timers = {"heartbeat": self.rng.choice(["3s", "5s"]), "pathFailure": self.rng.choice(["15s", "25s"])}
        self.world.edit(self.carrier.name, BMSC, timers=timers)
        return timers

    def change_peers(self):
        if self.carrier.name == SECOND:
            return None
        ports = self.rng.sample([3868, 3869, 3870], self.rng.randint(1, 2) if self.carrier.core.settings.front else 1)
        self.world.edit(
            "default", BMSC, peers=[{"address": "127.0.0.1", "port": it, "transport": "TCP"} for it in ports]
        )
        return ports

    # Specs

    def relabel(self):
        if body := self._pick(promises.bearers(self.world)):
            labels = {"shift": self.rng.choice(["day", "night"])}
            self.world.store.save(BEARER, body | {"metadata": body["metadata"] | {"labels": labels}})
        for namespace in "ab" if self.world.store.objects[LINEUP] else ():
            if not self.world.store.get(LINEUP, "day", namespace):
                self.world.add_lineup("day", namespace, selector={"matchLabels": {"shift": "day"}})

    def add_media(self):
        if body := self._pick(promises.bearers(self.world)):
            change = self.rng.choice([{"streams": _STREAMS}, {"service": {}}, {"service": None}])
            self.world.store.edit(BEARER, body, {"userPlane": change})
            return body["metadata"]["name"], change
        return None

    def spoil_a_spec(self):
        """For a while it is invalid, or too large for the room that is left."""
        if not (body := self._pick(promises.bearers(self.world))):
            return None
        self._change(body, self.rng.choice([{"qos": {"qci": 0}}, {"area": _LARGE_AREA}]))
        self._undo_within(30, lambda: self._mend(body))
        return body["metadata"]["name"]

    def _mend(self, body):
        self._change(body, {"qos": {"qci": 65}, "area": {"serviceAreas": [self.rng.randint(1, 6)], "cells": None}})

    def mend_all_specs(self):
        """A restore may have brought a spoilt one back."""
        for body in promises.bearers(self.world):
            if not body["spec"]["qos"]["qci"] or body["spec"]["area"].get("cells") == _LARGE_AREA["cells"]:
                self._mend(body)

    def burst(self):
        for _ in range(self.rng.randint(70, 100)):
            self.count += 1
            qos = {"guaranteedBitrate": BASE_RATE + self.count}
            priority, namespace = self.rng.randint(1, 15), self.rng.choice("ab")
            area = {"serviceAreas": None, "cells": [{"plmn": "001-01", "eci": 1000 + self.count}]}
            self.world.add_bearer(f"burst{self.count}", priority=priority, namespace=namespace, area=area, qos=qos)

    # The carrier

    def deny_us(self):
        return self._configure_for_a_while(self.rng.choice([3, 10, 1000]), allowedHosts=([], None))

    def refuse_release_of_all(self):
        until = self._configure_for_a_while(30, releaseAllError=(self.rng.choice([3004, 5012]), None))
        return until, self.reset()

    def refuse_cers(self):
        middle = self.carrier.middle
        middle.refuses_cers = self.rng.choice([3004, 3010, 4003])
        middle.drop()
        return middle.refuses_cers, self._undo_within(40, lambda: setattr(middle, "refuses_cers", None))

    def fall_mute(self):
        self.needs_audit = True  # A silence that ends before a heartbeat meets it hides a notification.
        return self._for_a_while(self.carrier.middle, "is_mute", 30)

    def lose_the_bmsc(self):
        """The agent loses the way to one BM-SC, which lives on. Its mate, if there is one, can still be reached."""
        middle, lab = self.carrier.middle, self._serving_lab()
        if not self.carrier.core.settings.front:
            return None
        self.needs_audit = True
        middle.unreachable.add(lab)
        return lab.node.host, self._undo_within(90, lambda: middle.unreachable.discard(lab))

    def lose_notifications(self):
        self.needs_audit = True
        return self._for_a_while(self.carrier.middle, "loses_notices", 10), self.terminate(), self.create()

    def play_a_namesake(self):
        """The same Bmsc starts in a second cluster, and releases everything."""
        self.carrier.carry_out(release_all=True)
