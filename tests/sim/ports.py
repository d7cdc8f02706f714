"""Watching the lineups through a whole history: a port is listed for one bearer at most, and leaves before its STOP.

The operator waits only briefly for a lineup, so nothing is asked of it while those writes fail or are slow.
"""

from collections import defaultdict
from functools import partial

from mbms_operator.api.kinds import LINEUP
from mbms_operator.support import clock
from tests.sim import promises

_SLOW_API = 0.2


class Ports:
    def __init__(self, world):
        self.faults = []
        self.judged = 0
        self._world = world
        world.store.listeners.append(self._stored)
        for carrier in world.carriers.values():
            for core in (lab.core for lab in carrier.labs):
                core.close_media = partial(self._closing, carrier, core, core.close_media)

    def _can_be_judged(self):
        return self._world.faults.api_latency < _SLOW_API and clock.now() > self._world.store.lineup_trouble_until

    def _listed(self, carrier):
        names = defaultdict(set)
        for (namespace, _), lineup in self._world.store.objects[LINEUP].items():
            if promises.carrier_of(self._world, lineup) is carrier:
                for entry in lineup.get("status", {}).get("bearers", ()):
                    names[entry["address"], entry["port"]].add(
                        (namespace, entry["name"], entry["tmgi"], entry["flowId"])
                    )
        return names

    def _stored(self, kind, body, _):
        if kind is LINEUP and self._can_be_judged():
            self.judged += 1
            for port, entries in self._listed(promises.carrier_of(self._world, body)).items():
                if len({entry[:2] for entry in entries}) > 1:
                    self.faults.append(f"at {clock.now():.1f}, {port} is listed for {sorted(entries)}")

    def _closing(self, carrier, core, close, flow):
        passage, tmgi = carrier.middle.passing, flow.lease.tmgi
        is_prompt = passage and passage.fault is None
        stops = is_prompt and any(
            (it.tmgi, it.flow_id, it.qos) == (tmgi, flow.id, None) for it in passage.action.bearers
        )
        releases = is_prompt and (tmgi in passage.action.release or passage.action.release_all)
        if (stops or releases) and flow.lease.expires_at > clock.now() and self._can_be_judged():
            self.judged += 1
            listed = self._listed(carrier)[core.settings.advertised_addresses[0], flow.port]
            if any(entry[2:] == (tmgi, flow.id) for entry in listed):
                self.faults.append(f"at {clock.now():.1f}, {passage.action} ended {listed} while it was listed")
        close(flow)
