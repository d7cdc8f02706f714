"""The MB2-C link to one BM-SC, over any of its peers: it sends GARs, reads their outcomes, and takes notifications.

Each Bmsc's runner owns one `Link`. A request ends in one of three ways: done, refused, or unknown. The link never
repeats a request that may have arrived, because MB2-C has no way to recognise a repeat. Whether a repeat is safe is
for the owner to decide, with the help of its journal.

A *gap* is a time in which notifications may have been lost. The link tells its owner when a gap has ended, and the
owner then audits what it holds.
"""

import logging
import ssl
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from mbms_operator.diameter import base
from mbms_operator.diameter.application import LocalNode, same_name
from mbms_operator.diameter.avp import Fields
from mbms_operator.diameter.connection import Connection, NoAnswer, OnAnswer
from mbms_operator.diameter.errors import ResultCode, is_protocol_error, is_success
from mbms_operator.diameter.message import Message
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.link.answer_origin import result_of
from mbms_operator.mb2.link.bmsc_takeover import FormerBmscCleanup, RealmSearch, SuccessorBmsc
from mbms_operator.mb2.link.bmsc_tracker import BmscTracker
from mbms_operator.mb2.link.congestion_window import CongestionWindow, RequestLoad
from mbms_operator.mb2.link.gar_builder import GarBuilder, dscp_for
from mbms_operator.mb2.link.incoming_requests import IncomingRequestHandler
from mbms_operator.mb2.link.pacing import RequestPacer
from mbms_operator.mb2.link.path_check import PathCheck, PathChecker
from mbms_operator.mb2.link.peer_entry import PeerDialer, PeerEntry
from mbms_operator.mb2.link.peer_table import PeerTable, load_percent
from mbms_operator.mb2.link.pending_request import PendingRequest
from mbms_operator.mb2.link.rejected_notifications import RejectedNotifications
from mbms_operator.mb2.link.restart_counter import KnownBmsc
from mbms_operator.mb2.link.slow_answers import SlowAnswerDetector
from mbms_operator.mb2.messages import GcsActionRequest, GcsNotificationRequest
from mbms_operator.mb2.outcome import Outcome, RefusedOutcome, UnknownOutcome, error_text, read_outcome, refusal
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.settings import LinkSettings
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reasons import Reason
from mbms_operator.support import clock
from mbms_operator.support.deadlines import DeadlineTimers

log = logging.getLogger(__name__)

_MOST_REDIRECTS = 2
"""One request follows at most this many redirects, so that peers cannot pass it round for ever."""
_PATH_CHECK_PRIORITY = 1
"""A path check has the DRMP of the highest ARP priority."""
_RECHECK_DELAY = 0.1
"""A path check that is to clear up a doubt about the BM-SC's identity or counter leaves within this many seconds."""
_CHECK_DELAY_AFTER_PAUSE = 0.25
"""After a pause that the BM-SC has asked for, path checks wait for this many seconds longer than other requests."""

# These are the keys of the link's own timers.
_HEARTBEAT_TIMER = "heartbeat"
_ROOM_TIMER = "room"
_BUSY_TIMER = "busy"


class LinkOwner(Protocol):
    """The owner of a link gets these reports from it. In the operator, the owner is the Bmsc's runner."""

    def link_changed(self) -> None:
        """Look at the link again, because its state or its room for requests may have changed."""

    def gap_ended(self) -> None:
        """Audit what is held, because notifications may have been lost and the BM-SC can be asked again."""

    def bmsc_restarted(self) -> None:
        """Handle a sign that the BM-SC has restarted. The takeover by another BM-SC is reported in the same way."""

    def notified(self, notification: GcsNotificationRequest) -> None:
        """Handle a notification from the BM-SC, which the link has answered already."""

    def request_ended(self, action: GcsActionRequest, outcome: Outcome, seconds: float) -> None:
        """Take note of a request or a path check that has ended. This precedes the request's own callback."""

    def failed(self, error: BaseException) -> None:
        """Handle an unexpected exception from one of the link's callbacks, timers or tasks."""


