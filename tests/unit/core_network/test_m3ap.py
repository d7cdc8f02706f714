"""These tests check the M3AP codec against pycrate and fixed octets, and the reaction to each flaw in a message."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mbms_operator.core_network.wire import m3ap, per_types
from mbms_operator.core_network.wire import m3ap_errors as errors
from mbms_operator.core_network.wire import m3ap_ies as ie
from mbms_operator.core_network.wire.m3ap import FAILURE, REQUEST, RESPONSE, Pdu
from mbms_operator.core_network.wire.m3ap_containers import FIELD, Criticality, IeError, IeErrorType
from mbms_operator.core_network.wire.m3ap_errors import ReceivedPdu, receive
from mbms_operator.core_network.wire.m3ap_ies import Cause, CriticalityDiagnostics, GlobalMceId, M3ConnectionIds
from mbms_operator.core_network.wire.session import M1Tunnel
from mbms_operator.mb2.values import Arp, Cell, Qos, make_tmgi
from tests.tools import ROOT
from tests.unit.core_network import pycrate_m3ap as pycrate

VECTORS = {
    name: bytes.fromhex(text) for name, text in json.loads((ROOT / "tests/data/m3ap-vectors.json").read_text()).items()
}
MESSAGES = [
    (procedure, outcome)
    for procedure in m3ap.PROCEDURES.values()
    for outcome in ie.OUTCOMES
    if procedure.message(outcome)
]
REJECT, IGNORE, NOTIFY = Criticality


def bits(count):
    return st.integers(0, 2**count - 1)


def some(items, most=4):
    return st.lists(items, min_size=1, max_size=most).map(tuple)


def maybe(items):
    return st.none() | items


plmns = st.sampled_from(["001-01", "262-42", "310-410"])
rates = st.integers(0, ie.MAX_BITRATE)
tunnels = st.builds(M1Tunnel, st.ip_addresses().map(str), st.ip_addresses().map(str), bits(32))
connections = some(st.builds(M3ConnectionIds, maybe(bits(16)), maybe(bits(16))))
criticalities = st.sampled_from(Criticality)
ie_errors = st.builds(
    IeError, criticalities, bits(16), st.sampled_from([IeErrorType.MISSING, IeErrorType.NOT_UNDERSTOOD])
)
CAUSES = [Cause(group, name) for group, causes in ie.CAUSES.items() for name in causes.root + causes.additions]
VALUES = {
    ie.MME_ID: bits(16),
    ie.MCE_ID: bits(16),
    ie.TMGI: st.builds(make_tmgi, bits(24), plmns),
    ie.SESSION_ID: bits(8),
    ie.QOS: st.builds(Qos, bits(8), rates, rates, st.builds(Arp, bits(4), st.booleans(), st.booleans())),
    ie.DURATION: st.integers(0, 19 * 86400 - 1),
    ie.SERVICE_AREA: some(bits(16), 256),
    ie.TNL: tunnels,
    ie.ALTERNATIVE_TNL: tunnels,
    ie.DIAGNOSTICS: st.builds(
        CriticalityDiagnostics,
        maybe(bits(8)),
        maybe(st.sampled_from(ie.OUTCOMES)),
        maybe(criticalities),
        maybe(some(ie_errors)),
    ),
    ie.CAUSE: st.sampled_from(CAUSES),
    ie.TIME_TO_WAIT: st.sampled_from([1, 2, 5, 10, 20, 60]),
    ie.RESET_TYPE: st.just(ie.RESET_ALL) | connections,
    ie.CONNECTIONS: connections,
    ie.MINIMUM_TIME: st.integers(1, 256),
    ie.GLOBAL_MCE_ID: st.builds(GlobalMceId, plmns, bits(16), maybe(bits(8))),
    ie.MCE_NAME: st.text("abcXYZ019 '()+,-./:=?", min_size=1, max_size=150),
    ie.SERVED_AREAS: some(bits(16), 200),
    ie.TRANSFER_TIME: bits(64),
    ie.STOP_TIME: bits(64),
    ie.REESTABLISHMENT: st.just(True),
    ie.CELL_LIST: some(st.builds(Cell, plmns, bits(28)), 30),
}


def pdus(procedure, outcome):
    """Return a strategy for every valid message of one kind."""
    rows = procedure.message(outcome).rows
    mandatory, optional = (
        {row.ie: VALUES[row.ie] for row in rows if row.is_mandatory is must} for must in (True, False)
    )
    return st.fixed_dictionaries(mandatory, optional=optional).map(lambda ies: Pdu(procedure, outcome, ies))


def assert_pycrate_agrees(pdu):
    theirs = pycrate.value_of(pdu)
    assert pycrate.decode(pdu.encode()) == theirs
    assert receive(pycrate.encode(theirs)) == ReceivedPdu(pdu)
    assert pdu.encode() == pycrate.encode(theirs)


def test_there_are_seven_procedures_and_their_tables_are_pycrates():
    assert (len(m3ap.PROCEDURES), len(MESSAGES)) == (7, 17)
    for procedure in m3ap.PROCEDURES.values():
        for outcome in ie.OUTCOMES:
            ours = procedure.message(outcome)
            theirs = pycrate.message(procedure.code, outcome)
            assert (ours and [(row.ie.id, row.is_mandatory, row.criticality) for row in ours.rows]) == (
                theirs and [(row["id"], row["presence"] == "mandatory", row["criticality"]) for row in theirs[2]]
            )


@pytest.mark.parametrize(("procedure", "outcome"), MESSAGES, ids=str)
@settings(max_examples=40)
@given(data=st.data())
def test_pycrate_agrees_in_both_directions(procedure, outcome, data):
    assert_pycrate_agrees(data.draw(pdus(procedure, outcome)))


@pytest.mark.parametrize("cause", CAUSES, ids=lambda cause: f"{cause.group}-{cause.name}")
def test_pycrate_agrees_on_every_cause(cause):
    assert_pycrate_agrees(Pdu(m3ap.ERROR_INDICATION, REQUEST, {ie.CAUSE: cause}))


START = receive(VECTORS["start-request"]).pdu


@pytest.mark.parametrize("count", [2330, 4096])
def test_pycrate_agrees_on_a_start_that_goes_in_fragments(count):
    assert_pycrate_agrees(
        START._replace(ies=START.ies | {ie.CELL_LIST: tuple(Cell("001-01", eci) for eci in range(count))})
    )


@pytest.mark.parametrize("count", [127, 128, 16383])
def test_pycrate_agrees_on_long_lists_of_service_areas(count):
    assert_pycrate_agrees(Pdu(m3ap.CONFIGURATION_UPDATE, REQUEST, {ie.SERVED_AREAS: tuple(range(count))}))


@pytest.mark.parametrize("count", [16384, 20000])
def test_pycrate_reads_the_longer_lists_that_it_cannot_write(count):
    pdu = Pdu(m3ap.CONFIGURATION_UPDATE, REQUEST, {ie.SERVED_AREAS: tuple(range(count))})
    assert (pycrate.decode(pdu.encode()), receive(pdu.encode())) == (pycrate.value_of(pdu), ReceivedPdu(pdu))


@pytest.mark.parametrize("name", VECTORS)
def test_fixed_octets_are_read_and_written_again(name):
    assert receive(VECTORS[name]).pdu.encode() == VECTORS[name]


def test_a_manifests_values_are_found_in_fixed_octets():
    assert [START.ies[wanted] for wanted in (ie.TMGI, ie.SERVICE_AREA, ie.QOS, ie.TNL)] == [
        "00000100F110",
        (101, 102),
        Qos(65, 64000, 64000, Arp(5, may_preempt=False, preemptible=True)),
        M1Tunnel("232.0.0.1", "127.0.0.3", 1),
    ]


BODY = per_types.Sequence(per_types.SequenceOf(FIELD, 0, 65535), extensible=True)


def edited(name, edit):
    """Return the named vector after `edit` has changed its list of (id, criticality, octets)."""
    outcome, (code, criticality, body) = per_types.decode(m3ap.ENVELOPE, VECTORS[name], [])
    (fields,) = per_types.decode(BODY, body, [])
    return per_types.encode(
        m3ap.ENVELOPE, (outcome, (code, criticality, per_types.encode(BODY, (tuple(edit(list(fields))),))))
    )


def with_unknown(name, criticality):
    return edited(name, lambda fields: [*fields, (999, criticality, b"\1")])


def without(name, id):
    return edited(name, lambda fields: [field for field in fields if field[0] != id])


def as_received(pdu):
    """Return a message's procedure, outcome, cause and diagnostics, as its receiver decodes them."""
    pdu = receive(pdu.encode()).pdu
    return pdu.procedure, pdu.outcome, pdu.ies.get(ie.CAUSE), pdu.ies.get(ie.DIAGNOSTICS)


