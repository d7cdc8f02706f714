import json
from datetime import datetime

import pytest

from mbms_operator.diameter.avp import Grammar, one
from mbms_operator.diameter.message import PROXIABLE_BIT, REQUEST_BIT, Header
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.messages import GcsActionAnswer, GcsActionRequest, GcsNotificationRequest
from mbms_operator.mb2.values import Cell, make_tmgi
from tests.tools import ROOT

VECTORS = json.loads((ROOT / "tests/data/mb2c-vectors.json").read_text())["vectors"]
BY_NAME = {avp.name: avp for avp in avps.MB2C.known.values()}


def of_kind(kind):
    return pytest.mark.parametrize("vector", [it for it in VECTORS if it["kind"] == kind], ids=lambda it: it["name"])


def value_of(item):
    avp, value = BY_NAME[item["name"]], item.get("value")
    assert (avp.code, "M" * avp.mandatory + "V" * bool(avp.vendor)) == (item["code"], item["flags"])
    if "avps" in item:
        return fields_of(avp.content, item["avps"])
    convert = {
        avps.TMGI: lambda: make_tmgi(value["service_id"], f"{value['mcc']}-{value['mnc']}"),
        avps.SERVICE_AREA: lambda: tuple(value["service_area_codes"]),
        avps.CELL_LIST: lambda: tuple(Cell(f"{it['mcc']}-{it['mnc']}", it["eci"]) for it in value["cells"]),
        avps.SESSION_DURATION: lambda: value["total_seconds"],
        avps.FLOW_ID: lambda: int(value, 16),
        avps.START_TIME: lambda: int(datetime.fromisoformat(value).timestamp()),
        avps.FEC_REQUEST: lambda: value.encode(),
    }
    return convert[avp]() if avp in convert else value


def fields_of(grammar, items):
    repeating, fields = {member.avp for member in grammar.members if member.repeats}, {}
    for item in items:
        avp = BY_NAME[item["name"]]
        fields[avp] = [*fields.get(avp, ()), value_of(item)] if avp in repeating else value_of(item)
    return fields


@of_kind("avp")
def test_avp(vector):
    avp, wire, value = BY_NAME[vector["expected"]["name"]], bytes.fromhex(vector["hex"]), value_of(vector["expected"])
    assert Grammar(one(avp)).decode(wire, avps.MB2C.known) == {avp: value}
    # One day has two valid forms, and we send the other.
    assert avp.encode(value) == (avp.wrap(b"\0\0\1") if vector["name"] == "duration_86400s" else wire)


@of_kind("message")
def test_message(vector):
    expected, wire = vector["expected"], bytes.fromhex(vector["hex"])
    message = avps.MB2C.decode(wire)
    flags = REQUEST_BIT * expected["request"] | PROXIABLE_BIT * expected["proxiable"]
    header = Header(flags, *(expected[key] for key in ("command_code", "application_id", "hop_by_hop", "end_to_end")))
    grammar = message.command.request if expected["request"] else message.command.answer
    fields = fields_of(grammar, expected["avps"])
    assert (message.header, message.fields) == (header, fields)
    assert header.pack(grammar.encode(fields)) == wire


@of_kind("message")
def test_typed_content_keeps_every_octet(vector):
    message = avps.MB2C.decode(wire := bytes.fromhex(vector["hex"]))
    is_request = message.header.is_request
    typed = (
        GcsNotificationRequest
        if message.command is avps.GCS_NOTIFICATION
        else GcsActionRequest
        if is_request
        else GcsActionAnswer
    )
    grammar = message.command.request if is_request else message.command.answer
    again = message.header.pack(grammar.encode(message.fields | typed.from_fields(message.fields).to_fields()))
    if vector["name"] == "gar_activate":  # It spells out MB2U-Security's default, which we leave out.
        assert len(wire) - len(again) == len(avps.MB2U_SECURITY.encode(0))
    else:
        assert again == wire
