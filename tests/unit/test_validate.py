"""These tests run `mbms-operator validate`, and check its exit code and the lines that it prints."""

import json

import pytest
import yaml
from typer.testing import CliRunner

from mbms_operator.cli.main import app
from mbms_operator.validate.yaml_reader import MAX_FILE_SIZE
from tests.manifests import BAD, GOOD, LOCAL, bearer, bmsc, manifest
from tests.tools import ROOT

BEARER = """\
apiVersion: mbms-operator.dev/v1alpha1
kind: MbmsBearer
metadata:
  name: x  # Feuerwehr Süd
spec:
  area:
    serviceAreas: [1]
    cells: [{plmn: 001-01, eci: 1}]
  qos:
    qci: 65
    guaranteedBitrate: 64k
    arp: {priority: 5}
"""


def validate(content, *paths):
    """Return the exit code and the output lines. Without `paths`, the command reads `content` from standard input.

    `content` is text, octets, or a list of objects to write as YAML documents.
    """
    if not isinstance(content, str | bytes):
        content = yaml.safe_dump_all(content)
    arguments = [str(path) for path in paths] or ["-"]
    result = CliRunner().invoke(app, ["validate", *arguments], input=content, catch_exceptions=False)
    return result.exit_code, result.output.splitlines()


@pytest.mark.parametrize("body", GOOD)
def test_what_the_api_server_takes_is_no_fault(body):
    assert validate(json.dumps([body, manifest("TmgiPool", "p")]))[0] == 0


@pytest.mark.parametrize(("field", "body"), BAD)
def test_what_the_api_server_refuses_is_a_fault_in_the_same_field(field, body):
    code, lines = validate(json.dumps(body))
    assert (code, f": {field}" in lines[0]) == (1, True)


@pytest.mark.parametrize(
    ("written", "mistake", "line", "expected"),
    [
        ("64k", "64m", 11, "spec.qos.guaranteedBitrate: 64m means thousandths of a bit/s: for megabits write 64M"),
        ("64k", "64K", 11, "write 64k"),
        ("001-01", "00101", 8, 'plmn: 00101 is unquoted, so YAML reads it as 65: write MCC-MNC in quotes, as "001-01"'),
        ("001-01", "310410", 8, '"310-410"'),
        ("qci: 65", "qci: 65\n    qci: 66", 11, "spec.qos.qci: is given twice"),
        ("serviceAreas", "serviceArea", 7, "did you mean serviceAreas?"),
        ("qci: 65", "qci: '65'", 10, "must be a whole number, without quotes"),
        ("name: x", "name: no", 4, "metadata.name: no must be text: put it in quotes"),
        ("    qci", "\tqci", 10, "indent with spaces"),
        ("v1alpha1", "v1", 1, "needs mbms-operator.dev/v1alpha1"),
        ("kind: MbmsBearer", "kind: MBMSBearer", 2, "write Bmsc, TmgiPool, MbmsBearer or MbmsLineup"),
        ("name: x", "name: {{ .Values.name }}", 4, "template"),
        ("qci: 65", 'qci: 65\n    "\\e[31m": 1', 11, r"\x1b[31m"),
    ],
)
def test_a_fault_gives_file_line_field_and_fix(written, mistake, line, expected):
    code, lines = validate(BEARER.replace(written, mistake))
    assert code == 1, lines
    assert any(finding.startswith(f"<stdin>:{line}: ") and expected in finding for finding in lines), lines


def test_an_octal_number_is_a_warning():
    code, lines = validate(BEARER.replace("[1]", "[0101]"))
    assert (code, "reads 0101 as octal, which is 65" in lines[0]) == (0, True)


AS_JSON = json.dumps(yaml.safe_load(BEARER), indent="\t")


@pytest.mark.parametrize(
    "content",
    [
        BEARER.encode("utf-8-sig"),
        BEARER.encode("utf-16"),
        BEARER.replace("\n", "\r\n").encode(),
        f"---\n# nothing\n---\n{BEARER}...\n---\nkind: Service\napiVersion: v1\n".encode(),
        BEARER.replace("arp: {priority: 5}", "arp: {<<: &base {priority: 99, preemptible: no}, priority: 5}").encode(),
        AS_JSON.encode(),
        f'{{"kind": "Secret", "note": "\\ud83d\\ude92"}}\n{AS_JSON}'.encode(),
        f'{{"apiVersion": "v1", "kind": "List", "items": [{AS_JSON}]}}'.encode("utf-16"),
    ],
)
def test_files_are_read_as_people_save_them(content):
    code, lines = validate(content)
    assert (code, lines[0].startswith("Objects checked: 1.")) == (0, True), lines