def test_an_unknown_ie_in_a_request_is_rejected_reported_or_ignored_as_it_asks():
    rejected = receive(with_unknown("start-request", REJECT))
    diagnostics = CriticalityDiagnostics(ies=(IeError(REJECT, 999, IeErrorType.NOT_UNDERSTOOD),))
    assert (rejected.pdu, as_received(rejected.reply)) == (None, (m3ap.START, FAILURE, errors.REJECTED, diagnostics))
    diagnostics = CriticalityDiagnostics(ies=(IeError(NOTIFY, 999, IeErrorType.NOT_UNDERSTOOD),))
    assert receive(with_unknown("start-request", NOTIFY)) == ReceivedPdu(START, None, diagnostics)
    assert receive(with_unknown("start-request", IGNORE)) == ReceivedPdu(START)


def test_an_unknown_ie_in_a_response_fails_the_procedure_or_is_indicated():
    rejected, notified = (receive(with_unknown("start-response", criticality)) for criticality in (REJECT, NOTIFY))
    assert (rejected.pdu.outcome, rejected.pdu.ies[ie.CAUSE], rejected.reply) == (FAILURE, errors.REJECTED, None)
    diagnostics = CriticalityDiagnostics(0, RESPONSE, REJECT, (IeError(NOTIFY, 999, IeErrorType.NOT_UNDERSTOOD),))
    assert notified.pdu.outcome == RESPONSE
    assert as_received(notified.reply) == (m3ap.ERROR_INDICATION, REQUEST, errors.NOTIFIED, diagnostics)


