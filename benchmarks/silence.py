"""How long talk groups are silent after a restart of the BM-SC, and whether they speak on another's bearer."""

import asyncio
import contextlib
import math
import random
import resource
import socket
from functools import partial

from benchmarks.bench import COUNT, LARGE, Bench, Figures, bearer
from mbms_operator.api.kinds import LINEUP
from mbms_operator.api.lineup import MAX_LISTED_BEARERS
from mbms_operator.api.model import Json
from mbms_operator.lab.state import LabFlow
from mbms_operator.support import clock

_FIRST_INTAKE, _TALKERS, _PACE = 20_000, 100, 0.04
_EMERGENCY_TALKERS = 10


class Ports:
    """The BM-SC's end of MB2-U. After a restart it hands the same ports to other bearers."""

    def __init__(self, count: int) -> None:
        self.first_heard: dict[int, float] = {}
        self.strays: list[float] = []
        """When each packet came that another bearer's talker had sent."""
        self._flows: dict[int, LabFlow] = {}
        self._sockets = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(count)]
        for sock in self._sockets:
            sock.bind(("127.0.0.1", 0))
            asyncio.get_running_loop().add_reader(sock, self._receive, sock, sock.getsockname()[1])
        self._free = [sock.getsockname()[1] for sock in self._sockets]

    def open(self, flow: LabFlow) -> int:
        chosen = random.randrange(len(self._free))
        self._free[chosen], self._free[-1] = self._free[-1], self._free[chosen]
        self._flows[port := self._free.pop()] = flow
        return port

    def close(self, flow: LabFlow) -> None:
        if self._flows.pop(flow.port, None):
            self._free.append(flow.port)

    def shut(self) -> None:
        for sock in self._sockets:
            asyncio.get_running_loop().remove_reader(sock)
            sock.close()

    def _receive(self, sock: socket.socket, port: int) -> None:
        talker = int(sock.recv(100)[28:])
        if (flow := self._flows.get(port)) and flow.area.service_areas == (talker,):
            self.first_heard.setdefault(talker, clock.now())
        elif flow:
            self.strays.append(clock.now())


def _talk_group(name: str, sharing: str, first_emergency: int = LARGE) -> Json:
    number = int(name[1:])
    body = bearer(name, sharing, priority=1 if number >= first_emergency else None)
    body["metadata"]["labels"] = {"lineup": str(number // MAX_LISTED_BEARERS)}
    body["spec"]["userPlane"] = {"streams": [{"port": _FIRST_INTAKE + number, "group": "233.252.0.1:5004"}]}
    return body


async def _speak(talkers: list[int]) -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        while True:
            for number in talkers:
                sock.sendto(b"%d" % number, ("127.0.0.1", _FIRST_INTAKE + number))
            await asyncio.sleep(_PACE)


async def silence(bench: Bench, count: int = COUNT, tag: str = "", emergency: int = 0, restarts: int = 1) -> Figures:
    """Every bearer has a stream. A hundred of them talk, from all lineups and priorities, 25 times a second.

    `emergency` adds so many talkers of ARP priority 1, in a lineup of their own.
    """
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    core, total = bench.lab.core, count + emergency
    urgent = range(count, total)
    talkers = [*range(0, count, count // _TALKERS - 1), *urgent]
    await bench.fresh(total, make=partial(_talk_group, first_emergency=count))
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(setattr, core, "media", core.media)
        core.media = ports = Ports(total)
        stack.callback(ports.shut)
        stack.callback(bench.lab.server.restart)
        names = [str(number) for number in range(math.ceil(total / MAX_LISTED_BEARERS))]
        for name in names:
            spec = {"selector": {"matchLabels": {"lineup": name}}}
            await bench.create({"metadata": {"name": name}, "spec": spec}, LINEUP)
        await stack.enter_async_context(bench.running("operator"))
        ended = await bench.observer.all_ready(total)
        if count:
            yield f"create, with lineups{tag}", ended - (bench.observer.first_write or 0)
        await bench.check_the_air(total)
        for name in names:
            await stack.enter_async_context(bench.sending(name))
        stack.callback(asyncio.create_task(_speak(talkers)).cancel)
        async with asyncio.timeout(60):
            while len(ports.first_heard) < len(talkers):
                await asyncio.sleep(0.1)
        for _ in range(restarts):
            await bench.come_to_rest(1 + random.uniform(0, _PACE))
            bench.lab.server.restart(keep_connections=True)
            ports.first_heard.clear()
            ports.strays.clear()
            began = clock.now()
            ready = await bench.observer.all_ready(total)
            await bench.check_the_air(total)
            await asyncio.sleep(2 * _PACE)
            assert len(ports.first_heard) == len(talkers)
            if urgent:
                yield f"emergency silence{tag}", max(ports.first_heard[it] for it in urgent) - began
            if count:
                yield f"silence{tag}", max(ports.first_heard.values()) - began
                yield f"on air, with lineups{tag}", max(flow.started_at for flow in core.flows()) - began
                yield f"restore, with lineups{tag}", ready - began
            yield f"packets on another's bearer{tag}", len(ports.strays)


async def without_lineups(bench: Bench) -> Figures:
    """The same bearers, whose streams and labels cost the API server something too."""
    await bench.fresh(COUNT, make=_talk_group)
    async with bench.running("operator"):
        ended = await bench.observer.all_ready(COUNT)
        yield "create, without lineups", ended - (bench.observer.first_write or 0)
        await bench.check_the_air(COUNT)
    bench.observer.reset()
    async with bench.running("floor"):
        ended = await bench.observer.all_ready(COUNT)
        yield "floor, status write, with streams", ended - (bench.observer.first_write or 0)


large_silence = partial(silence, count=LARGE, tag=", 10,000", emergency=_EMERGENCY_TALKERS)
emergency_alone = partial(silence, count=0, tag=", alone", emergency=_EMERGENCY_TALKERS, restarts=5)
