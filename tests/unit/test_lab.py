"""These tests check the lab BM-SC's rules for TMGIs, bearers and pre-emption, and its control API."""

import aiohttp
import pytest

from mbms_operator.lab.bmsc import run_lab
from mbms_operator.lab.bmsc_model import BmscModel, NullMediaPorts
from mbms_operator.lab.procedures import GarProcessor
from mbms_operator.lab.settings import LabSettings
from mbms_operator.mb2.messages import BearerRequest, GcsActionRequest
from mbms_operator.mb2.results import AllocationResult, BearerResult, DeallocationResult
from mbms_operator.mb2.values import ALL_FEATURES, Area, Arp, Qos, StartStopIndication
from mbms_operator.support import clock


class Bench:
    """The bench applies GARs directly to a BM-SC's model, without Diameter or a clock."""

    def __init__(self, **settings):
        self.core = BmscModel(LabSettings.model_validate(settings), NullMediaPorts())
        self.client = self.core.client("gcs.example", "example", 0)

    def ask(self, host="gcs.example", now=0, **action):
        """Return the answer to a GAR from `host`. `action` holds the fields of a `GcsActionRequest`."""
        client = self.core.client(host, "example", now)
        client.features = ALL_FEATURES
        processor = GarProcessor(self.core, client, now, now)
        return processor.carry_out(GcsActionRequest(**action), allocates="bearers" not in action)

    def bearer(self, indication=StartStopIndication.START, area=1, rate=64, arp=(5,), host="gcs.example", **more):
        """Return the response to one bearer request. `arp` is (priority, may_preempt, preemptible), or a prefix."""
        request = BearerRequest(indication, qos=Qos(65, rate, rate, Arp(*arp)), area=Area((area,)), **more)
        return self.ask(host, bearers=(request,)).bearers[0]


def test_a_quota_gives_partial_success():
    allocation = Bench(tmgiQuota=2).ask(allocate=3).allocation
    assert (len(allocation.tmgis), allocation.result) == (2, AllocationResult.SUCCESS | AllocationResult.TOO_MANY_TMGIS)


def test_one_client_cannot_touch_anothers_tmgi():
    bench = Bench()
    tmgi = bench.bearer().tmgi
    assert bench.bearer(tmgi=tmgi, area=2, host="other").result == BearerResult.AUTHORIZATION_REJECTED
    assert bench.ask("other", release=(tmgi,)).released == ((tmgi, DeallocationResult.AUTHORIZATION_REJECTED),)
    assert bench.ask("other", renew=(tmgi,)).allocation.result == AllocationResult.AUTHORIZATION_REJECTED
    bench.ask("other", release_all=True)
    assert len(bench.core.flows()) == 1


def test_a_release_of_all_that_is_not_authorised_names_what_it_has_left():
    bench = Bench()
    tmgi = bench.bearer().tmgi
    bench.core.settings = LabSettings.model_validate({"allowedHosts": []})
    assert bench.ask(release_all=True).released == ((tmgi, DeallocationResult.AUTHORIZATION_REJECTED),)


def test_an_unlisted_host_is_not_authorised():
    assert Bench(allowedHosts=["other"]).ask(allocate=1).allocation.result == AllocationResult.AUTHORIZATION_REJECTED


def test_expiry_ends_flows_and_tells_of_both_unless_renewed():
    bench = Bench(tmgiLifetime=10)
    kept = bench.bearer().tmgi
    lapsed = bench.bearer().tmgi
    bench.ask(renew=(kept,), now=5)
    bench.core.advance(10)
    assert (list(bench.core.leases), bench.client.expired) == ([kept], [lapsed])
    assert [(notice.tmgi, notice.event, notice.diagnostic) for notice in bench.client.notices] == [(lapsed, 1, 0)]


def test_overlap_and_changes_beyond_arp_are_refused():
    bench = Bench()
    first = bench.bearer()
    flow = {"tmgi": first.tmgi, "flow_id": first.flow_id}
    assert bench.bearer(tmgi=first.tmgi).result == BearerResult.OVERLAPPING_AREA
    assert bench.bearer(StartStopIndication.UPDATE, rate=128, **flow).result == BearerResult.QOS_REJECTED
    assert bench.bearer(StartStopIndication.UPDATE, arp=(1,), **flow).succeeded
    assert bench.bearer(StartStopIndication.STOP, tmgi=first.tmgi, flow_id=9).result == BearerResult.UNKNOWN_FLOW
    assert bench.bearer(StartStopIndication.STOP, **flow).succeeded
    assert bench.bearer(StartStopIndication.STOP, **flow).result == BearerResult.TMGI_NOT_IN_USE


