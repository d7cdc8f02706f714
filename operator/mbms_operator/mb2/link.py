"""The MB2-C link to one BM-SC, over any of its peers: requests, heartbeats and notifications.

The link never repeats a request that may have arrived. That takes the journal, which its owner keeps.
"""

import ssl
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from mbms_operator.diameter import base
from mbms_operator.diameter.application import Node, result_code, same_name
from mbms_operator.diameter.avp import Fields
from mbms_operator.diameter.connection import Connection, NoAnswer
from mbms_operator.diameter.errors import ResultCode, is_protocol_error, is_success
from mbms_operator.diameter.message import Message
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.messages import Action, Notification, Reply, envelope, feature_fields, read_features
from mbms_operator.mb2.outcome import Outcome, Refused, Unknown, error_text, mismatch, refusal
from mbms_operator.mb2.pacing import Pacing
from mbms_operator.mb2.restart import Remote, Verdict
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.route import Network, Route
from mbms_operator.mb2.routing import Routes, load_percent
from mbms_operator.mb2.settings import LinkSettings
from mbms_operator.mb2.values import ALL_FEATURES, NO_FEATURES
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.deadlines import Deadlines

_HEARTBEAT = Action()
_MISSES_UNTIL_DOWN = 2  # 5.6.3: a heartbeat is repeated before the path counts as down.
_MOST_REDIRECTS = 2


class LinkOwner(Protocol):
    def link_changed(self) -> None: ...
    def gap_ended(self) -> None:
        """Notifications may have been lost, and the BM-SC can now be asked."""

    def bmsc_restarted(self) -> None: ...
    def notified(self, notification: Notification) -> None: ...
    def request_ended(self, action: Action, outcome: Outcome, seconds: float) -> None: ...
    def failed(self, error: BaseException) -> None: ...


@dataclass(slots=True)
class _Exchange:
    action: Action
    drmp: int | None
    on_outcome: Callable[[Outcome], None]
    sent_at: float
    restarts_before: int
    confirms_counter: bool
    suspect: bool = False
    redirects: int = 0