@dataclass(frozen=True)
class LinkHooks:
    """An owner may give the link these further callbacks. A link works without them."""

    warn: Callable[[Problem], None] = lambda problem: log.warning("%s", problem.message)
    renewal: Callable[[], GcsActionRequest] = GcsActionRequest
    """This returns the renewal of any one TMGI, which is a harmless request to a BM-SC without the heartbeat."""
    doubt: Callable[[Collection[Tmgi]], None] | None = None
    """This gets the TMGIs that refused notifications have named. Without this hook, such a refusal counts as a gap."""
    may_change_host: Callable[[], bool] = lambda: False
    """This returns whether the path has failed for so long that any BM-SC of the realm will do."""
    host_changing: Callable[[SuccessorBmsc], None] | None = None
    """Another BM-SC has served us, and is about to become ours. Without this hook, the link reports a warning."""
    host_changed: Callable[[SuccessorBmsc], None] = lambda successor: None
    """The owner has been told of the change as a restart, and can take up the TMGI that the new BM-SC has granted."""
    clearing_former_host: Callable[[str], None] = lambda host: None
    """The BM-SC that we have left is about to be told to release all our TMGIs."""
    in_touch: Callable[[float], None] = lambda sent_at: None
    """The BM-SC itself has answered a request that was sent at this time."""
    may_speak: Callable[[], bool] = lambda: True
    """This is asked before each MB2-C message, because a process that was frozen runs its timers in any order."""


