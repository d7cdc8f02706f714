"""A bearer's digest, requests and stored values are those of the last release.

The journal stores digests, and an upgrade or a rollback compares them across releases.
"""

import json
from collections import namedtuple
from enum import Enum

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mbms_operator.api.broadcast import BroadcastSpec, air_json
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.digest import params_digest
from tests.released.sources import LAST
from tests.sim.releases import module_of

TMGI = "00000100F110"
WALL = 1_800_000_000
PLAIN = {"area": {"serviceAreas": [101]}, "qos": {"qci": 65, "guaranteedBitrate": "64k", "arp": {"priority": 5}}}
LOCAL = {
    "address": "192.0.2.1",
    "port": 5000,
    "multicastAddresses": ["233.252.0.1", "ff3e::1"],
    "sourceAddresses": ["192.0.2.2"],
    "tunnelId": 7,
}
FULL = PLAIN | {
    "area": {"serviceAreas": [101, 102], "cells": [{"plmn": "001-01", "eci": 4097}]},
    "startTime": "2040-04-26T08:00:00Z",
    "userPlane": {
        "security": "Required",
        "fec": {"sdp": "v=0\r\n"},
        "rohc": {"flows": [{"descriptions": ["permit out ip from any to any"], "fullHeaderPeriod": "1500ms"}]},
        "local": LOCAL,
    },
}


def params_of(spec):
    return BroadcastSpec.model_validate(spec).params()


@pytest.mark.parametrize(("spec", "digest"), [(PLAIN, "42bdcf30"), (FULL, "2ab9cb74")], ids=["plain", "full"])
def test_digests_are_those_that_release_c1872a7_stored(spec, digest):
    assert params_of(spec).digest() == digest, "A new field must default to None, in the spec and in BearerParams."


def lists_of(items):
    return st.lists(items, min_size=1, max_size=3, unique_by=lambda item: json.dumps(item, sort_keys=True))


def objects(required, **optional):
    return st.fixed_dictionaries(required, optional=optional)


cells = lists_of(objects({"plmn": st.sampled_from(["001-01", "310-410"]), "eci": st.integers(0, 2)}))
service_areas = lists_of(st.integers(0, 2))
arp = objects({"priority": st.integers(1, 15)}, mayPreempt=st.booleans(), preemptible=st.booleans())
qos = objects(
    {"qci": st.sampled_from([1, 65]), "guaranteedBitrate": st.sampled_from([1000, "64k"]), "arp": arp},
    maxBitrate=st.sampled_from(["64k", "2M"]),
)
rohc_flow = objects(
    {"descriptions": lists_of(st.text("a '\"\\", min_size=1, max_size=4).map("permit out {}".format))},
    profile=st.sampled_from(["RTP", "UDP"]),
    fullHeaderPeriod=st.integers(1, 999_999).map("{}ms".format),
)
PARTS = {
    "area": objects({"serviceAreas": service_areas}, cells=cells) | objects({"cells": cells}),
    "qos": qos,
    "startTime": st.sampled_from([None, "1970-01-01T00:00:00Z", "2020-01-01T00:00:00Z", "2040-04-26T08:00:00Z"]),
    "userPlane": objects(
        {},
        security=st.sampled_from(["None", "Requested", "Required"]),
        fec=objects({"sdp": st.text(min_size=1, max_size=8)}),
        rohc=objects({"flows": lists_of(rohc_flow)}, maxCid=st.integers(0, 16)),
        local=st.sampled_from([LOCAL, LOCAL | {"address": "2001:db8::1", "tunnelId": 0}]),
    ),
}
specs = objects(PARTS)


@pytest.fixture(scope="module")
def release():
    """Return the last release's modules for a bearer's spec and for the dictionary."""
    return module_of(LAST, "api.air"), module_of(LAST, "mb2.dictionary")


@settings(deadline=None)
@given(spec=specs)
def test_digests_agree_with_the_released_code(release, spec):
    air, _ = release
    assert params_of(spec).digest() == air.AirSpec.model_validate(spec).params().digest()


@settings(deadline=None)
@given(spec=specs, change=objects({}, **PARTS))
def test_decisions_octets_and_status_agree_with_the_released_code(release, spec, change):
    def behaviour(model, to_json, dictionary):
        old = model.model_validate(spec).params()
        new = model.model_validate(spec | change).params()
        requests = (new.start(TMGI, WALL), new.update(TMGI, 1, old), new.update(TMGI, 1, None))
        return {
            "same": new.same_on_air(old, WALL),
            "replacement": new.needs_restart_from(old, WALL),
            "features": int(new.features_needed()),
            "octets": [dictionary.BEARER_REQUEST.encode(request.to_fields()) for request in requests],
            "applied": to_json(new),
        }

    air, released_avps = release
    assert behaviour(BroadcastSpec, air_json, avps) == behaviour(air.AirSpec, air.air_json, released_avps)


def renamed(value, grown=None, added=None):
    """Return a copy in which every class has another name, and the class `grown` has one more member."""
    if not isinstance(value, tuple):
        return value
    members = [renamed(member, grown, added) for member in value]
    if not hasattr(value, "_fields"):
        return tuple(members)
    if type(value).__name__ == grown:
        return namedtuple("Other", [*value._fields, "added"], defaults=[None])(*members, added)
    return namedtuple("Other", value._fields)(*members)


@pytest.mark.parametrize("grown", ["BearerParams", "Qos", "Arp", "Area", "Cell", "LocalUserPlane", "Rohc", "RohcFlow"])
def test_a_new_member_changes_the_digest_only_when_it_is_set(grown):
    params = params_of(FULL)
    assert params_digest(renamed(params, grown)) == params.digest()
    digests = {params_digest(renamed(params, grown, added)) for added in (None, 0, 1, "", (1, 2))}
    assert len(digests) == 5


def test_the_names_within_a_new_member_are_not_hashed():
    params = params_of(FULL)
    named = namedtuple("Window", "size mode")(1, Enum("Mode", {"FAST": 2}).FAST)
    assert params_digest(renamed(params, "BearerParams", named)) == params_digest(
        renamed(params, "BearerParams", (1, 2))
    )
