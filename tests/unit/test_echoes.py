import json

import pytest
from kopf._cogs.clients.api import iter_jsonlines

from mbms_operator.kube.echoes import WithoutEchoes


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
    filtered = WithoutEchoes(content, lambda body: body["metadata"]["resourceVersion"] != "2")
    seen = [json.loads(line) async for line in iter_jsonlines(filtered)]
    assert [event for event in seen if event["type"] != "BOOKMARK"] == [events[0], events[2], events[3]]
    assert seen[-1] == events[4] | {"type": "BOOKMARK"}
