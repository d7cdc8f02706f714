"""These tests check which flaws in a GAA are tolerated, and which make the answer unusable."""

import pytest

from mbms_operator.diameter import base, formats
from mbms_operator.diameter.avp import Avp
from mbms_operator.diameter.errors import DiameterError
from mbms_operator.diameter.message import ERROR_BIT, PROXIABLE_BIT, REQUEST_BIT, Header
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.link.answer_origin import result_of
from mbms_operator.mb2.messages import BearerResponse, GcsActionAnswer, read_features

HOST = base.ORIGIN_HOST.encode("bmsc.example")
REALM = base.ORIGIN_REALM.encode("example")
SESSION = base.SESSION_ID.encode("gcs;1")
SUCCESS = base.RESULT_CODE.encode(2001)
WHOLE = SESSION + HOST + REALM + SUCCESS
FLOW = avps.TMGI.encode("00000100F110") + avps.FLOW_ID.encode(7)


def answer(head=WHOLE, response=b"", flags=PROXIABLE_BIT):
    """Decode a GAA with the top-level AVPs in `head`, and one bearer response that has `response` appended."""
    header = Header(flags, avps.GCS_ACTION.code, avps.APPLICATION_ID, 1, 1)
    return avps.MB2C.decode(header.pack(head + avps.BEARER_RESPONSE.wrap(FLOW + response)), tolerant=True)


@pytest.mark.parametrize(
    ("parts", "flaw"),
    [
        ({"head": HOST + REALM + SUCCESS}, "Session-Id is missing"),
        ({"head": SESSION + HOST + SUCCESS}, "Origin-Realm is missing"),
        ({"head": WHOLE + HOST}, "Origin-Host occurs twice"),
        ({"head": WHOLE + base.ERROR_MESSAGE.wrap(b"\xff")}, "Error-Message is not valid text"),
        ({"head": WHOLE + base.LOAD.wrap(base.LOAD_VALUE.wrap(b"1234"))}, "Load-Value has 4 octets, not 8"),
        ({"head": WHOLE + avps.SUPPORTED_FEATURES.wrap(b"")}, "Feature-List is missing"),
        ({"response": avps.RADIO_FREQUENCY.wrap(b"12")}, "Radio-Frequency has 2 octets, not 4"),
    ],
)
def test_a_flaw_that_leaves_the_meaning_clear_is_named_and_passed_over(parts, flaw):
    message = answer(**parts)
    assert (message.flaws[-1], result_of(message)) == (flaw, 2001)
    assert GcsActionAnswer.from_fields(message.fields).bearers == (BearerResponse(tmgi="00000100F110", flow_id=7),)


@pytest.mark.parametrize(
    "parts",
    [
        {"head": SESSION + REALM + SUCCESS},
        {"head": WHOLE + base.RESULT_CODE.encode(5012)},
        {"head": WHOLE + avps.RESTART_COUNTER.wrap(b"1")},
        {"head": WHOLE + Avp("Unknown", 4242, formats.OCTETS).encode(b"")},
        {"response": avps.FLOW_ID.encode(8)},
        {"response": avps.BMSC_PORT.wrap(b"1")},
        {"head": HOST + REALM, "flags": REQUEST_BIT | PROXIABLE_BIT},
    ],
)
def test_a_flaw_that_leaves_doubt_or_is_in_a_request_is_an_error(parts):
    with pytest.raises(DiameterError):
        answer(**parts)


def test_features_count_without_their_vendor_but_not_under_another():
    group = avps.FEATURE_LIST_ID.encode(1) + avps.FEATURE_LIST.encode(3)
    heads = (WHOLE + avps.SUPPORTED_FEATURES.wrap(vendor + group) for vendor in (b"", base.VENDOR_ID.encode(9)))
    assert [read_features(answer(head).fields) for head in heads] == [3, None]


def test_responses_without_a_result_code_mean_success_unless_the_error_bit_is_set():
    head = SESSION + HOST + REALM
    assert result_of(answer(head)) == 2001
    assert result_of(answer(head, flags=PROXIABLE_BIT | ERROR_BIT)) is None