@pytest.mark.parametrize(
    ("name", "id", "reply"),
    [
        ("start-request", 2, m3ap.START),
        ("start-request", 0, m3ap.ERROR_INDICATION),  # The failure message would need that id.
        ("stop-request", 1, m3ap.ERROR_INDICATION),  # A stop has no failure message.
        ("setup-request", 20, m3ap.SETUP),
    ],
)
def test_a_request_without_an_ie_that_it_needs_is_refused_by_name(name, id, reply):
    received = receive(without(name, id))
    procedure, _, cause, diagnostics = as_received(received.reply)
    assert (received.pdu, procedure, cause) == (None, reply, errors.REJECTED)
    assert diagnostics.ies == (IeError(REJECT, id, IeErrorType.MISSING),)


def test_a_missing_ie_that_may_be_ignored_is():
    assert receive(without("reset-all", 9)) == ReceivedPdu(Pdu(m3ap.RESET, REQUEST, {ie.RESET_TYPE: ie.RESET_ALL}))


@pytest.mark.parametrize(
    "edit",
    [lambda fields: [fields[0], *fields], lambda fields: [fields[1], fields[0], *fields[2:]]],
    ids=["twice", "order"],
)
def test_a_falsely_constructed_request_is_refused(edit):
    received = receive(edited("start-request", edit))
    assert (received.pdu, as_received(received.reply)) == (
        None,
        (m3ap.START, FAILURE, errors.FALSELY_CONSTRUCTED, None),
    )


