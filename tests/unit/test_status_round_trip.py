"""What a runner stores, its successor reads back."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbms_operator.api.bearer import BearerStatus
from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.api.common import RETRY_ANNOTATION
from mbms_operator.api.kinds import BEARER, POOL
from mbms_operator.api.resource import Resource
from mbms_operator.mb2.link.restart_counter import KnownBmsc
from mbms_operator.mb2.params import UserPlaneSecurity
from mbms_operator.mb2.results import BEARER_PROBLEMS
from mbms_operator.mb2.values import Area, Arp, Cell, Qos
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.records import (
    Bearer,
    Flow,
    OffAirPeriod,
    Pool,
    PoolRecord,
    SuspectedLoss,
    TmgiGrant,
)
from mbms_operator.reconcile.bearer.retry_state import RetryState
from mbms_operator.reconcile.context import BmscContext
from mbms_operator.reconcile.store.bearer_status import read_bearer, read_claim, read_flow, write_bearer
from mbms_operator.reconcile.store.pool_status import read_pool, read_unpooled, write_pool, write_unpooled
from mbms_operator.support.clock import ClockReading
from tests.manifests import bmsc, manifest

AT = ClockReading(100.0, 1_800_000_000.0)
CONTEXT = BmscContext("default", BmscSpec.model_validate(bmsc()["spec"]), KnownBmsc("bmsc.example.net"), lambda _: {})
STORED = ("id", "serial", "params", "addresses", "port", "secured", "radio_frequencies", "results", "suspected_loss")
FLAGS = ("activating", "outcome_unknown")


def resource(kind, **spec):
    body = manifest(kind.name)
    meta = {"uid": "u", "resourceVersion": "1", "generation": 3, "annotations": {RETRY_ANNOTATION: "now"}}
    return Resource.parse(kind, {"metadata": body["metadata"] | meta, "spec": body["spec"] | spec})


problem = st.none() | st.sampled_from([*BEARER_PROBLEMS.values(), problems.NEVER_ANSWERED, problems.TMGI_REPLACED])
tmgi = st.binary(min_size=6, max_size=6).map(lambda it: it.hex().upper())
flow_id, serial = st.integers(0, 0xFFFF), st.integers(1, 2**53 - 1)
params = st.builds(
    resource(BEARER).spec.params._replace,
    qos=st.builds(
        Qos,
        st.sampled_from([1, 65]),
        st.sampled_from([1000, 64_000]),
        st.just(64_000),
        st.builds(Arp, st.integers(1, 15), st.booleans(), st.booleans()),
    ),
    area=st.sampled_from([Area((1, 2)), Area((), (Cell("001-01", 7),)), Area((3,), (Cell("310-410", 1),))]),
    start_time=st.none() | st.integers(1_700_000_000, 1_900_000_000),
    security=st.sampled_from(UserPlaneSecurity),
    fec=st.none() | st.just(b"v=0\r\n"),
)
flows = st.builds(
    Flow,
    st.builds(TmgiGrant, tmgi, serial),
    flow_id,
    serial,
    params=params,
    addresses=st.sampled_from([(), ("192.0.2.1",), ("192.0.2.1", "2001:db8::1")]),
    port=st.none() | st.integers(1, 0xFFFF),
    radio_frequencies=st.lists(st.integers(0, 2**32 - 1), max_size=3).map(tuple),
    suspected_loss=st.none() | st.sampled_from(SuspectedLoss),
    results=st.none() | st.just([{"fec": "Applied"}]),
    **dict.fromkeys(("secured", *FLAGS), st.booleans()),
)


@given(st.sampled_from(UserPlaneSecurity), st.none() | flows, st.none() | params, problem, problem)
def test_a_bearer(security, flow, applied, refusal, outage):
    source = resource(BEARER, userPlane={"security": security.value})
    shown = flow.suspected_loss.value if flow and flow.suspected_loss else problems.STARTING
    bearer = Bearer(source, shown, flow=flow, applied=flow.params if flow else applied)
    bearer.retry_state = RetryState(refusal, outage)
    if not flow or flow.suspected_loss:
        bearer.off_air = OffAirPeriod(AT.wall - 0.123, AT.now, None)
    status = json.loads(json.dumps(write_bearer(bearer, CONTEXT, None, {}, AT.wall)))
    assert BearerStatus.model_validate(status).model_dump(by_alias=True, exclude_unset=True, mode="json") == status

    successor = read_bearer(source, status, AT.now)
    assert (successor.applied, successor.retry_state[:2]) == (bearer.applied, (refusal, outage))
    assert read_claim(status, CONTEXT) == (flow and (flow.grant.tmgi, flow.grant.grant_number))
    if flow:
        successor.flow = read_flow(successor, flow.grant, status, CONTEXT, AT)
        assert [getattr(successor.flow, it) for it in STORED + FLAGS] == [getattr(flow, it) for it in STORED + FLAGS]
    successor.problem = bearer.problem
    assert write_bearer(successor, CONTEXT, None, status, AT.wall) == status


@given(st.dictionaries(st.tuples(tmgi, serial), st.dictionaries(flow_id, st.sampled_from(["x", "y"]))))
def test_a_pool_in_its_own_status_and_in_the_bmscs(listed):
    source = resource(POOL)
    pool = Pool(source.key)
    for grant_number, names in listed.items():
        pool.grants[grant := TmgiGrant(*grant_number)] = None
        grant.flows = {id: Flow(grant, id, bearer_name=name) for id, name in names.items()}
    assert {
        (tmgi, grant_number): names
        for tmgi, grant_number, names in read_pool(write_pool(PoolRecord(source, pool=pool), {}))
    } == listed
    unpooled = {
        (tmgi, grant_number): set(names)
        for tmgi, grant_number, names in read_unpooled(write_unpooled([pool]), pytest.fail)
    }
    assert unpooled == {grant_number: set(names) for grant_number, names in listed.items()}
