"""Stories that leave an operator's objects in the states that a successor must take over.

A record holds the objects as the API server had them, and each GAR that the BM-SC got, which rebuilds its state.
"""

import base64

from mbms_operator.api.kinds import BEARER, BMSC, POOL
from mbms_operator.lab.control_api import state_json
from mbms_operator.lab.procedures import GarProcessor
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.messages import GcsActionRequest
from mbms_operator.support import clock
from tests.e2e.proxies import Wire
from tests.e2e.rig import ORIGIN
from tests.tools import until

LAB = {"serviceAreas": list(range(1, 50)), "qcis": [65], "areaCapacity": 200_000, "advertisedAddresses": ["192.0.2.10"]}
CELLS = {"serviceAreas": None, "cells": [{"plmn": "001-01", "eci": 4097}]}


async def at_rest(rig, wire):
    options = {
        "inactive": {"active": False},
        "cells": {"area": CELLS},
        "secured": {"userPlane": {"security": "Required", "fec": {"sdp": "v=0\r\n"}, "service": {}}},
        "suspended": {},
    }
    for area, (name, spec) in enumerate(options.items(), 10):
        await rig.add_bearer(name, [area], **spec)
        await rig.reaches(name, "Inactive" if name == "inactive" else "OnAir")
    await rig.edit("suspended", suspend=True, area={"serviceAreas": [20]})
    await rig.reaches("suspended", "Suspended")
    await journal_is_empty(rig)


async def in_a_burst(rig, wire):
    """Each kind of request has reached the BM-SC, and no answer has come back."""
    await rig.add_bearer("leaving", [9])
    await rig.settled(5)
    wire.to_operator = lambda frame, message: b"" if avps.BEARER_RESPONSE in message.fields else frame
    await rig.edit("own", area={"serviceAreas": [8]})
    await rig.edit("leaving", active=False)
    for number in range(6):
        await rig.add_bearer(
            f"new{number}", [10 + number], **[{}, {"pool": "p"}, {"pool": "p", "tmgiGroup": "h"}][number % 3]
        )
    await until(
        lambda: len(rig.lab.core.flows()) >= 9 and rig.lab.server.requests["update"] and rig.lab.server.requests["stop"]
    )


async def with_a_condemned_tmgi(rig, wire):
    """A START on a group's TMGI got no answer. The group has moved, and the release has not got through."""
    old = (await rig.status("north"))["tmgi"]

    def lose_an_answer(frame, message):
        return b"" if any(it.get(avps.TMGI) == old for it in message.fields.get(avps.BEARER_RESPONSE, ())) else frame

    wire.to_operator = lose_an_answer
    wire.to_bmsc = lambda frame, message: b"" if GcsActionRequest.from_fields(message.fields).release else frame
    await rig.add_bearer("cells", pool="p", tmgiGroup="g", area=CELLS)

    async def all_have_moved():
        shown = [await rig.get(name) for name in ("north", "south", "cells")]
        return all("flowId" in body["status"] and body["status"]["tmgi"] != old for body in shown)

    await until(all_have_moved)


async def with_refused_changes(rig, wire):
    """In place and by replacement, for good and for now."""
    for name, change, reason in (
        ("own", {"area": {"serviceAreas": [99]}}, "UnknownServiceArea"),
        ("pooled", {"qos": {"qci": 1}}, "QosRejected"),
        ("north", {"qos": {"guaranteedBitrate": "256k"}}, "ResourcesExceeded"),
    ):
        await rig.edit(name, **change)

        async def previous_values_are_on_air():
            return "flowId" in await rig.reaches(name, reason)  # noqa: B023

        await until(previous_values_are_on_air)
    await journal_is_empty(rig)


STORIES = (at_rest, in_a_burst, with_a_condemned_tmgi, with_refused_changes)


async def journal_is_empty(rig):
    async def is_empty():
        return "journal" not in (await rig.status("default", BMSC))["state"]

    await until(is_empty)


async def record(rig, story):
    lab = await rig.start_lab(LAB, media=False)
    heard, receive = [], lab.server.request_received

    def request_received(connection, request):
        if GcsActionRequest.from_fields(request.fields) != GcsActionRequest():
            heard.append(base64.b64encode(request.header.pack(request.command.request.encode(request.fields))).decode())
        receive(connection, request)

    lab.server.request_received = request_received
    wire = await rig.stack.enter_async_context(Wire(lab.address).running())
    await rig.add_bmsc(port=wire.address.port)
    operator = rig.start_operator()
    await rig.create(POOL, "p", {"size": 6})
    group = {"pool": "p", "tmgiGroup": "g"}
    for area, (name, spec) in enumerate(
        {"own": {}, "pooled": {"pool": "p"}, "north": group, "south": group}.items(), 1
    ):
        await rig.add_bearer(name, [area], **spec)
    await rig.settled(4)
    await journal_is_empty(rig)
    await story(rig, wire)
    operator.kill()
    objects = [body for kind in (BMSC, POOL, BEARER) for body in await rig.client.items(kind.collection())]
    return {
        "lab": LAB,
        "restartCounter": lab.core.restart_counter,
        "requests": heard,
        "air": air(lab),
        "objects": objects,
    }


def air(lab):
    return [[flow[key] for key in ("tmgi", "flowId", "port")] for flow in state_json(lab.server)["flows"]]


def rebuild(lab, recorded):
    core = lab.core
    core.restart_counter = lab.server.node.state_id = recorded["restartCounter"]
    client = core.client(ORIGIN, "example.org", clock.now())
    client.features = core.settings.features()
    for frame in recorded["requests"]:
        fields = avps.MB2C.decode(base64.b64decode(frame)).fields
        core.note_counters(client, fields[avps.RESTART_COUNTER], None)
        procedures = GarProcessor(core, client, clock.now(), clock.wall())
        procedures.carry_out(GcsActionRequest.from_fields(fields), allocates=avps.ALLOCATION_REQUEST in fields)
    assert air(lab) == recorded["air"]