@pytest.mark.parametrize("criticality", [REJECT, IGNORE])
def test_a_mandatory_value_without_meaning_is_refused_whatever_its_sender_says(criticality):
    data = edited("start-request", lambda fields: [(6, criticality, b"\3\5\0\1") if f[0] == 6 else f for f in fields])
    assert (receive(data).pdu, receive(data).reply.ies[ie.DIAGNOSTICS].ies[0].id) == (None, 6)


def test_what_a_later_release_adds_is_passed_over():
    later_cause = edited("start-failure", lambda fields: [fields[0], (9, IGNORE, b"\x08\x50")])
    assert receive(later_cause) == ReceivedPdu(Pdu(m3ap.START, FAILURE, {ie.MME_ID: 1}))
    # This Global MCE ID has its extension bit set, and an unknown member of one octet after the known ones.
    longer_id = edited(
        "setup-request", lambda fields: [(18, REJECT, b"\x80" + fields[0][2][1:] + b"\1\1\7"), *fields[1:]]
    )
    assert receive(longer_id) == receive(VECTORS["setup-request"])


def test_a_qos_without_rates_or_an_arp_has_no_priority():
    bare = edited("start-request", lambda fields: [(4, REJECT, b"\0\x09") if f[0] == 4 else f for f in fields])
    assert receive(bare).pdu.ies[ie.QOS] == Qos(9, 0, 0, Arp(15, False, False))


@pytest.mark.parametrize(
    ("criticality", "cause"), [(REJECT, errors.REJECTED), (NOTIFY, errors.NOTIFIED), (IGNORE, None)]
)
def test_an_unknown_procedure_goes_by_its_criticality(criticality, cause):
    pdu, reply, _ = receive(per_types.encode(m3ap.ENVELOPE, (REQUEST, (42, criticality, b"\0\0\0"))))
    expected = cause and (m3ap.ERROR_INDICATION, REQUEST, cause, CriticalityDiagnostics(42, REQUEST, criticality))
    assert (pdu, reply and as_received(reply)) == (None, expected)


@pytest.mark.parametrize(
    "data",
    [
        b"",
        VECTORS["start-request"][:-1],
        VECTORS["start-request"] + b"\0",
        b"\0\0\0\xc4",
        bytes(m3ap.MAX_PDU_OCTETS + 1),
    ],
    ids=["empty", "short", "long", "a length without its octets", "too long"],
)
def test_octets_that_are_no_message_are_indicated(data):
    pdu, reply, _ = receive(data)
    assert (pdu, as_received(reply)) == (None, (m3ap.ERROR_INDICATION, REQUEST, errors.TRANSFER_SYNTAX, None))


def test_a_flawed_error_indication_is_not_answered():
    assert receive(with_unknown("error-indication", REJECT)).reply is None
    assert receive(edited("error-indication", lambda fields: [(0, IGNORE, b"\0")])) == ReceivedPdu()


@settings(max_examples=1000)
@given(st.sampled_from(sorted(VECTORS.values())), st.lists(st.tuples(bits(8), bits(8)), min_size=1, max_size=4))
def test_a_damaged_message_is_read_whole_or_answered_with_one_that_is(data, damage):
    damaged = bytearray(data)
    for place, octet in damage:
        damaged[place % len(data)] = octet
    pdu, reply, _ = receive(bytes(damaged))
    if reply:
        assert receive(reply.encode()).reply is None
    if pdu and pdu.outcome == REQUEST:
        rows = pdu.procedure.request.rows
        assert all(row.ie in pdu.ies for row in rows if row.is_mandatory and row.criticality is REJECT)
