"""The MB2-C link to one BM-SC, over any of its peers: requests, their outcomes, and notifications.

The link never repeats a request that may have arrived. That takes the journal, which its owner keeps.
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
from mbms_operator.mb2.link.pacing import RequestPacer
from mbms_operator.mb2.link.path_check import PathCheck, PathChecker
from mbms_operator.mb2.link.peer_entry import PeerDialer, PeerEntry
from mbms_operator.mb2.link.peer_table import PeerTable, load_percent
from mbms_operator.mb2.link.pending_request import PendingRequest
from mbms_operator.mb2.link.rejected_notifications import RejectedNotifications, rejection
from mbms_operator.mb2.link.restart_counter import KnownBmsc
from mbms_operator.mb2.link.slow_answers import SlowAnswerDetector
from mbms_operator.mb2.messages import GcsActionRequest, GcsNotificationRequest, envelope, feature_fields
from mbms_operator.mb2.outcome import Outcome, RefusedOutcome, UnknownOutcome, error_text, read_outcome, refusal
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.settings import LinkSettings
from mbms_operator.mb2.values import ALL_FEATURES, Tmgi
from mbms_operator.reasons import Reason
from mbms_operator.support import clock
from mbms_operator.support.deadlines import DeadlineTimers

log = logging.getLogger(__name__)

_MOST_REDIRECTS = 2


class LinkOwner(Protocol):
    def link_changed(self) -> None: ...
    def gap_ended(self) -> None:
        """Notifications may have been lost, and the BM-SC can now be asked."""

    def bmsc_restarted(self) -> None: ...
    def notified(self, notification: GcsNotificationRequest) -> None: ...
    def request_ended(self, action: GcsActionRequest, outcome: Outcome, seconds: float) -> None: ...
    def failed(self, error: BaseException) -> None: ...


@dataclass(frozen=True)
class LinkHooks:
    """What an owner may add. A link works without."""

    warn: Callable[[Problem], None] = lambda problem: log.warning("%s", problem.message)
    renewal: Callable[[], GcsActionRequest] = GcsActionRequest
    """Of any one TMGI, as a harmless request to a BM-SC without the heartbeat."""
    doubt: Callable[[Collection[Tmgi]], None] | None = None
    """A refused notification named these. Without it, that counts as a gap."""
    may_change_host: Callable[[], bool] = lambda: False
    """Whether the path has failed for so long that any BM-SC of the realm will do."""
    host_changing: Callable[[SuccessorBmsc], None] | None = None
    """Another BM-SC has served us, and is about to become ours. Without this hook, that is a warning."""
    host_changed: Callable[[SuccessorBmsc], None] = lambda successor: None
    """The owner has been told of that as a restart, and can now take up the TMGI that was granted."""
    clearing_former_host: Callable[[str], None] = lambda host: None
    """The BM-SC that we have left is about to be told to release all our TMGIs."""


class Link:
    def __init__(
        self,
        settings: LinkSettings,
        own_counter: int,
        remote: KnownBmsc,
        owner: LinkOwner,
        network: PeerDialer,
        hooks: LinkHooks | None = None,
    ) -> None:
        self.settings = settings
        self.remote = remote
        self.network = network
        self.tls: ssl.SSLContext | None = None
        self.node = LocalNode(settings.origin_host, settings.origin_realm, avps.MB2C, state_id=own_counter)
        self.routes = PeerTable(self, owner.failed)
        self.pacing, self.window, self.slowness = RequestPacer(), CongestionWindow(), SlowAnswerDetector()
        self.load_percent: int | None = None
        self.trouble: Problem | None = None
        """Why the BM-SC did not serve us, though a peer is connected."""
        self._own_counter = own_counter
        self._owner = owner
        self._hooks = hooks = hooks or LinkHooks()
        self._timers = timers = DeadlineTimers(owner.failed)
        self._trials = PathChecker(self, self.routes, timers, self._send_trial, self._trials_resume_at, self._gap)
        self._bmsc = BmscTracker(remote, self._restarted, self._try_every_route, hooks.warn)
        self._search = RealmSearch(remote, self._ask, self._change_host, hooks.renewal)
        self.clearance = FormerBmscCleanup(
            remote, self.routes, timers, self._ask, hooks.renewal, self._gap, hooks.clearing_former_host
        )
        self.refusals = RejectedNotifications(timers, self._look_into)
        self._confirmed = self._closed = self._bmsc_spoke_last = self._bmsc_has_answered = False
        self._in_gap = True
        # A host that never listed its features may have been an agent.
        remote.host = settings.destination_host or (None if remote.features is None else remote.host)

    def configure(self, settings: LinkSettings) -> None:
        """Connect to the peers of these settings. Connections to unchanged peers stay."""
        self.settings = settings
        self.routes.configure(settings)
        self._timers.set_if_sooner("heartbeat", clock.now() + settings.timers.heartbeat, self._beat)
        self.clearance.keep_trying(settings.timers.heartbeat)

    async def close(self) -> None:
        self._closed = True
        self._timers.close()
        await self.routes.close()

    @property
    def is_up(self) -> bool:
        """A peer leads to the BM-SC, and one that has the heartbeat has shown its counter."""
        return not self._closed and self.routes.any_usable and (self._confirmed or not self.remote.has_heartbeat)

    @property
    def reaches_bmsc(self) -> bool:
        """The path is up. A BM-SC that only says that it is too busy is reached, though it shows no counter."""
        return self.is_up or (self._bmsc_has_answered and not self._closed and self.routes.any_usable)

    @property
    def is_turned_away(self) -> bool:
        """A peer has another connection from our Origin-Host, or the BM-SC itself is too busy to take one."""
        refusals = filter(None, (route.refusal for route in self.routes))
        return any(
            code == ResultCode.ELECTION_LOST or (code == ResultCode.TOO_BUSY and same_name(host, self.remote.host))
            for code, host in refusals
        )

    @property
    def problem(self) -> Problem | None:
        if not self.routes.any_open:
            return self.routes.problem()
        if self.is_up:
            return self.trouble or self.pacing.pause_cause
        impasse = next((route.problem for route in self.routes if route.is_open and route.problem), None)
        return (
            self.pacing.pause_cause
            or impasse
            or self.trouble
            or Problem.of(Reason.CONNECTING, "Waiting for the BM-SC's first answer.")
        )

    def has_room(self, *, urgent: bool = False) -> bool:
        """Whether a request may leave now. If not, `link_changed` follows when one may."""
        if not self.is_up:
            for route in self.routes if urgent else ():
                route.stay_away_no_longer()
            return False
        free_at = self.pacing.free_at(self.settings, urgent=urgent)
        if free_at <= clock.now():
            return True
        self._timers.set_if_sooner("room", free_at, self._owner.link_changed)
        return False

    def room_for(self, work: RequestLoad) -> float:
        """The share of the window that a GAR may take which starts with such work. As above, if that is none."""
        free = self.window.free(work, self.settings.timers, clock.now())
        if not free:
            self._timers.set_if_sooner("room", self.window.scout_at(self.settings.timers), self._owner.link_changed)
        return free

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
        """Send a GAR at once. Ask `has_room` first.

        A `suspect` request has failed before, so its failure says nothing of the path. A routine request is sent as
        often as the heartbeat, so its answer does not put the heartbeat off.
        """
        exchange = self._exchange(action, on_outcome, self.routes.choose(), arp_priority)
        exchange.suspect, exchange.on_overdue = suspect, on_overdue
        exchange.is_routine = is_routine
        exchange.flight = self.window.sent(action, exchange.sent_at)
        self._transmit(exchange.route, exchange)

    def look_for_another_host(self) -> None:
        """Ask the realm for a BM-SC that serves us. This is only for an owner that holds nothing at the present one."""
        if self.is_up and self.remote.host and not self.settings.destination_host:
            self._search.not_served(self.routes.choose())

    def _send_trial(self, trial: PathCheck) -> None:
        exchange = self._exchange(self._harmless(), partial(self._trial_ended, trial), trial.route, arp_priority=1)
        exchange.trial, exchange.confirms_counter = trial, self._bmsc.lower_counter_seen
        self.pacing.in_flight -= 1  # One that is lost must not keep others waiting.
        self._transmit(trial.route, exchange)

    def _trials_resume_at(self) -> float:
        """While the BM-SC itself answers, that is just behind any real request, which would tell the same."""
        return self.pacing.paused_until + (0.25 if self._bmsc_spoke_last and self.pacing.paused_until else 0.0)

    def _harmless(self) -> GcsActionRequest:
        # Until the features are known, a heartbeat is also the way to ask for them.
        return (
            GcsActionRequest() if self.remote.has_heartbeat or self.remote.features is None else self._hooks.renewal()
        )

    def _exchange(
        self,
        action: GcsActionRequest,
        on_outcome: Callable[[Outcome], None],
        route: PeerEntry,
        arp_priority: int | None,
    ) -> PendingRequest:
        now, mapping = clock.now(), self.settings.drmp_by_arp
        drmp = mapping.get(arp_priority) if mapping and arp_priority else None
        self.pacing.sent(self.settings, now)
        confirms = self._bmsc.lower_counter_seen and not self.remote.has_heartbeat
        return PendingRequest(action, drmp, on_outcome, route, now, self._bmsc.restarts, confirms)

    def _fields(self, host: str | None, action: GcsActionRequest) -> Fields:
        fields = envelope(self.node, self.settings.destination_realm, host) | feature_fields(ALL_FEATURES)
        # Our counter in every GAR makes every answer carry the BM-SC's (5.6.3).
        return fields | {avps.RESTART_COUNTER: self._own_counter} | action.to_fields()

    def _transmit(self, route: PeerEntry, exchange: PendingRequest) -> None:
        assert route.connection
        timers = self.settings.timers
        fields = self._fields(self.remote.host, exchange.action) | {base.DRMP: exchange.drmp}
        # No clause limits how long a BM-SC may take.
        route.connection.request(
            avps.GCS_ACTION,
            fields,
            self.slowness.timeout(timers),
            partial(self._guarded, self._answered, route, exchange),
            self._dscp(fields),
            patience=timers.patience,
            on_overdue=partial(self._guarded, self._overdue, route, exchange),
        )

    def _ask(self, route: PeerEntry, host: str | None, action: GcsActionRequest, on_answer: OnAnswer) -> None:
        if route.is_open and route.connection:
            timeout = self.settings.timers.patience
            route.connection.request(
                avps.GCS_ACTION, self._fields(host, action), timeout, partial(self._guarded, on_answer)
            )
        else:
            on_answer(NoAnswer("the peer is not connected"))

    def _guarded(self, step: Callable[..., None], *arguments: object) -> None:
        try:
            step(*arguments)
            self._review()
        except Exception as error:
            self._owner.failed(error)

    def _overdue(self, route: PeerEntry, exchange: PendingRequest) -> None:
        if exchange.trial and self.slowness.problem and self.window.is_in_use:
            return  # It is most likely queued behind that work.
        self._missed(route, exchange, f"no answer came within {self.settings.timers.request:g}s", may_yet_pass=True)
        if exchange.restarts_before != self._bmsc.restarts:
            self._give_up_overdue()
        elif exchange.on_overdue:
            exchange.on_overdue()

    def _give_up_overdue(self) -> None:
        for route in self.routes:
            if route.connection:
                self._timers.soon(partial(route.connection.give_up_overdue, "the BM-SC restarted"))

    def _dscp(self, fields: Fields) -> int:
        return self.settings.dscp_by_drmp.get(fields.get(base.DRMP), 0)  # type: ignore[arg-type]

    def _answered(self, route: PeerEntry, exchange: PendingRequest, answer: Message | NoAnswer) -> None:
        outcome = self._interpret(route, exchange, answer)
        if outcome is not None:
            self.pacing.in_flight -= not exchange.trial
            exchange.time(outcome, self.window, self.slowness, self.settings, clock.now())
            self._owner.request_ended(exchange.action, outcome, clock.now() - exchange.sent_at)
            exchange.on_outcome(outcome)

    def _interpret(self, route: PeerEntry, exchange: PendingRequest, answer: Message | NoAnswer) -> Outcome | None:
        """None when the request was redirected, and is on its way again."""
        if isinstance(answer, NoAnswer):
            return self._missed(route, exchange, answer.reason)
        fields, code = answer.fields, result_of(answer)
        self._note_load(route, fields)
        if code == ResultCode.REDIRECT_INDICATION:
            return self._redirect(route, exchange, fields)
        if code is None:
            return self._missed(route, exchange, "the answer had no result code")
        self._bmsc.show_flaws(answer)
        assert route.remote
        self._bmsc_spoke_last = self._bmsc.made(fields, code, route.remote)
        if not self._bmsc_spoke_last:
            return self._agent_failed(route, exchange, fields, code)
        self._bmsc_has_answered = True
        self._search.call_off()
        for passed in dict.fromkeys((route, exchange.route)):
            self._trials.heard(passed, exchange.sent_at)
        if code == ResultCode.TOO_BUSY:
            return self._back_off(route, refusal(code, fields))
        if not is_protocol_error(code):
            if not self._bmsc.answered(
                fields, code, route.remote, exchange.restarts_before, fresh=exchange.confirms_counter
            ):
                return UnknownOutcome("the answer came from before the BM-SC's restart")
            self._confirmed = True
            if not exchange.is_routine:
                self._beat_in(self.settings.timers.heartbeat)
        return self._outcome(route, exchange, fields, code)

    def _outcome(self, route: PeerEntry, exchange: PendingRequest, fields: Fields, code: int) -> Outcome:
        outcome = read_outcome(exchange.action, code, fields)
        if not isinstance(outcome, RefusedOutcome):
            self.trouble = None
            self.pacing.served(clock.now())
            return outcome
        if is_protocol_error(code):
            route.shunned_until = clock.now() + self.settings.timers.heartbeat
        if is_protocol_error(code) or code == ResultCode.AUTHORIZATION_REJECTED:
            self.trouble = outcome.problem
        elif exchange.trial:  # A BM-SC without the heartbeat may rightly object to a GAR that asks for nothing.
            self.trouble = outcome.problem if self.remote.has_heartbeat or self.remote.features is None else None
        return outcome

    def _agent_failed(self, route: PeerEntry, exchange: PendingRequest, fields: Fields, code: int) -> UnknownOutcome:
        assert route.remote
        self._in_gap |= not (exchange.suspect or exchange.trial)
        if code == ResultCode.TOO_BUSY:
            self._back_off(route, refusal(code, fields))
        # Where no BM-SC has ever answered, the peer may be one, and our destination wrong.
        may_be_wrong = self.remote.features is None and not route.remote.is_relay and not is_success(code)
        problem = refusal(code, fields).problem if may_be_wrong else None
        return self._missed(route, exchange, error_text(code, fields), problem)

    def _restarted(self) -> None:
        self.window.start_afresh()
        self.pacing.resume()  # What the BM-SC said of its load before the restart no longer holds.
        self._owner.bmsc_restarted()
        self._give_up_overdue()

    def _change_host(self, answer: Fields) -> None:
        successor = self._search.successor
        assert successor
        if self._hooks.host_changing:
            self._hooks.host_changing(successor)
        else:
            message = f"{self.remote.host} stays unreachable, and {successor.host} takes over."
            self._hooks.warn(Problem.of(Reason.BMSC_REPLACED, message))
        owed_a_release = self.remote.former_host
        self._bmsc.replace(answer)
        if successor.leaves_nothing:
            self.remote.former_host = None if same_name(successor.host, owed_a_release) else owed_a_release
        self._hooks.host_changed(successor)
        for route in self.routes:
            self._trials.start_over(route, trusted=False)
        self._try_every_route()

    def _try_every_route(self) -> None:
        for route in self.routes:
            self._trials.soon(route, 0.1)

    def _missed(
        self,
        route: PeerEntry,
        exchange: PendingRequest,
        reason: str,
        why: Problem | None = None,
        *,
        may_yet_pass: bool = False,
    ) -> UnknownOutcome:
        if not (trial := exchange.trial):
            route.shunned_until = clock.now() + self.settings.timers.heartbeat
            self._trials.soon(route)
            return UnknownOutcome(reason)
        why = why or Problem.of(Reason.BMSC_UNREACHABLE, f"A peer is connected, but the BM-SC is silent: {reason}.")
        is_down = self._trials.missed(trial, why, may_yet_pass=may_yet_pass) and not self.routes.any_usable
        if is_down and self.remote.host and not self.settings.destination_host and self._hooks.may_change_host():
            self._search.trial_failed(trial, self._harmless)
        return UnknownOutcome(reason)

    def _back_off(self, route: PeerEntry, refused: RefusedOutcome) -> RefusedOutcome:
        now = clock.now()
        route.shunned_until = now + self.settings.timers.heartbeat
        origin_is_bmsc = route.remote and same_name(route.remote.host, self.remote.host)
        if origin_is_bmsc or self.routes.all_shunned(now):
            self.pacing.pause(refused.problem, now)
            self._timers.set("busy", self.pacing.paused_until + self.settings.timers.request, self._busy_no_more)
        return refused

    def _busy_no_more(self) -> None:
        """Without heartbeats, there may be no further request to tell us."""
        self.pacing.served(clock.now())
        self._review()

    def _redirect(self, route: PeerEntry, exchange: PendingRequest, fields: Fields) -> RefusedOutcome | None:
        target = self.routes.redirect(route, fields)
        if target and (target.passes or exchange.trial) and exchange.redirects < _MOST_REDIRECTS and not self._closed:
            exchange.redirects += 1
            self._transmit(target, exchange)
            return None
        refused = refusal(ResultCode.REDIRECT_INDICATION, fields)
        self._missed(route, exchange, refused.problem.message, refused.problem)
        return self._back_off(route, refused)

    def _note_load(self, route: PeerEntry, fields: Fields) -> None:
        assert route.remote
        if (percent := load_percent(fields, route.remote.host)) is not None:
            route.note_load(percent)
        if (percent := load_percent(fields, self.remote.host or fields[base.ORIGIN_HOST])) is not None:
            self.load_percent = percent

    def _beat_in(self, seconds: float) -> None:
        self._timers.set("heartbeat", clock.now() + seconds, self._beat)

    def _beat(self) -> None:
        self._beat_in(self.settings.timers.heartbeat)
        if self.routes.any_usable and (self.remote.has_heartbeat or self.remote.features is None or self.trouble):
            self._trials.soon(self.routes.choose())

    def _trial_ended(self, trial: PathCheck, outcome: Outcome) -> None:
        is_refused = isinstance(outcome, RefusedOutcome) and (outcome.deferred or self.trouble is not None)
        self._trials.ended(trial, again=is_refused or isinstance(outcome, UnknownOutcome))
        if self._bmsc.lower_counter_seen:
            self._trials.soon(trial.route, 0.1)

    def _gap(self) -> None:
        self._in_gap = True

    def _review(self) -> None:
        if self._closed:
            return
        self._confirmed &= self.routes.any_usable
        self._bmsc_has_answered &= self.routes.any_usable
        if self._in_gap and self.is_up and any(route.is_usable and not route.misses for route in self.routes):
            self._in_gap = False
            self._owner.gap_ended()
        self._owner.link_changed()

    def route_changed(self, route: PeerEntry, *, was_open: bool) -> None:
        if self._closed:
            return
        is_new, trusted = self.remote.features is None, False
        if route.is_open and route.connection and route.remote:
            route.connection.on_unreadable = self.refusals.unreadable
            self.trouble = None
            # Before the first answer there is nothing to lose, and a BM-SC that has restarted cannot be in REOPEN.
            trusted = (self._bmsc.connected(route.remote) and not self.remote.has_heartbeat) or is_new
        self._trials.start_over(route, trusted=trusted)
        if trusted and is_new:
            self._beat_in(self.settings.timers.reconnect)
        elif not trusted:
            self._trials.soon(route)
        self._in_gap |= was_open
        self._review()

    def request_received(self, connection: Connection, request: Message) -> None:
        fields = request.fields
        if refused := rejection(request, self.node, self.remote.host):
            connection.answer(request, refused[0], {base.ERROR_MESSAGE: refused[1]})
            self.refusals.rejected(request, refused[1])
            return
        counter = fields.get(avps.RESTART_COUNTER)
        ours = {avps.RESTART_COUNTER: None if counter is None else self._own_counter}  # 5.6.4
        connection.answer(request, ResultCode.SUCCESS, ours, self._dscp(fields))
        self._guarded(self._notified, fields)

    def _notified(self, fields: Fields) -> None:
        if self.remote.host and self._bmsc.is_current(fields):
            self._owner.notified(GcsNotificationRequest.from_fields(fields))

    def _look_into(self, problem: Problem, named: Collection[Tmgi] | None) -> None:
        self._hooks.warn(problem)
        if named is None or not self._hooks.doubt:
            self._gap()
        else:
            self._hooks.doubt(named)
        if self.remote.has_heartbeat:  # It may also have told of a restart.
            self._beat()
        self._review()
