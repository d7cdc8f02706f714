"""An MCE that is slow, resets a session in mid-procedure or answers wrongly, and what the application is told."""

import logging

import pytest

from mbms_operator.core_network import m3_association, sm_transport
from mbms_operator.core_network.wire import m3ap
from mbms_operator.core_network.wire import m3ap_ies as ie
from mbms_operator.core_network.wire.m3ap import FAILURE, RESPONSE
from mbms_operator.core_network.wire.m3ap_errors import NO_RADIO_RESOURCES
from mbms_operator.core_network.wire.m3ap_ies import M3ConnectionIds
from mbms_operator.core_network.wire.sgmb import GMB, SGMB, StartStopIndication
from mbms_operator.diameter.avp import Avp
from mbms_operator.diameter.formats import OCTETS
from mbms_operator.mb2.messages import BearerRequest
from mbms_operator.mb2.results import BearerEvent, BearerResult
from mbms_operator.mb2.values import Arp, Cell, Qos
from mbms_operator.mb2.values import StartStopIndication as Mb2Indication
from tests.tools import until
from tests.unit.core_network.test_peers import FAULT, IDENTITY, ask_the_gateway, foreign_mce, m3_on_tcp, request_for  # noqa: F401

INSIDE = [{"name": "inside", "serviceAreas": [1]}]
"""The lab's own MCE leaves area 101 to the foreign one."""


async def asked_to_start(start_rig, **settings):
    rig = await start_rig(mces=INSIDE, **settings)
    peer = await foreign_mce(rig)
    assert (await peer.ask(m3ap.SETUP, IDENTITY)).outcome == RESPONSE
    bearer = await rig.start(101)
    return rig, peer, bearer, {ie.MME_ID: (await peer.next()).ies[ie.MME_ID], ie.MCE_ID: 7}


async def is_next_asked_about_another_session(rig, peer):
    other = await rig.start(101)
    return (await peer.next()).ies.get(ie.TMGI) == other.tmgi


@pytest.mark.parametrize(
    ("pending", "named_by"), [("start", "mme_id"), ("update", "mme_id"), ("update", "mce_id"), ("stop", "mce_id")]
)
async def test_a_partial_reset_aborts_the_procedure_that_it_names(start_rig, pending, named_by):
    rig, peer, bearer, ids = await asked_to_start(start_rig)
    if pending != "start":
        peer.send(m3ap.START, RESPONSE, ids)
        await (rig.update(bearer, 101, arp=(4,)) if pending == "update" else rig.stop(bearer))
        await peer.next()
    named = M3ConnectionIds(**{named_by: ids[ie.MME_ID if named_by == "mme_id" else ie.MCE_ID]})
    assert (await peer.ask(m3ap.RESET, FAULT | {ie.RESET_TYPE: (named,)})).outcome == RESPONSE
    peer.send(getattr(m3ap, pending.upper()), RESPONSE, ids)  # A late answer is no error.
    if pending != "stop":
        again = await peer.next()
        assert (again.procedure, again.ies[ie.REESTABLISHMENT]) == (m3ap.START, True)
        assert again.ies[ie.QOS].arp.priority == (4 if pending == "update" else 5)
        peer.send(m3ap.START, RESPONSE, {ie.MME_ID: again.ies[ie.MME_ID], ie.MCE_ID: 8})
    assert await is_next_asked_about_another_session(rig, peer)


async def test_a_partial_reset_of_another_session_aborts_nothing(start_rig):
    rig, peer, _, ids = await asked_to_start(start_rig)
    await peer.ask(m3ap.RESET, FAULT | {ie.RESET_TYPE: (M3ConnectionIds(999), M3ConnectionIds())})
    peer.send(m3ap.START, RESPONSE, ids)
    assert await is_next_asked_about_another_session(rig, peer)


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [({ie.MME_ID: 999}, "allocated-MME"), ({ie.MCE_ID: 9}, "allocated-MCE"), ({ie.MME_ID: 999, ie.MCE_ID: 9}, "pair")],
)
async def test_a_response_with_wrong_ids_gets_an_error_indication(start_rig, wrong, cause):
    rig, peer, bearer, ids = await asked_to_start(start_rig)
    peer.send(m3ap.START, RESPONSE, ids)
    await rig.stop(bearer)
    await peer.next()
    peer.send(m3ap.STOP, RESPONSE, ids | wrong)
    indication = await peer.next()
    assert (indication.procedure, cause in indication.ies.pop(ie.CAUSE).name) == (m3ap.ERROR_INDICATION, True)
    assert indication.ies == ids | wrong
    peer.send(m3ap.STOP, RESPONSE, ids)
    assert await is_next_asked_about_another_session(rig, peer)


