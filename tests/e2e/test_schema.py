import json

import pytest

from mbms_operator.api.crd import definition
from mbms_operator.api.kinds import BEARER, BMSC, CUSTOM_KINDS, POOL
from mbms_operator.reconcile.interfaces import ApiError
from mbms_operator.support import clock
from tests.manifests import BAD, GOOD, manifest

KINDS = {kind.name: kind for kind in CUSTOM_KINDS}


async def verdict(rig, body):
    kind = KINDS[body["kind"]]
    try:
        await rig.client.call(
            "POST", f"{kind.collection(rig.namespace * kind.namespaced)}?dryRun=All&fieldValidation=Strict", body
        )
    except ApiError as error:
        assert error.status in (400, 422), error
        return str(error)
    return None


async def test_the_api_server_takes_the_good_manifests(rig):
    assert [said for body in GOOD if (said := await verdict(rig, body))] == []


async def test_the_api_server_refuses_the_bad_manifests_and_names_the_field(rig):
    verdicts = [(field, await verdict(rig, body)) for field, body in BAD]
    assert [(field, said) for field, said in verdicts if field not in (said or "")] == []


@pytest.mark.parametrize(
    ("kind", "spec", "change"),
    [
        (BEARER, {}, {"poolRef": {"name": "p"}}),
        (BEARER, {}, {"bmscRef": {"name": "other"}}),
        (BEARER, {"poolRef": {"name": "p"}}, {"poolRef": None}),
        (BEARER, {"poolRef": {"name": "p"}}, {"poolRef": {"name": "q"}}),
        (BEARER, {"poolRef": {"name": "p"}}, {"tmgiGroup": "g"}),
        (POOL, {}, {"bmscRef": {"name": "other"}}),
        (BMSC, {}, {"origin": {"host": "other"}}),
        (BMSC, {}, {"destination": {"host": "other"}}),
    ],
)
async def test_references_and_identities_cannot_change(rig, kind, spec, change):
    await rig.create(kind, "x", manifest(kind.name, **spec)["spec"])
    with pytest.raises(ApiError, match=f"{next(iter(change))} cannot be changed"):
        await rig.edit("x", kind, **change)


async def test_defaults_are_filled_in(rig):
    bearer, pool, bmsc = [
        (await rig.create(kind, "x", manifest(kind.name)["spec"]))["spec"] for kind in (BEARER, POOL, BMSC)
    ]
    assert (bearer["active"], bearer["suspend"], bearer["restorePolicy"]) == (True, False, "Always")
    assert bearer["qos"]["arp"] == {"priority": 5, "mayPreempt": False, "preemptible": True}
    assert pool["bmscRef"] == {"name": "default"}
    assert bmsc["timers"] == {
        "request": "5s",
        "heartbeat": "30s",
        "watchdog": "30s",
        "reconnect": "1s",
        "pathFailure": "2m",
        "quarantine": "30s",
    }


async def test_no_refusal_shows_a_pattern_and_one_of_a_form_shows_an_example(rig):
    said = [(field, await verdict(rig, body)) for field, body in BAD if not field.startswith("metadata")]
    assert [it for _, it in said if "[0-9" in it or "[a-z" in it or "should match" in it] == []
    for field in ("spec.startTime", "spec.poolRef.name", "spec.origin.host", "spec.userPlane.service.name"):
        assert {"such as" in it for blamed, it in said if blamed == field} == {True}
    assert '"pattern"' not in json.dumps([definition(kind) for kind in CUSTOM_KINDS])


async def test_cells_do_not_swell_the_managed_fields(rig):
    cells = [{"plmn": "001-01", "eci": eci} for eci in range(4096)]
    stored = await rig.add_bearer("x", area={"cells": cells})
    assert len(json.dumps(stored["metadata"]["managedFields"])) < 1000


async def test_other_spellings_reach_the_air_as_their_values(rig):
    await rig.start()
    tomorrow = clock.rfc3339(clock.wall() + 86_400)[:10]
    await rig.add_bearer("x", qos={"guaranteedBitrate": "64000000m"}, startTime=f"{tomorrow} 13:30 +0530")
    applied = (await rig.reaches("x", "Scheduled"))["applied"]
    (flow,) = rig.lab.core.flows()
    assert (flow.qos.guaranteed_bitrate, applied["startTime"]) == (64_000, f"{tomorrow}T08:00:00Z")
