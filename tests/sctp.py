"""A bearer over SCTP, on a kernel that has it. `make sctp` runs this, in QEMU if need be."""

import asyncio
import socket
import struct
from pathlib import Path

from mbms_operator.diameter import base
from mbms_operator.diameter.transport import ANY_SOURCE, Endpoint, Transport
from mbms_operator.lab.bmsc import run_lab
from mbms_operator.lab.settings import LabSettings
from mbms_operator.mb2.link.link import Link
from mbms_operator.mb2.link.peer_entry import PeerDialer
from mbms_operator.mb2.link.restart_counter import KnownBmsc
from mbms_operator.mb2.messages import GcsActionRequest
from mbms_operator.mb2.params import BearerParams
from mbms_operator.mb2.settings import LinkSettings, Timers
from mbms_operator.mb2.values import Area, Arp, Cell, Qos
from mbms_operator.support.address import Address
from tests.unit.core_network.rig import running

SCTP, RECVRCVINFO = 132, 32


class Owner:
    def __init__(self):
        self.changed, self.notifications = asyncio.Event(), asyncio.Queue()
        self.link_changed, self.notified = self.changed.set, self.notifications.put_nowait

    def failed(self, error):
        raise error

    def gap_ended(self, *_):
        pass

    bmsc_restarted = request_ended = gap_ended


def link_to(address, owner, source=ANY_SOURCE):
    settings = LinkSettings(
        "gcs.example",
        "example",
        "epc.example.net",
        None,
        (Endpoint(address, Transport.SCTP, source=source),),
        Timers(request=60),
    )
    link = Link(settings, 1, KnownBmsc(), owner, PeerDialer())
    link.configure(settings)
    return link


async def a_bearer_goes_on_air_and_its_end_is_notified():
    async with run_lab(LabSettings(), transport=Transport.SCTP) as lab:
        link = link_to(lab.address, owner := Owner())

        async def ask(**action):
            link.send(GcsActionRequest(**action), (outcome := asyncio.Future()).set_result)
            return await outcome

        while not link.is_up:
            await owner.changed.wait()
            owner.changed.clear()
        assert len(Path("/proc/net/sctp/assocs").read_text().splitlines()) >= 3
        tmgis = (await ask(allocate=2)).allocation.tmgis
        # The largest area there is, twice, so that the message spans many chunks.
        params = BearerParams(
            Qos(65, 64000, 64000, Arp(5)), Area(cells=tuple(Cell("001-01", eci) for eci in range(4096)))
        )
        await ask(bearers=tuple(params.start(tmgi, 0) for tmgi in tmgis))
        assert [flow.area for flow in lab.core.flows()] == [params.area] * 2
        lab.core.expire(lab.core.leases[tmgis[0]])
        lab.server.flush()
        assert (await owner.notifications.get()).expired == tmgis[:1]
        await link.close()


async def the_kernel_reports_payload_protocol_46():
    with socket.socket(socket.AF_INET, socket.SOCK_STREAM, SCTP) as listener:
        listener.setsockopt(SCTP, RECVRCVINFO, 1)
        listener.bind(("127.0.0.1", 0))
        listener.listen()
        listener.settimeout(60)
        link = link_to(Address(*listener.getsockname()), Owner())
        with (await asyncio.to_thread(listener.accept))[0] as accepted:
            accepted.setsockopt(SCTP, RECVRCVINFO, 1)
            accepted.settimeout(60)
            data, ((_, _, info),), *_ = await asyncio.to_thread(accepted.recvmsg, 4096, 256)
        assert (int.from_bytes(data[5:8]), struct.unpack_from("!I", info, 8)) == (257, (46,))
        await link.close()


async def a_cer_lists_every_local_address_or_the_one_source():
    """The machine that runs this may have only 127.0.0.1, so a dual-stack socket supplies a second: ::1."""
    async with run_lab(LabSettings(), Address("::1", 0), transport=Transport.SCTP) as lab:
        for source, expected in ((Address("", 0), {"::1", "127.0.0.1"}), (Address("::1", 38680), {"::1"})):
            link = link_to(lab.address, owner := Owner(), source)
            while not link.is_up:
                await owner.changed.wait()
                owner.changed.clear()
            connection = next(it for it in lab.server.connections if it.is_open)
            listed = set(connection.peer.remote.fields[base.HOST_IP_ADDRESS])
            assert listed == expected if source.host else listed >= expected, listed
            assert source.port in (0, connection.transport.get_extra_info("peername")[1])
            await link.close()


async def m3_carries_the_largest_start_on_sctp_with_payload_protocol_44():
    async with running() as core:
        bearer = await core.start(101, cells=tuple(Cell("001-01", eci) for eci in range(4096)))
        await core.reaches(mce_1=[(bearer, [101], [])])
        assert core.state["mme"]["m3Transport"] == "SCTP"
        with socket.socket(socket.AF_INET, socket.SOCK_STREAM, SCTP) as mce:
            mce.setsockopt(SCTP, RECVRCVINFO, 1)
            mce.settimeout(60)
            mce.connect(core.network.control.m3_address)
            mce.send(bytes.fromhex("0006000a00000100140003010065"))  # A configuration update, before any setup.
            data, ((_, _, info),), *_ = await asyncio.to_thread(mce.recvmsg, 4096, 256)
        assert (data[:2], struct.unpack_from("!I", info, 8)) == (b"\x40\x06", (44,))


if __name__ == "__main__":
    checks = (
        a_bearer_goes_on_air_and_its_end_is_notified,
        the_kernel_reports_payload_protocol_46,
        a_cer_lists_every_local_address_or_the_one_source,
        m3_carries_the_largest_start_on_sctp_with_payload_protocol_44,
    )
    for check in checks:
        asyncio.run(asyncio.wait_for(check(), 120))
    print(f"sctp: {len(checks)} passed, 0 failed")