async def test_an_mce_that_is_slower_than_sm_is_asked_once(start_rig, monkeypatch):
    monkeypatch.setattr(sm_transport, "_T3_RESPONSE", 0.02)
    rig, peer, _, ids = await asked_to_start(start_rig, delayedResponse=True)
    starts = []
    receive = rig.network.mme.request_received
    monkeypatch.setattr(rig.network.mme, "request_received", lambda *call: (starts.append(call), receive(*call)))
    await until(lambda: len(starts) >= 2)
    peer.send(m3ap.START, RESPONSE, ids)
    await until(lambda: rig.state["gateway"]["sessions"][0]["atMme"])
    assert await is_next_asked_about_another_session(rig, peer)


@pytest.mark.parametrize("is_admitted", [True, False])
async def test_an_activation_is_announced_only_after_the_gateways_word(start_rig, is_admitted):
    rig, peer, bearer, ids = await asked_to_start(start_rig, delayedResponse=True, activationDelay=0.01)
    audit = BearerRequest(Mb2Indication.UPDATE, bearer.tmgi, bearer.flow_id, Qos(65, 64_000, 64_000, Arp(5)))
    assert (await rig.ask(audit))[0].result & BearerResult.ACTIVATION_ONGOING
    assert rig.notifications == []
    if is_admitted:
        peer.send(m3ap.START, RESPONSE, ids)
    else:
        peer.send(m3ap.START, FAILURE, {ie.MME_ID: ids[ie.MME_ID], ie.CAUSE: NO_RADIO_RESOURCES})
    ((_, event, _),) = await until(lambda: rig.notifications)
    assert event == (BearerEvent.ACTIVATED if is_admitted else BearerEvent.ACTIVATION_FAILED)


@pytest.mark.parametrize(
    ("how", "cause"),
    [("silence", "got no answer within"), ("close", "the peer has closed it"), ("junk", "announced a message of")],
)
async def test_each_closure_is_logged_with_its_cause(start_rig, monkeypatch, caplog, how, cause):
    caplog.set_level(logging.INFO)
    rig, peer, _, ids = await asked_to_start(start_rig)
    if how == "silence":
        monkeypatch.setattr(m3_association, "ANSWER_TIMEOUT", 0.05)
        peer.send(m3ap.START, RESPONSE, ids)
        await rig.start(101)
    elif how == "close":
        peer.writer.close()
    else:
        peer.writer.write(b"\xff" * 4)
    await until(lambda: rig.state["mme"]["mces"] == ["inside"])
    (line,) = (message for message in caplog.messages if "association with 001-01-99 is closed" in message)
    assert cause in line


@pytest.mark.parametrize(
    ("first", "second", "overlaps"),
    [((101,), 10, True), (10, (101,), True), ((102,), 10, False), (11, 10, False)],
)
async def test_a_cell_overlaps_the_whole_service_area_that_it_lies_in(start_rig, first, second, overlaps):
    cells = [{"plmn": "001-01", "eci": eci, "serviceArea": 101} for eci in (10, 11)]
    rig = await start_rig(mces=[{"name": "north", "serviceAreas": [101, 102], "cells": cells}])

    def start(place, **more):
        return (
            rig.start(*place, **more) if isinstance(place, tuple) else rig.start(cells=(Cell("001-01", place),), **more)
        )

    result = (await start(second, tmgi=(await start(first)).tmgi)).result
    assert result == (BearerResult.OVERLAPPING_AREA if overlaps else BearerResult.SUCCESS)


@pytest.mark.parametrize("interface", [GMB, SGMB], ids=["Gmb", "SGmb"])
async def test_the_gateway_accepts_the_optional_avps_of_a_start(start_rig, interface):
    rig = await start_rig(gatewayInterface=interface.name)
    imsi = Avp("3GPP-IMSI", 1, OCTETS, vendor=10415).encode(b"001011234567890")
    profile = Avp("3GPP-GPRS-Negotiated-QoS-Profile", 5, OCTETS, vendor=10415).encode(b"99-0b921f7396fefe742bffff")
    start = request_for(StartStopIndication.START)
    assert await ask_the_gateway(rig, interface, interface.re_auth, start, imsi + profile) == (2001, [])
    unknown = Avp("Unknown", 9999, OCTETS, vendor=10415).encode(b"")
    assert (await ask_the_gateway(rig, interface, interface.re_auth, start, unknown))[0] == 5001
