"""The tracking of who the BM-SC is, which features it has, and whether it has restarted.

Behind an agent, the CEA and the DWAs describe the agent. So the tracker believes only messages that the BM-SC has made
itself. `Link` shows it every answer, notification and CEA, and it keeps what it learns in the link's `KnownBmsc`.
"""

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
"""Each distinct flaw in the answers causes one warning, up to this many flaws."""
_BARE_ERRORS_UNTIL_BELIEVED = 8
"""While no BM-SC is known, this many answers with DIAMETER_UNABLE_TO_COMPLY are taken for a proxy's."""


class BmscTracker:
    """Learn the BM-SC's host, features and counters from its messages, and report its restarts.

    `on_lower_counter` must cause a fresh request, whose answer tells a late message from a reinstalled BM-SC.
    """

    def __init__(
        self,
        remote: KnownBmsc,
        on_restart: Callable[[], None],
        on_lower_counter: Callable[[], None],
        warn: Callable[[Problem], None],
    ) -> None:
        self.restarts = 0
        """This many restarts have been noticed. A request notes the number, to tell later whether one came between."""
        self.lower_counter_seen = False
        """A message had a lower counter than the known one, and no fresh request has cleared that up yet."""
        self._remote = remote
        self._on_restart = on_restart
        self._on_lower_counter = on_lower_counter
        self._warn = warn
        self._bare_errors = 0
        self._flaws_shown: set[str] = set()

    def made(self, fields: Fields, code: int, peer: Capabilities) -> bool:
        """Return whether the answer is the BM-SC's own. The first answer that proves a BM-SC also sets our host."""
        remote = self._remote
        if not may_be_from_bmsc(fields, code, remote.host, peer):
            return False
        if not remote.host and shows_a_bmsc(fields, code):
            # A realm may hold several BM-SCs. Our TMGIs will live on this one, so we address it from here on.
            remote.host = fields[base.ORIGIN_HOST]
        if remote.host or code != ResultCode.UNABLE_TO_COMPLY:
            return True
        # This error is most likely a proxy's. But a BM-SC may give it for all that we can ask before we hold anything.
        self._bare_errors += 1
        return self._bare_errors > _BARE_ERRORS_UNTIL_BELIEVED

    def answered(self, fields: Fields, code: int, peer: Capabilities, restarts_before: int, *, fresh: bool) -> bool:
        """Learn from one of the BM-SC's answers. Return False if the answer may come from before its last restart.

        `restarts_before` is the value of `restarts` when the request left. A `fresh` answer belongs to a request that
        left after a lower counter was seen.
        """
        remote = self._remote
        if not remote.host:
            return True
        sent_since_restart = restarts_before == self.restarts
        if not self.is_current(fields, surely_fresh=fresh and sent_since_restart):
            return False
        # Without a counter or an Origin-State-Id, an answer does not show on which side of a restart it was made.
        shows_its_age = avps.RESTART_COUNTER in fields or fields.get(base.ORIGIN_STATE_ID)
        if not shows_its_age and not sent_since_restart:
            return False
        self._learn_features(fields, code)
        if remote.state_id is None and not remote.has_heartbeat:
            self.connected(peer)  # The CEA may have the Origin-State-Id that the answers lack.
        if fresh:
            self.lower_counter_seen = False
        return True

    def connected(self, peer: Capabilities) -> bool:
        """Read a peer's CEA, and return whether it shows a restart. The CEA of an agent is ignored."""
        restarts_before = self.restarts
        if same_name(peer.host, self._remote.host):
            self.is_current(peer.fields, surely_fresh=not self._remote.has_heartbeat)
        return self.restarts != restarts_before

    def is_current(self, fields: Fields, *, surely_fresh: bool = False) -> bool:
        """Return False for a late message from before a restart. Report any restart or lower counter that it shows."""
        counter = fields.get(avps.RESTART_COUNTER)
        state_id = fields.get(base.ORIGIN_STATE_ID)
        verdict = self._remote.judge(counter, state_id, surely_fresh=surely_fresh)
        if verdict is RestartVerdict.RESTARTED:
            self._report_restart()
        elif verdict is RestartVerdict.LATE:
            self.lower_counter_seen = True
            self._on_lower_counter()
        return verdict is not RestartVerdict.LATE

    def replace(self, answer: Fields) -> None:
        """Take the sender of this answer as our BM-SC in place of the present one, and report that as a restart."""
        self._remote.succeed(answer[base.ORIGIN_HOST], read_features(answer) or NO_FEATURES)
        self._report_restart()

    def show_flaws(self, answer: Message) -> None:
        """Warn of each harmless flaw in the answer that has not been reported yet."""
        flaws = answer.flaws if result_code(answer.fields) else (*answer.flaws, "Result-Code is missing")
        for flaw in flaws:
            if flaw not in self._flaws_shown and len(self._flaws_shown) < _MOST_FLAWS_SHOWN:
                self._flaws_shown.add(flaw)
                message = (
                    f"An answer from {answer.fields[base.ORIGIN_HOST]} has a flaw: {flaw}. "
                    "Its meaning is clear, so such answers are used."
                )
                self._warn(Problem.of(Reason.ANSWER_FLAWED, message))

    def _learn_features(self, fields: Fields, code: int) -> None:
        """Take the features from an answer.

        A success without Supported-Features means that the BM-SC has none. But features that are known stay, as long
        as the answer has a Restart-Counter.
        """
        features = read_features(fields)
        if features is not None:
            self._remote.features = features
        elif is_success(code) and (self._remote.features is None or avps.RESTART_COUNTER not in fields):
            self._remote.features = NO_FEATURES

    def _report_restart(self) -> None:
        self.restarts += 1
        self._on_restart()