class Link:
    def __init__(
        self, settings: LinkSettings, own_counter: int, remote: Remote, owner: LinkOwner, network: Network
    ) -> None:
        self.settings = settings
        self.remote = remote
        self.network = network
        self.tls: ssl.SSLContext | None = None
        self.node = Node(settings.origin_host, settings.origin_realm, avps.MB2C, state_id=own_counter)
        self.routes = Routes(self, owner.failed)
        self.pacing = Pacing()
        self.load_percent: int | None = None
        self.trouble: Problem | None = None
        """Why the BM-SC did not serve us, though a peer is connected."""
        self._own_counter = own_counter
        self._owner = owner
        self._timers = Deadlines(owner.failed)
        self._confirmed = False
        self._in_gap = True
        self._beating = False
        self._misses = 0
        self._restarts = 0
        self._lower_counter_seen = False
        self._closed = False
        remote.host = settings.destination_host or remote.host

    def configure(self, settings: LinkSettings) -> None:
        """Connect to the peers of these settings. Connections to unchanged peers stay."""
        self.settings = settings
        self.routes.configure(settings)
        self._timers.set_if_sooner("heartbeat", clock.now() + settings.timers.heartbeat, self._beat)

    async def close(self) -> None:
        self._closed = True
        self._timers.close()
        await self.routes.close()

    @property
    def is_up(self) -> bool:
        """A peer is connected, and a BM-SC that has the heartbeat has shown itself through it."""
        return not self._closed and self.routes.any_open and (self._confirmed or not self.remote.has_heartbeat)

    @property
    def reaches_bmsc(self) -> bool:
        return self.is_up and self._misses < _MISSES_UNTIL_DOWN

    @property
    def problem(self) -> Problem | None:
        if not self.routes.any_open:
            return self.routes.problem()
        if not self.is_up:
            return self.trouble or Problem("Connecting", "Waiting for the BM-SC's first answer.")
        return self.trouble or self.pacing.pause_cause

    def has_room(self, *, urgent: bool = False) -> bool:
        """Whether a request may leave now. If not, `link_changed` follows when one may."""
        if not self.is_up:
            return False
        free_at = self.pacing.free_at(self.settings, urgent=urgent)
        if free_at <= clock.now():
            return True
        self._timers.set_if_sooner("room", free_at, self._owner.link_changed)
        return False

    def send(
        self,
        action: Action,
        on_outcome: Callable[[Outcome], None],
        arp_priority: int | None = None,
        *,
        suspect: bool = False,
    ) -> None:
        """Send a GAR at once. Ask `has_room` first. A `suspect` one has failed before, and says nothing of the path."""
        now = clock.now()
        mapping = self.settings.drmp_by_arp
        drmp = mapping.get(arp_priority) if mapping and arp_priority else None
        confirms = self._lower_counter_seen and (action is _HEARTBEAT or not self.remote.has_heartbeat)
        self.pacing.sent(self.settings, now)
        self._transmit(
            self.routes.choose(), _Exchange(action, drmp, on_outcome, now, self._restarts, confirms, suspect)
        )

    def _transmit(self, route: Route, exchange: _Exchange) -> None:
        fields = envelope(self.node, self.settings.destination_realm, self.remote.host)
        # Our counter in every GAR makes every answer carry the BM-SC's (5.6.3).
        fields |= {base.DRMP: exchange.drmp, avps.RESTART_COUNTER: self._own_counter}
        fields |= feature_fields(ALL_FEATURES) | exchange.action.to_fields()
        assert route.connection
        on_answer = partial(self._answered, route, exchange)
        # No clause limits how long a BM-SC may take, and giving up on these would cost a TMGI or a quarantine.
        action, timers = exchange.action, self.settings.timers
        patience = timers.quarantine if action.bearers or action.release else 0.0
        overdue = partial(self._overdue, route)
        route.connection.request(
            avps.GCS_ACTION,
            fields,
            timers.request,
            on_answer,
            self._dscp(fields),
            patience=patience,
            on_overdue=overdue,
        )

    def _overdue(self, route: Route) -> None:
        route.shunned_until = clock.now() + self.settings.timers.heartbeat
        self._beat_in(0)

    def _give_up_overdue(self, reason: str) -> None:
        for route in self.routes:
            if route.connection:
                self._timers.soon(partial(route.connection.give_up_overdue, reason))

    def _dscp(self, fields: Fields) -> int:
        return self.settings.dscp_by_drmp.get(fields.get(base.DRMP), 0)  # type: ignore[arg-type]

    def _answered(self, route: Route, exchange: _Exchange, answer: Message | NoAnswer) -> None:
        try:
            outcome = self._interpret(route, exchange, answer)
            if outcome is None:
                return
            self.pacing.in_flight -= 1
            self._owner.request_ended(exchange.action, outcome, clock.now() - exchange.sent_at)
            exchange.on_outcome(outcome)
            self._review()
        except Exception as error:
            self._owner.failed(error)

    def _interpret(self, route: Route, exchange: _Exchange, answer: Message | NoAnswer) -> Outcome | None:
        """None when the request was redirected, and is on its way again."""
        if isinstance(answer, NoAnswer):
            return self._missed(route, exchange, answer.reason)
        fields = answer.fields
        code = result_code(fields)
        self._note_load(route, fields)
        if code == ResultCode.REDIRECT_INDICATION:
            return self._redirect(route, exchange, fields)
        if code is None:
            return self._missed(route, exchange, "the answer had no result code")
        if not self._is_from_bmsc(route, fields, code):
            self._in_gap |= not exchange.suspect
            if code == ResultCode.TOO_BUSY:
                self._back_off(route, refusal(code, fields))
            return self._missed(route, exchange, error_text(code, fields))
        if code == ResultCode.TOO_BUSY:
            self._misses = 0
            return self._back_off(route, refusal(code, fields))
        if not is_protocol_error(code) and not self._heard_bmsc(route, exchange, fields, code):
            return Unknown("the answer came from before the BM-SC's restart")

        reply = Reply.from_fields(fields)
        fault = mismatch(exchange.action, reply)
        if is_success(code) or (reply != Reply() and not fault):
            self.trouble = None
            self.pacing.served(clock.now())
            return Unknown(fault) if fault else reply
        if reply != Reply():
            return Unknown(f"{error_text(code, fields)}, and {fault}")
        refused = refusal(code, fields)
        if is_protocol_error(code):
            route.shunned_until = clock.now() + self.settings.timers.heartbeat
        if is_protocol_error(code) or code == ResultCode.AUTHORIZATION_REJECTED or exchange.action is _HEARTBEAT:
            self.trouble = refused.problem
        return refused

    def _is_from_bmsc(self, route: Route, fields: Fields, code: int) -> bool:
        origin = fields[base.ORIGIN_HOST]
        if same_name(origin, self.remote.host):
            return True
        assert route.remote
        from_peer = same_name(origin, route.remote.host)
        if is_protocol_error(code):
            # A peer that does not relay cannot have passed the request on.
            return from_peer and not route.remote.is_relay
        if self.remote.host or (from_peer and route.remote.is_relay and not is_success(code)):
            return False
        # A realm may hold several BM-SCs, and our TMGIs will live on this one.
        self.remote.host = origin
        return True

    def _heard_bmsc(self, route: Route, exchange: _Exchange, fields: Fields, code: int) -> bool:
        """Take in what an answer says about the BM-SC. False for one from before its restart."""
        counter, state_id = fields.get(avps.RESTART_COUNTER), fields.get(base.ORIGIN_STATE_ID)
        sent_since_restart = exchange.restarts_before == self._restarts
        if not self._judge(counter, state_id, surely_fresh=exchange.confirms_counter and sent_since_restart):
            return False
        if counter is None and not state_id and not sent_since_restart:
            return False
        features = read_features(fields)
        if features is not None or is_success(code):
            self.remote.features = NO_FEATURES if features is None else features
        if self.remote.state_id is None and not self.remote.has_heartbeat:
            self._judge_capabilities(route)
        self._confirmed, self._misses = True, 0
        if exchange.confirms_counter:
            self._lower_counter_seen = False
        if not self._lower_counter_seen:
            self._beat_in(self.settings.timers.heartbeat)
        return True

    def _judge(self, counter: int | None, state_id: int | None, *, surely_fresh: bool = False) -> bool:
        verdict = self.remote.judge(counter, state_id, surely_fresh=surely_fresh)
        if verdict is Verdict.RESTARTED:
            self._restarts += 1
            self._owner.bmsc_restarted()
            self._give_up_overdue("the BM-SC restarted")
        elif verdict is Verdict.LATE:
            self._lower_counter_seen = True
            self._beat_in(0)
        return verdict is not Verdict.LATE

    def _judge_capabilities(self, route: Route) -> None:
        # Behind a relay, the CEA describes the relay.
        if route.remote and same_name(route.remote.host, self.remote.host):
            fields = route.remote.fields
            counter, state_id = fields.get(avps.RESTART_COUNTER), fields.get(base.ORIGIN_STATE_ID)
            self._judge(counter, state_id, surely_fresh=not self.remote.has_heartbeat)

    def _missed(self, route: Route, exchange: _Exchange, reason: str) -> Unknown:
        route.shunned_until = clock.now() + self.settings.timers.heartbeat
        if exchange.action is _HEARTBEAT or not (self.remote.has_heartbeat or exchange.suspect):
            self._misses += 1
            self._in_gap = True
            if self._misses >= _MISSES_UNTIL_DOWN:
                self._confirmed = False
                self.trouble = Problem("BmscUnreachable", f"A peer is connected, but the BM-SC is silent: {reason}.")
        else:
            self._beat_in(0)
        return Unknown(reason)

    def _back_off(self, route: Route, refused: Refused) -> Refused:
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

    def _redirect(self, route: Route, exchange: _Exchange, fields: Fields) -> Refused | None:
        target = self.routes.redirect(route, fields)
        if target and exchange.redirects < _MOST_REDIRECTS and not self._closed:
            exchange.redirects += 1
            self._transmit(target, exchange)
            return None
        return self._back_off(route, refusal(ResultCode.REDIRECT_INDICATION, fields))

    def _note_load(self, route: Route, fields: Fields) -> None:
        assert route.remote
        if (percent := load_percent(fields, route.remote.host)) is not None:
            route.note_load(percent)
        if (percent := load_percent(fields, self.remote.host or fields[base.ORIGIN_HOST])) is not None:
            self.load_percent = percent

    def _beat_in(self, seconds: float) -> None:
        self._timers.set("heartbeat", clock.now() + seconds, self._beat)

    def _beat(self) -> None:
        # Until the features are known, a heartbeat is also the way to ask for them.
        if self._beating or not self.routes.any_open or not (self.remote.has_heartbeat or self.remote.features is None):
            return
        if clock.now() < self.pacing.paused_until:
            self._timers.set("heartbeat", self.pacing.paused_until, self._beat)
            return
        self._beating = True
        self.send(_HEARTBEAT, self._beat_ended, arp_priority=1)

    def _beat_ended(self, outcome: Outcome) -> None:
        self._beating = False
        timers = self.settings.timers
        if isinstance(outcome, Reply) and not self._lower_counter_seen:
            self._beat_in(timers.heartbeat)
        elif self._misses or isinstance(outcome, Refused):
            self._beat_in(backoff(self._misses or 3, timers.reconnect / 2, min(timers.heartbeat, 8 * timers.reconnect)))
        else:
            self._beat_in(0.1)

    def _review(self) -> None:
        if self._closed:
            return
        if self._in_gap and self.is_up and not self._misses:
            self._in_gap = False
            self._owner.gap_ended()
        self._owner.link_changed()

    def route_changed(self, route: Route, *, was_open: bool) -> None:
        if self._closed:
            return
        if route.is_open:
            self._misses, self.trouble = 0, None
            self._judge_capabilities(route)
            self._beat_in(0 if self.remote.has_heartbeat else self.settings.timers.reconnect)
        elif was_open:
            self._in_gap = True
            self._confirmed &= self.routes.any_open
        self._review()

    def request_received(self, connection: Connection, request: Message) -> None:
        fields = request.fields
        if rejection := self._rejection(request):
            connection.answer(request, rejection[0], {base.ERROR_MESSAGE: rejection[1]})
            return
        counter = fields.get(avps.RESTART_COUNTER)
        ours = {avps.RESTART_COUNTER: None if counter is None else self._own_counter}  # 5.6.4
        connection.answer(request, ResultCode.SUCCESS, ours, self._dscp(fields))
        try:
            if self.remote.host and self._judge(counter, fields.get(base.ORIGIN_STATE_ID)):
                self._owner.notified(Notification.from_fields(fields))
            self._review()
        except Exception as error:
            self._owner.failed(error)

    def _rejection(self, request: Message) -> tuple[ResultCode, str] | None:
        fields = request.fields
        if request.command is not avps.GCS_NOTIFICATION:
            return ResultCode.COMMAND_UNSUPPORTED, "a GCS AS takes notifications only"
        if not same_name(fields[base.DESTINATION_HOST], self.node.host):
            return ResultCode.UNABLE_TO_DELIVER, f"this is {self.node.host}"
        # Until a host has answered we hold nothing that a notification could take away.
        if self.remote.host and not same_name(fields[base.ORIGIN_HOST], self.remote.host):
            return ResultCode.AUTHORIZATION_REJECTED, "this host is not our BM-SC"
        return None