def test_a_json_escape_is_shown_as_its_character():
    code, lines = validate(json.dumps(bearer(name="\\ud83d \N{FIRE ENGINE}")).encode())
    assert (code, "MbmsBearer \\ud83d \N{FIRE ENGINE}: metadata.name" in lines[0]) == (1, True), lines


# Each of these 30 lines holds nine aliases of the line before.
DEEP_ALIASES = "a0: &a0 1\n" + "".join(f"a{n + 1}: &a{n + 1} {'[' * 50}*a{n}{']' * 50}\n" for n in range(40))
ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 30))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (ALIAS_BOMB.encode(), "aliases expand"),
        (b"a: &a [*a]", "no complete anchor"),
        (b"[" * 100_000, "nest"),
        (b"[" * 70 + b"]" * 70, "nest deeper"),
        (DEEP_ALIASES.encode(), "nest deeper"),
        (b'{"a": "{{"}\n{"b": "' + b"x" * 2000 + b'", "' + b"k" * 2000 + b'": 1}', "check the indentation"),
        (b"#" * (MAX_FILE_SIZE + 1), "larger than 8 MiB"),
        (BEARER.encode("cp1252"), "<stdin>:4: the file is not UTF-8"),
        (BEARER.encode("utf-16-le").replace(b"\xfc", b"u"), "control character"),
        (BEARER.replace(": ", ":\xa0").encode(), "no-break spaces"),
        (BEARER.replace("kind: ", "kind:\xa0").encode(), "no-break spaces"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_cannot_be_read_says_why(content, expected):
    code, lines = validate(content)
    assert (code, expected in lines[0]) == (1, True), lines


def member(name, area=1, **spec):
    return bearer(name=name, poolRef={"name": "p"}, area={"serviceAreas": [area]}, **spec)


POOL = manifest("TmgiPool", "p", size=1)


@pytest.mark.parametrize(
    ("bodies", "expected"),
    [
        ([POOL, member("a", tmgiGroup="g"), member("b", 2, tmgiGroup="g"), bearer(bmscRef={"name": "theirs"})], None),
        ([POOL, member("a", tmgiGroup="g"), member("b", tmgiGroup="g", active=False)], None),
        ([POOL, member("a", tmgiGroup="g"), member("b", tmgiGroup="g")], "service area 1 overlaps a"),
        ([POOL, member("a"), member("b")], "spec.size: 1 is too small for a, b: raise it to 2"),
        ([POOL, member("a", meta={"namespace": "other"})], "there is no TmgiPool p in namespace other"),
        ([bearer(), bearer()], "is also defined at <stdin>:1"),
        ([bmsc(), bmsc(name="again")], "same origin and destination"),
        ([bmsc(name="default", namespaceLimits=[{"highestPriority": 9}]), bearer()], "priorities from 9 to 15"),
        ([bmsc(name="default", allowedNamespaces={"matchLabels": {"a": "b"}}), bearer()], None),
    ],
)
def test_the_set_is_checked_as_a_whole(bodies, expected):
    code, lines = validate(bodies)
    assert (code, (expected or "Faults: 0") in lines[0]) == (int(bool(expected)), True), lines


def test_folders_are_walked_and_a_missing_path_is_a_fault(tmp_path):
    (tmp_path / "deep").mkdir()
    file = tmp_path / "deep/x.YML"
    file.write_text(BEARER.replace("65", "0"))
    (tmp_path / "notes.txt").write_text("{")
    code, lines = validate("", tmp_path, file, tmp_path / "absent")
    assert (code, [line.split(": ")[0] for line in lines[:-1]]) == (1, [f"{tmp_path}/absent:1", f"{file}:10"])


def test_the_examples_are_sound():
    examples = [path for path in (ROOT / "examples").rglob("*.yaml") if "templates" not in path.parts]
    for_two_clusters = [path for path in examples if "two-clusters" in path.parts]
    assert validate("", *set(examples) - set(for_two_clusters))[0] == 0
    assert validate("", *for_two_clusters)[0] == 0


@pytest.mark.parametrize(
    ("written", "mistake", "code", "expected"),
    [
        ("[1]", "[01E2]", 0, "YAML reads 01E2 as 100: if it is hex, write 0x01E2 or 482"),
        ("[1]", "[0019]", 0, "as 19: if it is hex, write 0x0019 or 25, and if it is decimal, 19"),
        ("[1]", "[0B01]", 0, "as 1: if it is hex, write 0x0B01 or 2817"),
        ("[1]", "[8, 0010]", 1, "YAML reads 0010 as octal, which is 8"),
        ("[1]", "[00AB]", 1, "if it is hex, write 0x00AB or 171"),
        ("[1]", "[1E99]", 1, "if it is hex, write 0x1E99 or 7833"),
        ("[1]", '["0019"]', 1, "without quotes: if it is hex, write 0x0019"),
        ("eci: 1", "eci: 00001E2", 0, "if it is hex, write 0x00001E2 or 482"),
        ("qci: 65", "qci: 1e1", 0, "YAML reads 1e1 as 10"),
        ("64k", "1500m", 0, "1500m means 1.5 bit/s"),
    ],
)
def test_a_number_that_may_have_been_meant_otherwise_is_pointed_out(written, mistake, code, expected):
    outcome, lines = validate(BEARER.replace(written, mistake))
    assert (outcome, [line for line in lines if expected in line] != []) == (code, True), lines


@pytest.mark.parametrize(
    ("written", "plain"), [("[1]", "[0x01E2, 0007, 1_000]"), ("64k", "64e3"), ("64k", "64000000m")]
)
def test_a_number_that_can_mean_only_one_thing_gets_no_warning(written, plain):
    assert validate(BEARER.replace(written, plain))[1][:-1] == []


@pytest.mark.parametrize("body", [body for _, body in BAD])
def test_no_fault_shows_a_pattern(body):
    assert [line for line in validate(json.dumps(body))[1] if "[a-z" in line.lower() or "[0-9]" in line] == []


def test_the_templates_of_a_chart_are_skipped_and_that_is_said():
    code, lines = validate("", ROOT / "examples/gitops")
    assert (code, len(lines), "helm/templates:1: warning: Helm templates are skipped" in lines[0]) == (0, 2, True)
    code, lines = validate("", ROOT / "examples/gitops/helm/templates/bearers.yaml")
    assert (code, "a template that was not rendered" in lines[0]) == (1, True)


@pytest.mark.parametrize(
    ("limit", "spec", "field"),
    [
        ({"mayPreempt": False}, {"qos": {"arp": {"mayPreempt": True}}}, "spec.qos.arp.mayPreempt"),
        ({"preemptible": True}, {"qos": {"arp": {"preemptible": False}}}, "spec.qos.arp.preemptible"),
        ({"qcis": [65]}, {"qos": {"qci": 1}}, "spec.qos.qci"),
        ({"maxBitrate": "64k"}, {"qos": {"maxBitrate": "65k"}}, "spec.qos.maxBitrate"),
        ({"totalBitrate": "127k"}, {}, "spec.qos.guaranteedBitrate"),
        ({"maxBearers": 1}, {}, "metadata.namespace"),
    ],
)
def test_each_limit_of_a_namespace_is_known(limit, spec, field):
    others = [bearer(name="first"), bearer(name="elsewhere", meta={"namespace": "other"})]
    code, lines = validate([bmsc(name="default", namespaceLimits=[limit]), *others, bearer(**spec)])
    assert (code, len(lines), f"MbmsBearer x: {field}: This namespace" in lines[0]) == (1, 2, True)


def test_a_service_for_a_local_address_that_the_bmsc_forbids_is_a_warning():
    local = bearer(userPlane={"service": {}, "local": LOCAL})
    assert "warning" in validate([bmsc(name="default"), local])[1][0]
    assert validate([bmsc(name="default", userPlane={"localAddresses": ["192.0.2.0/24"]}), local])[1][:-1] == []


def test_a_lineup_is_checked_against_its_bearers():
    lineup = manifest("MbmsLineup", selector={"matchLabels": {"team": "fire"}})
    fire = {"labels": {"team": "fire"}}
    assert validate([lineup, bearer(meta=fire)])[1][:-1] == []
    assert validate(json.dumps([lineup, *(bearer(name=f"b{n}") for n in range(1001))]))[0] == 0
    code, lines = validate(json.dumps([lineup, *(bearer(name=f"b{n}", meta=fire) for n in range(1001))]))
    assert (code, "at most 1000 bearers" in lines[0]) == (1, True)