class Link:
    """Send GARs to one BM-SC through its peers, and work out from each answer what happened to the request.

    Every answer also says something about the path, the BM-SC's load and its restarts. The link passes that on to the
    parts that it holds. `own_counter` is our Restart-Counter. `remote` is the stored knowledge of the BM-SC, which the
    link updates in place. Nothing is dialled until `configure` is called.
    """

    def __init__(
        self,
        settings: LinkSettings,
        own_counter: int,
        remote: KnownBmsc,
        owner: LinkOwner,
        network: PeerDialer,
        hooks: LinkHooks | None = None,
    ) -> None:
        hooks = hooks or LinkHooks()
        timers = DeadlineTimers(owner.failed)
        self.settings = settings
        self.remote = remote
        self.network = network
        self.tls: ssl.SSLContext | None = None
        self.node = LocalNode(settings.origin_host, settings.origin_realm, avps.MB2C, state_id=own_counter)
        self.peer_table = PeerTable(self, owner.failed)
        self.pacing = RequestPacer()
        self.window = CongestionWindow()
        self.slow_answers = SlowAnswerDetector()
        self.rejected_notifications = RejectedNotifications(timers, self._notifications_rejected)
        self.former_bmsc_cleanup = FormerBmscCleanup(
            remote, self.peer_table, timers, self._send_aside, hooks.renewal, self._note_gap, hooks.clearing_former_host
        )
        self.load_percent: int | None = None
        """This is the load that the BM-SC last reported for itself."""
        self.trouble: Problem | None = None
        """This says why the BM-SC has not served us, although a peer is connected."""
        self._owner = owner
        self._hooks = hooks
        self._timers = timers
        self._gars = GarBuilder(self, own_counter, remote, hooks.renewal)
        self._path_checker = PathChecker(
            self, self.peer_table, timers, self._send_path_check, self._path_checks_resume_at, self._note_gap
        )
        self._tracker = BmscTracker(remote, self._bmsc_restarted, self._check_every_path, hooks.warn)
        self._search = RealmSearch(remote, self._send_aside, self._change_host, hooks.renewal)
        self._incoming = IncomingRequestHandler(
            self, own_counter, remote, self._tracker, self.rejected_notifications, owner.notified
        )
        self._closed = False
        self._in_gap = True
        self._counter_confirmed = False
        """The BM-SC has sent a current answer, other than a protocol error, since all paths were last down."""
        self._bmsc_has_answered = False
        """The BM-SC has sent any answer, even DIAMETER_TOO_BUSY, since all paths were last down."""
        self._bmsc_answered_last = False
        """The last answer was the BM-SC's own, and not an agent's."""
        # A stored host that never listed its features may have been an agent, so it is forgotten.
        remote.host = settings.destination_host or (None if remote.features is None else remote.host)

    def configure(self, settings: LinkSettings) -> None:
        """Connect to the peers of these settings. Connections to unchanged peers stay."""
        self.settings = settings
        self.peer_table.configure(settings)
        self._timers.set_if_sooner(_HEARTBEAT_TIMER, clock.now() + settings.timers.heartbeat, self._heartbeat)
        self.former_bmsc_cleanup.keep_trying(settings.timers.heartbeat)

    async def close(self) -> None:
        """Stop all timers, and disconnect from every peer with a DPR."""
        self._closed = True
        self._timers.close()
        await self.peer_table.close()

    @property
    def is_up(self) -> bool:
        """Return whether requests may be sent.

        A peer must lead to the BM-SC. A BM-SC with the Heartbeat feature must also have shown its Restart-Counter,
        because it may have restarted while no path worked.
        """
        if self._closed or not self.peer_table.any_usable:
            return False
        return self._counter_confirmed or not self.remote.has_heartbeat

    @property
    def reaches_bmsc(self) -> bool:
        """Return whether the path works. A BM-SC that only says it is too busy is reached, but shows no counter."""
        return self.is_up or (self._bmsc_has_answered and not self._closed and self.peer_table.any_usable)

    @property
    def is_turned_away(self) -> bool:
        """Return whether a peer has another connection from our Origin-Host, or the BM-SC is too busy to take one."""
        refusals = filter(None, (entry.refusal for entry in self.peer_table))
        return any(
            code == ResultCode.ELECTION_LOST or (code == ResultCode.TOO_BUSY and same_name(host, self.remote.host))
            for code, host in refusals
        )

    @property
    def problem(self) -> Problem | None:
        """Return the problem that keeps the link from serving, or None if it serves."""
        if not self.peer_table.any_open:
            return self.peer_table.problem()
        if self.is_up:
            return self.trouble or self.pacing.pause_cause
        path_problem = next((entry.problem for entry in self.peer_table if entry.is_open and entry.problem), None)
        return (
            self.pacing.pause_cause
            or path_problem
            or self.trouble
            or Problem.of(Reason.CONNECTING, "Waiting for the BM-SC's first answer.")
        )

    def has_room(self, *, urgent: bool = False) -> bool:
        """Return whether a request may leave now. If it may not, the owner gets `link_changed` when one may.

        An `urgent` request is a renewal that cannot wait. It also ends any pause that a peer's DPR has asked for.
        """
        if not self.is_up:
            if urgent:
                for entry in self.peer_table:
                    entry.end_reconnect_delay()
            return False
        free_at = self.pacing.free_at(self.settings, urgent=urgent)
        if free_at <= clock.now():
            return True
        self._timers.set_if_sooner(_ROOM_TIMER, free_at, self._owner.link_changed)
        return False

    def room_for(self, work: RequestLoad) -> float:
        """Return the share of the congestion window that a GAR may take if it starts with such work.

        If the share is 0, the owner gets `link_changed` when there may be room.
        """
        timers = self.settings.timers
        free_share = self.window.free(work, timers, clock.now())
        if not free_share:
            self._timers.set_if_sooner(_ROOM_TIMER, self.window.scout_at(timers), self._owner.link_changed)
        return free_share

    def room_ahead(self, work: RequestLoad) -> int:
        """Return how many such requests are worth preparing, by the window and by the configured limits."""
        settings = self.settings
        self.window.forget_if_idle(settings.timers, clock.now())
        gars = min(settings.requests_in_flight, settings.requests_per_second or settings.requests_in_flight)
        return min(self.window.room_ahead(work), gars * settings.bearers_per_request)

    def send(
        self,
        action: GcsActionRequest,
        on_outcome: Callable[[Outcome], None],
        arp_priority: int | None = None,
        *,
        suspect: bool = False,
        on_overdue: Callable[[], None] | None = None,
        is_routine: bool = False,
    ) -> None:
        """Send a GAR at once, and call `on_outcome` when it has ended. The caller must ask `has_room` first.

        A `suspect` request has failed before, so its failure says nothing about the path. `on_overdue` is called if the
        answer is late but still awaited. A routine request is sent as often as the heartbeat, so its answer does not
        put the heartbeat off.
        """
        request = self._new_request(action, on_outcome, self.peer_table.choose(), arp_priority)
        request.suspect = suspect
        request.on_overdue = on_overdue
        request.is_routine = is_routine
        request.flight = self.window.sent(action, request.sent_at)
        self._transmit(request.route, request)

    def look_for_another_host(self) -> None:
        """Ask the realm for a BM-SC that serves us. This is only for an owner that holds nothing at the present one."""
        if self.is_up and self._host_is_replaceable:
            self._search.not_served(self.peer_table.choose())

    def route_changed(self, route: PeerEntry, *, was_open: bool) -> None:
        """Handle a change in a peer's connection. A peer that has just connected usually needs a path check first."""
        if self._closed:
            return
        is_first_contact = self.remote.features is None
        trusted = False
        if route.is_open and route.connection and route.remote:
            route.connection.on_unreadable = self.rejected_notifications.unreadable
            self.trouble = None
            cea_shows_restart = self._tracker.connected(route.remote)
            # Before the first answer there is nothing to lose, and a BM-SC that has restarted cannot be in REOPEN.
            trusted = is_first_contact or (cea_shows_restart and not self.remote.has_heartbeat)
        self._path_checker.start_over(route, trusted=trusted)
        if not trusted:
            self._path_checker.schedule_check(route)
        elif is_first_contact:  # If the owner sends nothing, an early heartbeat asks for the BM-SC's features.
            self._schedule_heartbeat(self.settings.timers.reconnect)
        if was_open:
            self._note_gap()
        self._report_state()

    def request_received(self, connection: Connection, request: Message) -> None:
        """Answer a peer's request, and pass an accepted notification on to the owner."""
        self._hang_up_unless_allowed(connection)
        if self._incoming.answer(connection, request):
            self._run_and_report(self._incoming.deliver, request.fields)

    # Sending

    def _new_request(
        self,
        action: GcsActionRequest,
        on_outcome: Callable[[Outcome], None],
        entry: PeerEntry,
        arp_priority: int | None,
    ) -> PendingRequest:
        """Create the record of a request that is about to leave, and count the request in the pacer."""
        now = clock.now()
        drmp = self._gars.drmp(arp_priority)
        self.pacing.sent(self.settings, now)
        # With the Heartbeat feature, only a path check confirms a lower counter. Without it, any request does.
        confirms_counter = self._tracker.lower_counter_seen and not self.remote.has_heartbeat
        return PendingRequest(action, drmp, on_outcome, entry, now, self._tracker.restarts, confirms_counter)

    def _transmit(self, entry: PeerEntry, request: PendingRequest) -> None:
        assert entry.connection
        self._hang_up_unless_allowed(entry.connection)
        timers = self.settings.timers
        fields = self._gars.fields(self.remote.host, request.action) | {base.DRMP: request.drmp}
        # No clause limits how long a BM-SC may take, so a late answer is awaited beyond the timeout.
        entry.connection.request(
            avps.GCS_ACTION,
            fields,
            self.slow_answers.timeout(timers),
            partial(self._run_and_report, self._request_ended, entry, request),
            dscp_for(fields, self.settings),
            patience=timers.patience,
            on_overdue=partial(self._run_and_report, self._request_overdue, entry, request),
        )

    def _send_aside(self, entry: PeerEntry, host: str | None, action: GcsActionRequest, on_answer: OnAnswer) -> None:
        """Send a GAR to another host or to the realm. Its answer says nothing about our BM-SC, so it is passed on."""
        if entry.is_open and entry.connection:
            self._hang_up_unless_allowed(entry.connection)
            fields = self._gars.fields(host, action)
            timeout = self.settings.timers.patience
            entry.connection.request(avps.GCS_ACTION, fields, timeout, partial(self._run_and_report, on_answer))
        else:
            on_answer(NoAnswer("the peer is not connected"))

    def _hang_up_unless_allowed(self, connection: Connection) -> None:
        """Close the socket, so that the message which follows does not leave."""
        if not self._hooks.may_speak():
            connection.transport.abort()

    # Reading answers

    def _request_ended(self, entry: PeerEntry, request: PendingRequest, answer: Message | NoAnswer) -> None:
        outcome = self._interpret(entry, request, answer)
        if outcome is None:
            return
        if not request.trial:
            self.pacing.in_flight -= 1
        request.time(outcome, self.window, self.slow_answers, self.settings, clock.now())
        self._owner.request_ended(request.action, outcome, clock.now() - request.sent_at)
        request.on_outcome(outcome)

    def _interpret(self, entry: PeerEntry, request: PendingRequest, answer: Message | NoAnswer) -> Outcome | None:
        """Return the request's outcome, or None if the request was redirected and is on its way again."""
        if isinstance(answer, NoAnswer):
            return self._path_failed(entry, request, answer.reason)
        fields = answer.fields
        code = result_of(answer)
        self._note_load(entry, fields)
        if code == ResultCode.REDIRECT_INDICATION:
            return self._follow_redirect(entry, request, fields)
        if code is None:
            return self._path_failed(entry, request, "the answer had no result code")
        self._tracker.show_flaws(answer)
        assert entry.remote
        self._bmsc_answered_last = self._tracker.made(fields, code, entry.remote)
        if self._bmsc_answered_last:
            return self._read_bmsc_answer(entry, request, fields, code)
        return self._read_agent_answer(entry, request, fields, code)

    def _read_bmsc_answer(self, entry: PeerEntry, request: PendingRequest, fields: Fields, code: int) -> Outcome:
        """Handle an answer that the BM-SC has made itself. Whatever its result, it proves that the path works."""
        assert entry.remote
        self._bmsc_has_answered = True
        self._hooks.in_touch(request.sent_at)
        self._search.cancel()
        self._path_checker.heard(entry, request.sent_at)
        if request.route is not entry:  # The peer that redirected the request has done its job too.
            self._path_checker.heard(request.route, request.sent_at)
        if code == ResultCode.TOO_BUSY:
            return self._back_off(entry, refusal(code, fields))
        if not is_protocol_error(code):
            is_current = self._tracker.answered(
                fields, code, entry.remote, request.restarts_before, fresh=request.confirms_counter
            )
            if not is_current:
                return UnknownOutcome("the answer came from before the BM-SC's restart")
            self._counter_confirmed = True
            if not request.is_routine:
                self._schedule_heartbeat(self.settings.timers.heartbeat)
        outcome = read_outcome(request.action, code, fields)
        if isinstance(outcome, RefusedOutcome):
            self._note_refusal(entry, request, code, outcome.problem)
        else:
            self.trouble = None
            self.pacing.served(clock.now())
        return outcome

    def _note_refusal(self, entry: PeerEntry, request: PendingRequest, code: int, problem: Problem) -> None:
        """Show the BM-SC's refusal as the link's problem, if it concerns more than this one request."""
        if is_protocol_error(code):
            self._prefer_other_peers(entry)
        if is_protocol_error(code) or code == ResultCode.AUTHORIZATION_REJECTED:
            self.trouble = problem
        elif request.trial:  # A BM-SC without the heartbeat may rightly object to a GAR that asks for nothing.
            self.trouble = problem if self.remote.may_have_heartbeat else None

    def _read_agent_answer(
        self, entry: PeerEntry, request: PendingRequest, fields: Fields, code: int
    ) -> UnknownOutcome:
        """Handle an answer that is not our BM-SC's. The request may still have arrived, so its outcome is unknown."""
        assert entry.remote
        # An agent that has lost a request may have lost notifications too. A suspect request may fail for a reason of
        # its own, and the path checker decides what a failed check means.
        if not (request.suspect or request.trial):
            self._note_gap()
        if code == ResultCode.TOO_BUSY:
            self._back_off(entry, refusal(code, fields))
        # If no BM-SC has ever answered, the peer may be a BM-SC itself, and our destination may be wrong.
        destination_may_be_wrong = self.remote.features is None and not entry.remote.is_relay and not is_success(code)
        problem = refusal(code, fields).problem if destination_may_be_wrong else None
        return self._path_failed(entry, request, error_text(code, fields), problem)

    def _follow_redirect(self, entry: PeerEntry, request: PendingRequest, fields: Fields) -> RefusedOutcome | None:
        """Send the request to the peer that the redirect names and return None, or else return it as refused."""
        target = self.peer_table.redirect(entry, fields)
        may_send_again = request.redirects < _MOST_REDIRECTS and not self._closed
        # Only a path check may go through a peer whose path is not known to work.
        if target and may_send_again and (target.passes or request.trial):
            request.redirects += 1
            self._transmit(target, request)
            return None
        refused = refusal(ResultCode.REDIRECT_INDICATION, fields)
        self._path_failed(entry, request, refused.problem.message, refused.problem)
        return self._back_off(entry, refused)

    def _note_load(self, entry: PeerEntry, fields: Fields) -> None:
        """Record the loads that an answer reports for the peer and for the BM-SC (Annex C)."""
        assert entry.remote
        peer_load = load_percent(fields, entry.remote.host)
        if peer_load is not None:
            entry.note_load(peer_load)
        bmsc_load = load_percent(fields, self.remote.host or fields[base.ORIGIN_HOST])
        if bmsc_load is not None:
            self.load_percent = bmsc_load

    # Failed requests and overload

    def _request_overdue(self, entry: PeerEntry, request: PendingRequest) -> None:
        """Handle a request whose timeout has passed, and whose answer is still awaited."""
        if request.trial and self.slow_answers.problem and self.window.is_in_use:
            return  # The path check is most likely queued behind the other work at a slow BM-SC.
        reason = f"no answer came within {self.settings.timers.request:g}s"
        self._path_failed(entry, request, reason, may_yet_pass=True)
        if request.restarts_before != self._tracker.restarts:
            self._give_up_overdue()
        elif request.on_overdue:
            request.on_overdue()

    def _give_up_overdue(self) -> None:
        """Stop waiting for late answers, because the BM-SC has restarted."""
        for entry in self.peer_table:
            if entry.connection:
                self._timers.soon(partial(entry.connection.give_up_overdue, "the BM-SC restarted"))

    def _path_failed(
        self,
        entry: PeerEntry,
        request: PendingRequest,
        reason: str,
        problem: Problem | None = None,
        *,
        may_yet_pass: bool = False,
    ) -> UnknownOutcome:
        """Record that a request got no answer from the BM-SC through this peer, and return its unknown outcome.

        Only path checks can take a peer out of use, so the failure of any other request just causes a check. `problem`
        replaces `BmscUnreachable` in the peer's status. With `may_yet_pass`, the answer is only overdue.
        """
        check = request.trial
        if not check:
            self._prefer_other_peers(entry)
            self._path_checker.schedule_check(entry)
            return UnknownOutcome(reason)
        if not problem:
            problem = Problem.of(Reason.BMSC_UNREACHABLE, f"A peer is connected, but the BM-SC is silent: {reason}.")
        is_new_miss = self._path_checker.missed(check, problem, may_yet_pass=may_yet_pass)
        if (
            is_new_miss
            and not self.peer_table.any_usable
            and self._host_is_replaceable
            and self._hooks.may_change_host()
        ):
            self._search.path_check_failed(check, self._gars.harmless_request)
        return UnknownOutcome(reason)

    def _prefer_other_peers(self, entry: PeerEntry) -> None:
        entry.avoided_until = clock.now() + self.settings.timers.heartbeat

    def _back_off(self, entry: PeerEntry, refused: RefusedOutcome) -> RefusedOutcome:
        """Turn to other peers. Pause all requests if this peer is the BM-SC, or no other peer is better (5.5)."""
        now = clock.now()
        self._prefer_other_peers(entry)
        peer_is_bmsc = entry.remote and same_name(entry.remote.host, self.remote.host)
        if peer_is_bmsc or self.peer_table.all_avoided(now):
            self.pacing.pause(refused.problem, now)
            self._timers.set(_BUSY_TIMER, self.pacing.paused_until + self.settings.timers.request, self._clear_overload)
        return refused

    def _clear_overload(self) -> None:
        """Take an overload as over. Without heartbeats, there may be no further request whose answer would tell us."""
        self.pacing.served(clock.now())
        self._report_state()

    # Heartbeats and path checks

    def _schedule_heartbeat(self, seconds: float) -> None:
        self._timers.set(_HEARTBEAT_TIMER, clock.now() + seconds, self._heartbeat)

    def _heartbeat(self) -> None:
        """Check the path after a silence (5.6.3). A BM-SC without the feature is checked only for a reason."""
        self._schedule_heartbeat(self.settings.timers.heartbeat)
        is_due = self.remote.may_have_heartbeat or self.trouble or self.settings.keeps_in_touch
        if self.peer_table.any_usable and is_due:
            self._path_checker.schedule_check(self.peer_table.choose())

    def _check_every_path(self) -> None:
        for entry in self.peer_table:
            self._path_checker.schedule_check(entry, _RECHECK_DELAY)

    def _send_path_check(self, check: PathCheck) -> None:
        on_outcome = partial(self._path_check_ended, check)
        request = self._new_request(self._gars.harmless_request(), on_outcome, check.route, _PATH_CHECK_PRIORITY)
        request.trial = check
        request.confirms_counter = self._tracker.lower_counter_seen
        self.pacing.in_flight -= 1  # A check does not count as in flight, so that a lost one keeps no request waiting.
        self._transmit(check.route, request)

    def _path_checks_resume_at(self) -> float:
        """Return the time before which no path check may leave.

        While the BM-SC itself answers, a check goes just behind any real request, whose answer would tell the same.
        """
        paused_until = self.pacing.paused_until
        if paused_until and self._bmsc_answered_last:
            return paused_until + _CHECK_DELAY_AFTER_PAUSE
        return paused_until

    def _path_check_ended(self, check: PathCheck, outcome: Outcome) -> None:
        """Repeat the check if it has failed, if the link is still refused, or if a lower counter is still in doubt."""
        link_is_refused = isinstance(outcome, RefusedOutcome) and (outcome.deferred or self.trouble is not None)
        self._path_checker.ended(check, again=link_is_refused or isinstance(outcome, UnknownOutcome))
        if self._tracker.lower_counter_seen:
            self._path_checker.schedule_check(check.route, _RECHECK_DELAY)

    # Restarts, and the takeover by another BM-SC

    def _bmsc_restarted(self) -> None:
        self.window.start_afresh()
        self.pacing.resume()  # What the BM-SC said of its load before the restart does not hold after it.
        self._owner.bmsc_restarted()
        self._give_up_overdue()

    @property
    def _host_is_replaceable(self) -> bool:
        """Return whether we have a BM-SC whose name was learnt from an answer, and is not fixed by the settings."""
        return bool(self.remote.host) and not self.settings.destination_host

    def _change_host(self, answer: Fields) -> None:
        """Make the BM-SC that the search has found our own. To the owner, that looks like a restart."""
        successor = self._search.successor
        assert successor
        if self._hooks.host_changing:
            self._hooks.host_changing(successor)
        else:
            message = f"{self.remote.host} stays unreachable, and {successor.host} takes over."
            self._hooks.warn(Problem.of(Reason.BMSC_REPLACED, message))
        earlier_host = self.remote.former_host
        self._tracker.replace(answer)
        # If the BM-SC that we leave holds nothing of ours, any release is still owed to the one before it.
        if successor.leaves_nothing:
            self.remote.former_host = None if same_name(successor.host, earlier_host) else earlier_host
        self._hooks.host_changed(successor)
        for entry in self.peer_table:
            self._path_checker.start_over(entry, trusted=False)
        self._check_every_path()

    # Reports to the owner

    def _notifications_rejected(self, problem: Problem, named: Collection[Tmgi] | None) -> None:
        """Have the TMGIs audited that refused notifications have named, or everything if those are not known."""
        self._hooks.warn(problem)
        if named is None or not self._hooks.doubt:
            self._note_gap()
        else:
            self._hooks.doubt(named)
        if self.remote.has_heartbeat:  # A refused notification may also have told of a restart.
            self._heartbeat()
        self._report_state()

    def _note_gap(self) -> None:
        self._in_gap = True

    def _run_and_report(self, handler: Callable[..., None], *arguments: object) -> None:
        """Run the handler of a connection's event, and report the link's state. An exception goes to the owner."""
        try:
            handler(*arguments)
            self._report_state()
        except Exception as error:
            self._owner.failed(error)

    def _report_state(self) -> None:
        """Tell the owner that the link may have changed, and end a gap once a path works without a miss."""
        if self._closed:
            return
        if not self.peer_table.any_usable:
            self._counter_confirmed = False
            self._bmsc_has_answered = False
        if self._in_gap and self.is_up and any(entry.is_usable and not entry.misses for entry in self.peer_table):
            self._in_gap = False
            self._owner.gap_ended()
        self._owner.link_changed()
