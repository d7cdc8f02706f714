"""The published JSON schemas, as a validator that others wrote reads them."""

import json

import jsonschema
import pytest
import yaml
from referencing import Registry, Resource

from tests.manifests import GOOD, bearer, manifest
from tests.tools import ROOT

FOLDER = ROOT / "schemas"
SCHEMAS = {path.relative_to(FOLDER).as_posix(): json.loads(path.read_text()) for path in FOLDER.rglob("*.json")}
REGISTRY = Registry().with_resources((name, Resource.from_contents(schema)) for name, schema in SCHEMAS.items())
VALIDATOR = jsonschema.Draft7Validator(SCHEMAS["all.json"], registry=REGISTRY)


def faults(body):
    return [error.json_path.removeprefix("$.") for error in VALIDATOR.iter_errors(body)]


@pytest.mark.parametrize("name", SCHEMAS)
def test_each_file_is_a_schema(name):
    jsonschema.Draft7Validator.check_schema(SCHEMAS[name])


def test_what_the_api_server_accepts_is_accepted():
    files = (path for path in (ROOT / "examples").rglob("*.yaml") if "templates" not in path.parts)
    examples = [body for path in files for body in yaml.safe_load_all(path.read_text()) if isinstance(body, dict)]
    whole = [body for body in examples if "metadata" in body]
    small = [body for body in GOOD if len(json.dumps(body)) < 10_000]  # This validator's uniqueItems is quadratic.
    assert len(whole) > 30
    assert [(body, faults(body)) for body in (*small, *whole) if faults(body)] == []


@pytest.mark.parametrize(
    ("field", "body"),
    [
        ("spec.qos", bearer(qos={"bitrate": "64k"})),
        ("spec.qos.qci", bearer(qos={"qci": 255})),
        ("spec.qos.guaranteedBitrate", bearer(qos={"guaranteedBitrate": True})),
        ("spec.area.serviceAreas", bearer(area={"serviceAreas": [1, 1]})),
        ("spec.restorePolicy", bearer(restorePolicy="Sometimes")),
        ("apiVersion", bearer() | {"apiVersion": "mbms-operator.dev/v1"}),
        ("spec.size", manifest("TmgiPool", size=-1)),
    ],
)
def test_a_mistake_is_found_at_its_field(field, body):
    assert faults(body) == [field]
