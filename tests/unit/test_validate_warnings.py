"""`validate` warns of what is legal but seldom meant."""

import pytest
import yaml

from tests.manifests import STREAM, bearer, manifest
from tests.tools import CLI, run


def talker(name, shared=None, meta=None, port=5004, **spec):
    stream = STREAM | {"port": port} | ({"shared": shared} if shared is not None else {})
    return bearer(name=name, meta=meta, userPlane={"streams": [stream]}, **spec)


def app(name):
    return {"labels": {"app": name}}


def lineup(name):
    return manifest("MbmsLineup", name, selector={"matchLabels": {"app": name}})


def in_group(name, area, group="g"):
    return talker(name, poolRef={"name": "x"}, tmgiGroup=group, area={"serviceAreas": [area]})


def validate(bodies, *flags):
    return run(*CLI, "validate", *flags, "-", stdin=yaml.safe_dump_all(bodies), check=False)


POOL = manifest("TmgiPool")
PORTS = {
    "a copy": ([talker("fire"), talker("police")], ["police"]),
    "one mark": ([talker("fire", True), talker("police")], ["police"]),
    "both marked": ([talker("fire", True), talker("police", True)], []),
    "a third that is not marked": ([talker("a", True), talker("b", True), talker("c", False)], ["c"]),
    "other ports": ([talker("fire"), talker("police", port=5006)], []),
    "other namespaces": ([talker("fire"), talker("police", meta={"namespace": "other"})], []),
    "one group": ([POOL, in_group("north", 1), in_group("south", 2)], []),
    "two groups": ([POOL, in_group("north", 1), in_group("south", 2, "h")], ["south"]),
    "two lineups": ([lineup("a"), lineup("b"), talker("a", meta=app("a")), talker("b", meta=app("b"))], []),
    "one lineup": ([lineup("a"), talker("a", meta=app("a")), talker("b", meta=app("a"))], ["b"]),
    "one bearer": ([bearer(userPlane={"streams": [STREAM, STREAM | {"group": "233.252.0.2:5004"}]})], []),
}


@pytest.mark.parametrize("case", PORTS)
def test_a_stream_port_that_reaches_another_audience_is_a_warning(case):
    bodies, blamed = PORTS[case]
    result = validate(bodies, "--strict")
    subjects = [line.split(": ")[1:4] for line in result.stdout.splitlines()[:-1]]
    assert subjects == [["warning", f"MbmsBearer {name}", "spec.userPlane.streams[0].port"] for name in blamed]
    assert result.returncode == len(blamed)


def test_a_warning_fails_only_with_strict():
    bodies = [bearer(qos={"guaranteedBitrate": 64})]
    lenient = validate(bodies)
    assert (lenient.returncode, validate(bodies, "--strict").returncode) == (0, 1)
    assert "write 64k" in lenient.stdout
    assert lenient.stdout.endswith("Faults: 0. Warnings: 1.\n")
