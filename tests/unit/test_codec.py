"""These tests check the Diameter codec and the MB2-C values with round trips, damaged input and known faults."""

import contextlib
import itertools
import string

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbms_operator.diameter import base, formats
from mbms_operator.diameter.avp import MAX_NESTING, Avp, Grammar
from mbms_operator.diameter.errors import DiameterError, ResultCode
from mbms_operator.diameter.message import MAX_MESSAGE_SIZE, MessageFramer
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2 import values
from mbms_operator.mb2.messages import (
    BearerRequest,
    BearerResponse,
    GcsActionAnswer,
    GcsActionRequest,
    GcsNotificationRequest,
)
from mbms_operator.mb2.outcome import mismatch
from mbms_operator.mb2.values import Area, Arp, Cell, LocalUserPlane, Qos, Rohc, RohcFlow, StartStopIndication
from tests.unit.test_vectors import VECTORS

MESSAGES = [bytes.fromhex(vector["hex"]) for vector in VECTORS if vector["kind"] == "message"]
TMGI = "00000100F110"

u32 = st.integers(0, 2**32 - 1)
plmns = st.from_regex(r"[0-9]{3}-[0-9]{2,3}", fullmatch=True)
tmgis = st.builds(values.make_tmgi, st.integers(0, 2**24 - 1), plmns)
areas = st.builds(
    Area,
    st.lists(st.integers(0, 65535), min_size=1, max_size=256, unique=True).map(tuple),
    st.lists(st.builds(Cell, plmns, st.integers(0, values.MAX_ECI)), max_size=8).map(tuple),
)
both_families = st.tuples(st.ip_addresses(v=4).map(str), st.ip_addresses(v=6).map(str))
local_planes = st.builds(LocalUserPlane, st.ip_addresses().map(str), u32, both_families, both_families, u32)
rules = st.lists(st.text(string.printable, max_size=200), min_size=1, max_size=4).map(tuple)
rohc_flows = st.builds(RohcFlow, rules, u32, st.none() | st.floats(0, 3600, width=32))
requests = st.builds(
    BearerRequest,
    st.sampled_from(StartStopIndication),
    tmgi=st.none() | tmgis,
    flow_id=st.none() | st.integers(0, 65535),
    qos=st.none()
    | st.builds(Qos, st.integers(1, 254), u32, u32, st.builds(Arp, st.integers(1, 15), st.booleans(), st.booleans())),
    area=st.none() | areas,
    start_time=st.none() | st.integers(formats.EARLIEST_TIME, formats.LATEST_TIME),
    security=st.booleans(),
    local=st.none() | local_planes,
    fec=st.none() | st.binary(),
    rohc=st.none() | st.builds(Rohc, st.lists(rohc_flows, min_size=1, max_size=16).map(tuple), u32),
)


def decode_group(avp, data):
    return avp.content.decode(data, avps.MB2C.known)


@given(requests)
def test_a_bearer_request_survives_the_wire_and_fits_its_bound(request):
    data = avps.BEARER_REQUEST.content.encode(request.to_fields())
    assert BearerRequest.from_fields(decode_group(avps.BEARER_REQUEST, data)) == request
    assert len(data) + 12 <= request.largest_size()


@given(st.integers(0, values.MAX_LIFETIME))
def test_every_lifetime_survives_the_wire_in_both_forms(seconds):
    assert values.DURATION.decode(values.DURATION.encode(seconds)) == seconds
    assert values.DURATION.decode(seconds.to_bytes(4)) == seconds


@given(st.lists(st.sampled_from(MESSAGES), min_size=1, max_size=5), st.lists(st.integers(0, 3000)))
def test_messages_are_found_however_the_stream_is_cut(messages, cuts):
    stream = b"".join(messages)
    framer = MessageFramer()
    edges = [0, *sorted(cuts), len(stream) + 3000]
    frames = [frame for start, end in itertools.pairwise(edges) for frame in framer.feed(stream[start:end])]
    assert frames == messages


@given(st.sampled_from(MESSAGES), st.lists(st.tuples(st.integers(4, 600), st.integers(0, 255)), min_size=1, max_size=6))
def test_a_damaged_message_raises_only_our_error(message, damage):
    frame = bytearray(message)
    for position, octet in damage:
        frame[4 + position % (len(frame) - 4)] = octet
    with contextlib.suppress(DiameterError):
        decoded = avps.MB2C.decode(bytes(frame))
        assert all(
            typed.from_fields(decoded.fields) is not None
            for typed in (GcsActionRequest, GcsActionAnswer, GcsNotificationRequest)
        )