def test_a_start_may_name_its_flow_as_the_older_wording_allowed():
    bench = Bench(release=12)
    (tmgi,) = bench.ask(allocate=1).allocation.tmgis
    assert bench.bearer(tmgi=tmgi, flow_id=77).flow_id == 77
    assert bench.bearer(tmgi=tmgi, flow_id=77, area=2).result == BearerResult.INVALID_COMBINATION


def test_a_raised_restart_counter_drops_all_of_a_client():
    bench = Bench()
    bench.bearer()
    for counter, flows_left in ((5, 1), (5, 1), (4, 1), (6, 0)):
        bench.core.note_counters(bench.client, counter, None)
        assert len(bench.core.flows()) == flows_left


@pytest.mark.parametrize(
    ("arp", "rate", "survivors"),
    [
        ((1, False), 64, None),
        ((1, True), 64, [9, 14, 1]),
        ((1, True), 128, [14, 1]),
        ((1, True), 192, None),
        ((12, True), 64, None),
    ],
)
def test_pre_emption_takes_only_lower_vulnerable_sessions_lowest_first(arp, rate, survivors):
    """Three flows fill the area. `survivors` are the priorities on air after a fourth START, or None if it fails."""
    bench = Bench(areaCapacity=192)
    for other in ((9,), (12,), (14, False, False)):
        bench.bearer(arp=other)
    response = bench.bearer(arp=arp, rate=rate)
    assert [flow.qos.arp.priority for flow in bench.core.flows()] == (survivors or [9, 12, 14])
    assert response.result == (BearerResult.SUCCESS if survivors else BearerResult.RESOURCES_EXCEEDED)
    assert len(bench.client.notices) == (4 - len(survivors) if survivors else 0)


def test_priority_15_is_never_pre_empted():
    bench = Bench(areaCapacity=64)
    bench.bearer(arp=(15, True, True))
    assert bench.bearer(arp=(1, True)).result == BearerResult.RESOURCES_EXCEEDED
    assert ([flow.qos.arp.priority for flow in bench.core.flows()], bench.client.notices) == ([15], [])


async def test_a_mate_and_the_host_change_places_at_each_restart():
    async with run_lab(LabSettings(host="one.example", mate="two.example")) as lab:
        hosts = []
        for _ in range(3):
            lab.server.restart()
            hosts.append(lab.server.node.host)
    assert hosts == ["two.example", "one.example", "two.example"]


async def test_the_control_api_reads_state_causes_events_and_explains_mistakes():
    async with run_lab(LabSettings()) as lab, aiohttp.ClientSession(f"http://{lab.control}") as http:

        async def call(method, path, **options):
            async with http.request(method, path, **options) as response:
                return response.status, await response.json()

        bench = Bench()
        bench.core = lab.core
        (tmgi,) = bench.ask(allocate=1, now=clock.now()).allocation.tmgis
        bench.bearer(area=7, tmgi=tmgi)
        _, state = await call("GET", "/state")
        assert [(flow["tmgi"], flow["serviceAreas"]) for flow in state["flows"]] == [(tmgi, [7])]
        assert await call("POST", f"/tmgis/{tmgi}/flows/2/terminate") == (404, {"error": f"TMGI {tmgi} has no flow 2"})
        await call("POST", f"/tmgis/{tmgi}/flows/1/terminate?diagnostic=4")
        assert (lab.core.flows(), list(lab.core.leases)) == ([], [tmgi])
        await call("POST", f"/tmgis/{tmgi}/expire")
        assert not lab.core.leases
        assert await call("POST", "/restart") == (200, {"restartCounter": state["restartCounter"] + 1})
        assert (await call("PATCH", "/settings", json={"tmgiQuota": 3}))[1]["tmgiQuota"] == 3
        status, body = await call("PATCH", "/settings", json={"release": 13})
        assert (status, body["error"]) == (400, "release: Input should be 12, 14 or 18")
        assert (await call("PATCH", "/settings", data="[1"))[0] == 400
