"""This module has the breakages for the table of TS 29.468 clause 7 and the annexes."""

from tests.mutant import Mutant

ROWS = {
    "7.1 Stack": {
        "the inner IP header has a wrong checksum": Mutant(
            "mb2/userplane/packets.py", "_checksum(ip_header + addresses)", "_checksum(ip_header)"
        ),
        "the payload goes without an inner packet": Mutant(
            "mb2/userplane/packets.py", "return headers + checksum.to_bytes(2) + payload", "return payload"
        ),
        "DTLS has the version 1.0": Mutant("mb2/userplane/dtls.py", "_DTLS_1_2 = 0xFEFD", "_DTLS_1_2 = 0xFEFF"),
    },
    "7.2 Procedures": {
        "the media is never protected": Mutant(
            "mb2/userplane/sender.py", "if self._target.dtls and self.context:", "if False:"
        ),
        "the media goes in the clear if there are no keys": Mutant(
            "mb2/userplane/sender.py", "elif target.dtls and not self.context:", "elif False:"
        ),
        "the sidecar keeps to its first port": Mutant(
            "mb2/userplane/sender.py", "if target == self._target:", "if target == self._target or self._target:"
        ),
    },
    "B.1, B.2.1 DRMP": {
        "a GAR has no DRMP": Mutant("mb2/link/link.py", "{base.DRMP: request.drmp}", "{}"),
        "DRMP is off by default": Mutant(
            "api/bmsc.py", "drmp: DrmpSpec = DrmpSpec()", "drmp: DrmpSpec = DrmpSpec(enabled=False)"
        ),
    },
    "B.2.2 GCS AS": {
        "DRMP does not follow the ARP priority": Mutant(
            "api/bmsc.py", "{arp: arp - 1 for arp in range(1, 16)}", "dict.fromkeys(range(1, 16), 10)"
        ),
        "received messages are handled in turn": Mutant(
            "diameter/connection.py", "events.sort(key=self._event_priority)", "pass"
        ),
        "waiting requests are sent in turn": Mutant(
            "reconcile/requests/send_queue.py", "request.send_order, next", "(0, 0), next"
        ),
        "the socket gets no DSCP": Mutant("diameter/connection.py", "set_dscp(sock, dscp)", "pass"),
        "the configured DSCP is ignored": Mutant("mb2/link/gar_builder.py", "settings.dscp_by_drmp.get(drmp, 0)", "0"),
    },
    "B.2.3 BM-SC": {
        "requests are carried out in turn": Mutant(
            "diameter/connection.py", "events.sort(key=self._event_priority)", "pass"
        ),
    },
    "C.1, C.2 Load": {
        "a peer's load is not shown": Mutant(
            "reconcile/store/bmsc_status_writer.py", "self._rough_load(address, peer.load_percent)", "None"
        ),
        "a heavily loaded peer is still preferred": Mutant(
            "mb2/link/peer_entry.py", "load if load >= _HEAVY_LOAD_PERCENT else 0", "0"
        ),
        "a load of 80 % is not heavy": Mutant(
            "mb2/link/peer_entry.py", "load >= _HEAVY_LOAD_PERCENT", "load > _HEAVY_LOAD_PERCENT"
        ),
    },
    "C.3 BM-SC": {
        "the lab reports its idle share as its load": Mutant("lab/server.py", "(100 - load_percent)", "load_percent"),
    },
}
