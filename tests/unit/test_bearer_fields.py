"""Every field of a bearer's spec that is meant for the BM-SC reaches it, and comes back from status.

The fields are found in the schema of `BroadcastSpec`, so a new field is tested without being listed here. With `-s`,
`test_a_change_is_sent_in_the_start` prints the AVPs that each field changes on the wire.
"""

import json
from typing import Annotated

import pytest
from pydantic import Field, ValidationError

from mbms_operator.api.broadcast import _CONVERSIONS, BroadcastSpec, BroadcastUserPlane, air_json
from mbms_operator.api.crd import model_schema
from mbms_operator.api.field_binding import bind_fields
from mbms_operator.diameter.avp import Avp, spans
from mbms_operator.diameter.formats import UNSIGNED32
from mbms_operator.mb2 import bearer_fields
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.bearer_avps import single_avp
from mbms_operator.mb2.bearer_fields import BEARER_FIELDS, BearerField, ChangedBy, check_attributes
from mbms_operator.mb2.messages import BearerRequest
from mbms_operator.mb2.params import BearerParams
from mbms_operator.mb2.values import NO_FEATURES

TMGI = "00000100F110"
FLOW_ID = 1
WALL = 1_800_000_000
GRAMMAR = avps.BEARER_REQUEST.content
AVP_HEADER_OCTETS = 12

EXAMPLES = {
    "area.serviceAreas": ([101], [101, 102]),
    "area.cells.plmn": ("001-01", "310-410"),
    "qos.guaranteedBitrate": ("64k", "32k"),
    "qos.maxBitrate": ("128k", "256k"),
    "startTime": ("2040-04-26T08:00:00Z", "2040-04-26T09:00:00Z"),
    "userPlane.fec.sdp": ("v=0\r\n", "v=0\r\ns=other\r\n"),
    "userPlane.rohc.flows.descriptions": (["permit out 17 from any to 233.252.0.1"], ["permit out ip from any to any"]),
    "userPlane.rohc.flows.fullHeaderPeriod": ("500ms", "2s"),
    "userPlane.local.address": ("192.0.2.1", "2001:db8::1"),
    "userPlane.local.multicastAddresses": (["233.252.0.1"], ["233.252.0.1", "ff3e::1"]),
    "userPlane.local.sourceAddresses": (["192.0.2.2"], ["192.0.2.3"]),
}
"""Each field has two valid values. A boolean, an enum or an integer with bounds needs no entry."""

CHANGED_BY_UPDATE = ("area", "qos.arp", "userPlane.fec", "userPlane.rohc")
"""An UPDATE may change the fields at and below these paths, and no others (TS 29.468 5.3.4).

This repeats what `BEARER_FIELDS` declares, so that a wrong row is noticed.
"""


def walk(schema, prefix=""):
    """Yield the path and the schema of every field, and whether it is required. Paths pass through lists."""
    for name, field in schema.get("items", schema).get("properties", {}).items():
        yield prefix + name, field, name in schema.get("items", schema).get("required", ())
        yield from walk(field, f"{prefix}{name}.")


def is_leaf(field):
    return "properties" not in field.get("items", field)


SCHEMA = model_schema(BroadcastSpec)
LEAVES = {path: field for path, field, _ in walk(SCHEMA) if is_leaf(field)}
REMOVABLE = [path for path, field, required in walk(SCHEMA) if not required and "default" not in field]


def examples(path, field):
    if path in EXAMPLES:
        return EXAMPLES[path]
    if field.get("type") == "boolean":
        return False, True
    if len(field.get("enum", ())) > 1:
        return field["enum"][:2]
    if field.get("type") == "integer" and "minimum" in field and "maximum" in field:
        return field["minimum"], field["maximum"]
    return pytest.fail(f"spec.{path} has no example: add two valid values to EXAMPLES in {__file__}", pytrace=False)


def full_spec(changed=None, removed=None, schema=SCHEMA, prefix=""):
    """Return a spec in which every field has its first example, except for the changed or removed one."""
    spec = {}
    for name, field in schema["properties"].items():
        path = prefix + name
        if path == removed:
            continue
        if is_leaf(field):
            first, second = examples(path, field)
            spec[name] = second if path == changed else first
        elif "items" in field:
            spec[name] = [full_spec(changed, removed, field["items"], f"{path}.")]
        else:
            spec[name] = full_spec(changed, removed, field, f"{path}.")
    return spec


def params_of(spec):
    try:
        return BroadcastSpec.model_validate(spec).params()
    except ValidationError as error:
        problem = str(error)
    return pytest.fail(f"An example is not valid: give better values in EXAMPLES in {__file__}\n{problem}", False)


def octets(request):
    return GRAMMAR.encode(request.to_fields())


def avps_on_the_wire(request):
    """Return the octets of each AVP in the request."""
    data = octets(request)
    return [data[start:end] for _, start, _, end in spans(data)]


def is_within(path, parents):
    return any(f"{path}.".startswith(f"{parent}.") for parent in parents)


def row_of(path):
    return max((row for row in BEARER_FIELDS if is_within(path, [row.spec_path])), key=lambda row: len(row.spec_path))


@pytest.mark.parametrize("path", LEAVES)
def test_a_change_is_detected(path):
    old = params_of(full_spec())
    new = params_of(full_spec(changed=path))
    assert new != old, f"spec.{path} does not reach BearerParams: see _CONVERSIONS in api/broadcast.py"
    assert not new.same_on_air(old, WALL), f"spec.{path} is not compared: see its row in mb2/bearer_fields.py"
    assert new.digest() != old.digest()


