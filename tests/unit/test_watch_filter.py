"""These tests read a filtered watch with kopf's own line reader, and so pin how kopf reads a response."""

import json

import pytest
from kopf._cogs.clients.api import iter_jsonlines

from mbms_operator.kube.informer.watch_filter import WatchFilter


class Content:
    def __init__(self, data, step):
        self.chunks = [data[start : start + step] for start in range(0, len(data), step)]

    async def iter_chunked(self, _):
        for chunk in self.chunks:
            yield chunk


@pytest.mark.parametrize("step", [7, 10_000])
async def test_kopf_gets_all_but_the_echoes_and_still_learns_the_last_version(step):
    types = ["ADDED", "MODIFIED", "MODIFIED", "DELETED", "MODIFIED"]
    events = [{"type": type, "object": {"metadata": {"resourceVersion": str(n)}}} for n, type in enumerate(types)]
    content = Content(b"".join(json.dumps(event).encode() + b"\n" for event in events), step)
    filtered = WatchFilter(content, lambda body: body["metadata"]["resourceVersion"] != "2", lambda: False)
    seen = [json.loads(line) async for line in iter_jsonlines(filtered)]
    assert [event for event in seen if event["type"] != "BOOKMARK"] == [events[0], events[2], events[3]]
    assert seen[-1] == events[4] | {"type": "BOOKMARK"}


async def test_bulk_that_we_never_read_does_not_reach_kopf():
    annotations = {"notes": "x" * 100_000, "mbms-operator.dev/retry": "1"}
    meta = {"annotations": annotations, "managedFields": [{"f": "x" * 100_000}]}
    bodies = [{"apiVersion": it, "metadata": meta, "spec": {"a": 1}} for it in ("mbms-operator.dev/v1alpha1", "v1")]
    data = b"".join(json.dumps({"type": "ADDED", "object": body}).encode() + b"\n" for body in bodies)
    ours, other = [
        json.loads(line)["object"]
        async for line in iter_jsonlines(WatchFilter(Content(data, 4096), bool, lambda: False))
    ]
    assert ours["metadata"] == other["metadata"] == {"annotations": {"mbms-operator.dev/retry": "1"}}
    assert (ours["spec"], "spec" in other, ours["size"] > 200_000) == ({"a": 1}, False, True)
