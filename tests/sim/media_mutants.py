"""Deliberate bugs on the media's path, each with the tests that must catch it."""

from tests.mutant import Mutant

_FILES = {
    "send": "tests/unit/test_sidecar_media.py",
    "e2e": "tests/e2e/test_real_media.py",
    "lab": "tests/unit/core_network/test_media.py",
    "mce": "tests/unit/core_network/test_unhelpful_mces.py",
}


def _bug(file, right, wrong, tests):
    """`tests` is a key of `_FILES`, and a word from the names of the tests in that file."""
    key, word = tests.split()
    return Mutant(file, right, wrong), (_FILES[key], "-k", word)


FOR_MEDIA = {
    "media: new credentials are not used": _bug(
        "mb2/userplane/sender_pool.py", "sender.context = context", "pass", "send renewed_credentials"
    ),
    "media: the MTU is not checked": _bug(
        "mb2/userplane/forwarder.py", "if may_fragment:", "if False:", "send is_fragmented"
    ),
    "media: DTLS takes no room": _bug(
        "mb2/userplane/dtls.py", "RECORD_OVERHEAD = 37", "RECORD_OVERHEAD = 29", "send is_fragmented"
    ),
    "media: the spec's bitrate counts, and not that on air": _bug(
        "sidecar/streams.py", '.get("applied", bearer', '.get("other", bearer', "send bitrate_on_air"
    ),
    "media: headers are no part of the bitrate": _bug(
        "mb2/userplane/limits.py", " + datagrams * stream.header_size", "", "send over_two_seconds"
    ),
    "media: nothing is marked": _bug("support/udp.py", "        set_dscp(sock, dscp)\n", "", "send dscp_marks"),
    "media: a feed's handler outlives its client": _bug(
        "support/http.py", "handler_cancellation=True", "handler_cancellation=False", "send leaves_the_feed"
    ),
    "media: no group is joined": _bug("support/udp.py", "_join(sock, bound_host)", "pass", "send of_its_own"),
    "media: many ports get small buffers": _bug(
        "mb2/userplane/stream_ports.py", "max(self._fair_share, BURST_BUFFER)", "self._fair_share", "send of_its_own"
    ),
    "media: an overload fills every buffer": _bug(
        "mb2/userplane/forwarder.py", "backlogged.append(port)", "pass", "send of_its_own"
    ),
    "media: a socket for sending keeps a stream's port": _bug(
        "mb2/userplane/forwarder.py", "bool(numbers) and self._pool.vacate(numbers)", "False", "send of_its_own"
    ),
    "media: streams take every open file": _bug(
        "mb2/userplane/stream_ports.py", "if len(wanted) > room:", "if False:", "send of_its_own"
    ),
    "media: a silent watch is trusted": _bug(
        "kube/client/rest.py", "query=query, silence=WATCH_SILENCE", "query=query", "e2e silent_connection"
    ),
    "media: each watch begins with a read": _bug(
        "sidecar/watch.py", "if not since or clock.now() >= read_again_at:", "if True:", "e2e silent_connection"
    ),
    "media: one lineup displaces the others": _bug(
        "sidecar/streams.py", "bearers |= wanted.bearers", "bearers = wanted.bearers", "e2e several_lineups"
    ),
    "media: listen stays on the first TMGI": _bug(
        "cli/listen_report.py", "if tmgi != self._tmgi:", "if not self._tmgi:", "e2e 720p"
    ),
    "media: listen succeeds with nothing handed over": _bug(
        "cli/listen_report.py", "self._handover.handed_over if self._handover else ", "", "e2e listen_fails"
    ),
    "media: the lab's port has the kernel's default buffer": _bug(
        "lab/media.py", "_RECEIVE_BUFFER = 4 << 20", "_RECEIVE_BUFFER = 104 << 10", "lab key_frame"
    ),
    "media: a handset does not miss what MB2-U dropped": _bug(
        "core_network/bmsc_sgmb.py", " + flow.overruns - sgmb_session.earlier_overruns", "", "lab kernel_drops"
    ),
    "media: the lab forwards only UDP": _bug(
        "lab/media.py", " or destination_host_of(packet)", "", "lab any_ip_packet"
    ),
    "media: a long packet gets a wrong CRC": _bug(
        "core_network/wire/user_plane.py", "    period = 1\n", "    period = 0\n", "lab long_division"
    ),
    "media: a repeated start restarts its session": _bug(
        "core_network/mme.py", "if earlier == state:", "if False:", "mce slower_than_sm"
    ),
    "media: an activation is announced at once": _bug(
        "lab/procedures.py", "flow.awaits_gateway = True", "model.announce_activation(flow)", "mce gateways_word"
    ),
    "media: a cell overlaps no service area": _bug(
        "lab/procedures.py", "    if outer.cells:\n", "    if True:\n", "mce cell_overlaps"
    ),
}