@pytest.mark.parametrize(
    ("start", "code"),
    [
        (b"\2\0\0\x14", ResultCode.UNSUPPORTED_VERSION),
        (b"\1\0\0\0", ResultCode.INVALID_MESSAGE_LENGTH),
        (b"\1\0\0\x15", ResultCode.INVALID_MESSAGE_LENGTH),
        (b"\1" + (MAX_MESSAGE_SIZE + 4).to_bytes(3), ResultCode.INVALID_MESSAGE_LENGTH),
    ],
)
def test_a_bad_header_is_refused_from_its_first_four_octets(start, code):
    with pytest.raises(DiameterError) as caught:
        list(MessageFramer().feed(start))
    assert caught.value.code == code


UNKNOWN = Avp("Unknown", 99999, formats.OCTETS, vendor=1).encode(b"abc")
GOOD = avps.TMGI.encode(TMGI)


@pytest.mark.parametrize(
    ("data", "code", "blamed"),
    [
        (b"", ResultCode.MISSING_AVP, avps.TMGI.wrap(bytes(6))),
        (GOOD + GOOD, ResultCode.AVP_OCCURS_TOO_MANY_TIMES, GOOD),
        (avps.TMGI.wrap(b"short"), ResultCode.INVALID_AVP_LENGTH, avps.TMGI.wrap(b"short")),
        (GOOD + UNKNOWN, ResultCode.AVP_UNSUPPORTED, UNKNOWN),
        (GOOD[:14], ResultCode.INVALID_AVP_LENGTH, avps.TMGI.wrap(b"")),
        (GOOD[:5] + bytes(3) + GOOD[8:], ResultCode.INVALID_AVP_LENGTH, avps.TMGI.wrap(b"")),
    ],
)
def test_an_error_knows_its_code_and_its_avp(data, code, blamed):
    with pytest.raises(DiameterError) as caught:
        decode_group(avps.DEALLOCATION_RESPONSE, data)
    assert (caught.value.code, caught.value.failed_avp) == (code, blamed)


def test_the_m_bit_counts_on_unknown_avps_alone():
    harmless = Avp("Unknown", 99999, formats.OCTETS, mandatory=False).encode(b"x")
    counter_with_m = Avp("Restart-Counter", 932, formats.UNSIGNED32, vendor=10415).encode(1)
    assert decode_group(avps.DEALLOCATION_RESPONSE, harmless + GOOD + counter_with_m) == {avps.TMGI: TMGI}


def test_nesting_has_a_limit():
    def nested(levels):
        return base.PROXY_INFO.encode(nested(levels - 1)) if levels else b""

    assert decode_group(avps.DEALLOCATION_RESPONSE, GOOD + nested(MAX_NESTING - 1))
    with pytest.raises(DiameterError, match="nest deeper"):
        decode_group(avps.DEALLOCATION_RESPONSE, GOOD + nested(MAX_NESTING))


def test_an_empty_release_never_becomes_a_release_of_all():
    assert avps.DEALLOCATION_REQUEST not in GcsActionRequest(release=()).to_fields()
    assert avps.DEALLOCATION_REQUEST in GcsActionRequest(release_all=True).to_fields()


@pytest.mark.parametrize(
    ("result", "succeeded"), [(None, True), (1, True), (0x2001, True), (5, True), (4, False), (1 << 20, False)]
)
def test_success_is_a_mask(result, succeeded):
    assert BearerResponse(result).succeeded is succeeded


@pytest.mark.parametrize(
    "responses",
    [(), (BearerResponse(1, TMGI, 1),) * 2, (BearerResponse(1, "FFFFFF00F110", 1),), (BearerResponse(1, TMGI),)],
)
def test_an_answer_that_does_not_fit_its_request_is_noticed(responses):
    start = GcsActionRequest(bearers=(BearerRequest(StartStopIndication.START, TMGI),))
    assert mismatch(start, GcsActionAnswer(bearers=responses))
    assert not mismatch(start, GcsActionAnswer(bearers=(BearerResponse(None, TMGI, 0),)))


def test_a_caching_grammar_follows_its_content_and_not_its_callers_edits():
    grammar = avps.QOS_INFORMATION.content
    plain = Grammar(*grammar.members)
    fields = {avps.QCI: 65, avps.ARP: {avps.PRIORITY_LEVEL: 2}}
    for priority in (2, 2, 3, 2):
        fields[avps.ARP][avps.PRIORITY_LEVEL] = priority
        data = grammar.encode(fields)
        decoded = grammar.decode(data, {})
        assert (data, decoded) == (plain.encode(fields), fields)
        decoded[avps.ARP].clear()