@pytest.mark.parametrize("path", LEAVES)
def test_a_change_is_sent_in_the_start(path):
    old = params_of(full_spec()).start(TMGI, WALL)
    new = params_of(full_spec(changed=path)).start(TMGI, WALL)
    changed = [avp for avp in avps_on_the_wire(new) if avp not in avps_on_the_wire(old)]
    names = {member.avp.code: member.avp.name for member in GRAMMAR.members}
    for avp in changed:
        code = int.from_bytes(avp[:4])
        print(f"\nspec.{path} = {examples(path, LEAVES[path])[1]!r}: {names[code]} ({code}) {avp.hex(' ', -4)}")
    assert octets(new) != octets(old), f"spec.{path} is not encoded: see mb2/bearer_avps.py and mb2/dictionary.py"
    assert len(octets(new)) + AVP_HEADER_OCTETS <= new.largest_size()

    received = BearerRequest.from_fields(GRAMMAR.decode(octets(new), {}))
    assert received == new, f"spec.{path} is not decoded as it was sent: see mb2/bearer_avps.py"


@pytest.mark.parametrize("path", LEAVES)
def test_a_change_takes_an_update_or_a_replacement(path):
    old = params_of(full_spec())
    new = params_of(full_spec(changed=path))
    blocking = new.needs_restart_from(old, WALL)
    advice = f"correct the row of spec.{path} in mb2/bearer_fields.py, or CHANGED_BY_UPDATE in {__file__}"
    if not is_within(path, CHANGED_BY_UPDATE):
        assert len(blocking) == 1, f"The change should take a STOP and a START: {advice}"
        assert is_within(path, blocking)
        return
    assert blocking == [], f"The change should take an UPDATE: {advice}"
    name = row_of(path).name
    for known in (old, None):
        update = new.update(TMGI, FLOW_ID, known)
        assert octets(update) != octets(old.update(TMGI, FLOW_ID, known))
        assert getattr(update, name) == getattr(new.start(TMGI, WALL), name)


@pytest.mark.parametrize("path", REMOVABLE)
def test_adding_or_removing_a_field_reaches_the_bmsc(path):
    """The first example of an integer may be 0, and that of a boolean is False. Neither may count as unset."""
    full = params_of(full_spec())
    without = params_of(full_spec(removed=path))
    assert octets(full.start(TMGI, WALL)) != octets(without.start(TMGI, WALL))
    for old, new in ((full, without), (without, full)):
        assert not new.same_on_air(old, WALL)
        audit = new.update(TMGI, FLOW_ID, new)
        assert new.needs_restart_from(old, WALL) or octets(new.update(TMGI, FLOW_ID, old)) != octets(audit)


@pytest.mark.parametrize(
    ("changed", "removed"), [*((path, None) for path in LEAVES), *((None, path) for path in REMOVABLE)]
)
def test_the_values_come_back_from_status(changed, removed):
    params = params_of(full_spec(changed, removed))
    applied = json.loads(json.dumps(air_json(params)))
    assert params_of(applied) == params, f"status.applied loses {changed or removed}: see api/broadcast.py"


@pytest.mark.parametrize("row", [row for row in BEARER_FIELDS if row.feature], ids=lambda row: row.spec_path)
def test_a_field_needs_its_feature(row):
    full = params_of(full_spec())
    plain = BearerParams(full.qos, full.area._replace(cells=()))
    assert plain.features_needed() == NO_FEATURES
    assert plain._replace(**{row.name: getattr(full, row.name)}).features_needed() == row.feature


def test_a_field_without_an_example_is_named():
    with pytest.raises(pytest.fail.Exception, match=r"spec\.label has no example: add two valid values to EXAMPLES"):
        full_spec(schema={"properties": {"label": {"type": "string"}}})


def test_a_spec_field_without_a_row_is_refused():
    class UserPlane(BroadcastUserPlane):
        unlisted: Annotated[int, Field(ge=0, le=9)] | None = None

    class Spec(BroadcastSpec):
        user_plane: UserPlane | None = None

    with pytest.raises(TypeError, match=r"spec\.userPlane\.unlisted would never be sent: add its row"):
        bind_fields(Spec, _CONVERSIONS)


def test_a_row_without_a_spec_field_is_refused():
    class Spec(BroadcastSpec):
        user_plane: None = None

    with pytest.raises(TypeError, match=r"spec\.userPlane\.security: add that field in api/broadcast\.py"):
        bind_fields(Spec, _CONVERSIONS)


def test_an_object_without_a_conversion_is_refused():
    with pytest.raises(TypeError, match="add qos to _CONVERSIONS"):
        bind_fields(BroadcastSpec, {})


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        (BearerParams._fields[:-1], "add that attribute at the end of the class"),
        ((*BearerParams._fields, "unlisted"), "has the attribute unlisted: add its row"),
        (BearerParams._fields[::-1], "in the order of BEARER_FIELDS"),
    ],
)
def test_attributes_that_differ_from_the_table_are_refused(attributes, message):
    with pytest.raises(TypeError, match=message):
        check_attributes("the class", attributes)


def test_an_avp_that_the_grammar_lacks_is_refused(monkeypatch):
    row = BearerField("level", "level", single_avp(Avp("Level", 1, UNSIGNED32)), ChangedBy.UPDATE)
    monkeypatch.setattr(bearer_fields, "BEARER_FIELDS", (row,))
    with pytest.raises(TypeError, match=r"Level: add it to BEARER_REQUEST in mb2/dictionary\.py"):
        bearer_fields._check_grammar()


@pytest.mark.parametrize(("removal_value", "blocking"), [(None, ("level",)), (0, ())])
def test_only_a_removal_value_lets_an_update_remove_a_field(removal_value, blocking):
    row = BearerField("level", "level", single_avp(avps.ROHC_MAX_CID), ChangedBy.UPDATE, removal_value=removal_value)
    assert row.paths_needing_replacement(None, 5, WALL) == blocking
