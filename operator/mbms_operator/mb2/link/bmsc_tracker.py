"""Learning who the BM-SC is, what it can do, and whether it has restarted, from the messages that it made itself."""

from collections.abc import Callable

from mbms_operator.diameter import base
from mbms_operator.diameter.application import result_code, same_name
from mbms_operator.diameter.avp import Fields
from mbms_operator.diameter.errors import ResultCode, is_success
from mbms_operator.diameter.message import Message
from mbms_operator.diameter.peer import Capabilities
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.link.answer_origin import may_be_from_bmsc, shows_a_bmsc
from mbms_operator.mb2.link.restart_counter import KnownBmsc, RestartVerdict
from mbms_operator.mb2.messages import read_features
from mbms_operator.mb2.results import Problem
from mbms_operator.mb2.values import NO_FEATURES
from mbms_operator.reasons import Reason

_MOST_FLAWS_SHOWN = 16
_BARE_ERRORS_UNTIL_BELIEVED = 8


class BmscTracker:
    def __init__(
        self,
        remote: KnownBmsc,
        on_restart: Callable[[], None],
        on_lower_counter: Callable[[], None],
        warn: Callable[[Problem], None],
    ) -> None:
        self.restarts = 0
        self.lower_counter_seen = False
        """A late message or a reinstall, which the answer to a fresh request will tell apart."""
        self._remote = remote
        self._on_restart = on_restart
        self._on_lower_counter = on_lower_counter
        self._warn = warn
        self._bare_errors = 0
        self._flaws: set[str] = set()

    def made(self, fields: Fields, code: int, peer: Capabilities) -> bool:
        """Whether the answer is the BM-SC's own."""
        remote = self._remote
        if not may_be_from_bmsc(fields, code, remote.host, peer):
            return False
        if not remote.host and shows_a_bmsc(fields, code):
            remote.host = fields[base.ORIGIN_HOST]  # A realm may hold several, and our TMGIs will live on this one.
        if remote.host or code != ResultCode.UNABLE_TO_COMPLY:
            return True
        # Most likely a proxy's. But a BM-SC may say it of all that we can ask before we hold anything.
        self._bare_errors += 1
        return self._bare_errors > _BARE_ERRORS_UNTIL_BELIEVED

    def answered(self, fields: Fields, code: int, peer: Capabilities, restarts_before: int, *, fresh: bool) -> bool:
        """False for an answer from before its restart. A `fresh` one was asked for after a lower counter was seen."""
        remote, sent_since_restart = self._remote, restarts_before == self.restarts
        if not remote.host:
            return True
        has_counter = avps.RESTART_COUNTER in fields
        if not self.is_current(fields, surely_fresh=fresh and sent_since_restart):
            return False
        if not has_counter and not fields.get(base.ORIGIN_STATE_ID) and not sent_since_restart:
            return False
        if (features := read_features(fields)) is not None:
            remote.features = features
        elif is_success(code) and (remote.features is None or not has_counter):
            remote.features = NO_FEATURES
        if remote.state_id is None and not remote.has_heartbeat:
            self.connected(peer)
        self.lower_counter_seen &= not fresh
        return True

    def connected(self, peer: Capabilities) -> bool:
        """Whether its CEA tells of a restart. Behind an agent, that describes the agent."""
        restarts = self.restarts
        if same_name(peer.host, self._remote.host):
            self.is_current(peer.fields, surely_fresh=not self._remote.has_heartbeat)
        return self.restarts != restarts

    def is_current(self, fields: Fields, *, surely_fresh: bool = False) -> bool:
        counter, state_id = fields.get(avps.RESTART_COUNTER), fields.get(base.ORIGIN_STATE_ID)
        verdict = self._remote.judge(counter, state_id, surely_fresh=surely_fresh)
        if verdict is RestartVerdict.RESTARTED:
            self._restarted()
        elif verdict is RestartVerdict.LATE:
            self.lower_counter_seen = True
            self._on_lower_counter()
        return verdict is not RestartVerdict.LATE

    def replace(self, answer: Fields) -> None:
        """Another host answers for the realm, which counts as a restart."""
        self._remote.succeed(answer[base.ORIGIN_HOST], read_features(answer) or NO_FEATURES)
        self._restarted()

    def show_flaws(self, answer: Message) -> None:
        for flaw in answer.flaws if result_code(answer.fields) else (*answer.flaws, "Result-Code is missing"):
            if flaw not in self._flaws and len(self._flaws) < _MOST_FLAWS_SHOWN:
                self._flaws.add(flaw)
                message = f"An answer from {answer.fields[base.ORIGIN_HOST]} has a flaw: {flaw}."
                self._warn(
                    Problem.of(Reason.ANSWER_FLAWED, f"{message} Its meaning is clear, so such answers are used.")
                )

    def _restarted(self) -> None:
        self.restarts += 1
        self._on_restart()
