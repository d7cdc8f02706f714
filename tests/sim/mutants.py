"""Deliberate breakages, each of which some test must catch: python -m tests.sim.mutants [WORD]."""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from tests.tools import ROOT

PACKAGE = ROOT / "operator/mbms_operator"
HISTORIES = ("tests/sim/test_histories.py",)
STORIES = ("tests/sim", f"--ignore={HISTORIES[0]}")
RECOVERIES = tuple(
    f"tests/sim/test_{name}.py"
    for name in ("weak_signs", "succession", "release_of_all", "handover", "port_owners", "restarts", "turns")
)
CHAIN = ("tests/unit/core_network",)


class Mutant(NamedTuple):
    file: str
    right: str
    wrong: str


# The random histories must catch these by themselves.
FOR_HISTORIES = {
    "no epoch: grants from before a restart are adopted": Mutant(
        "reconcile/requests/restoration.py",
        "self._inquire(self._write_off_leaving(problems.BMSC_RESTARTED, at), ",
        "self._inquire([], ",
    ),
    "no journal": Mutant("reconcile/requests/journal.py", "[entry.line for entry in self.entries]", "[]"),
    "no quarantine": Mutant("reconcile/tmgi/life.py", "unsafe_until=now + detail.quarantine", "unsafe_until=now"),
    "no condemning": Mutant(
        "reconcile/requests/answers.py", "if op is Op.START:  # A BM-SC need", "if False:  # A BM-SC need"
    ),
    "no audit": Mutant("reconcile/requests/restoration.py", "self._audit.ask_about(uses)", "pass"),
    "status shows a wrong address": Mutant(
        "reconcile/store/bearer_status.py", "flow.addresses[0] if", '"192.0.2.1" if'
    ),
    "status shows a wrong port": Mutant("reconcile/store/bearer_status.py", '"port": flow.port', '"port": 1'),
    "the lowest ARP priority goes first": Mutant(
        "reconcile/admission.py", "return bearer.priority, had", "return 16 - bearer.priority, had"
    ),
    "a successor replaces a TMGI whose START was settled": Mutant(
        "reconcile/store/recovery.py", "if Op.RELEASE in in_doubt:", "if Op.RELEASE in in_doubt or starters:"
    ),
    "a group reaches across namespaces": Mutant(
        "reconcile/bearer/members.py", "self._pool(key)\n", 'self._pool(key._replace(namespace="a"))\n'
    ),
    "a deleted bearer's TMGI stays renewed": Mutant("reconcile/supply.py", "if use.pool:\n", "if True:\n"),
    "a bearer is written again every minute": Mutant(
        "reconcile/store/writer.py",
        "return _POOL_PAUSE_PER_TMGI",
        "self._failures[record] = 0\n        raise ApiError('again')\n        return _POOL_PAUSE_PER_TMGI",
    ),
}
FOR_STORIES = {
    "rollback: a handled reset is forgotten": Mutant(
        "reconcile/store/writer_field.py", "return _digest(value) in self.resets", "return False"
    ),
    "rollback: a reset without a record is repeated": Mutant(
        "kube/tenure.py", "return not is_asked_since(bmsc.reset, self._began)", "return False"
    ),
    "rollback: a line is stored that the first release cannot read": Mutant(
        "reconcile/requests/journal.py",
        "[RELEASE_ALL, *lines] if self.line_for_all == RELEASE_ALL",
        "[self.line_for_all, *lines] if self.line_for_all",
    ),
    "rollback: an unknown line is fatal": Mutant("reconcile/requests/lines.py", "skip(line)", "raise"),
    "rollback: a restore of the last release's state is not reset": Mutant(
        "kube/tenure.py", "return not is_asked_since(bmsc.reset, self._began)", "return True"
    ),
    "an allocation overlaps the release of what the last one spoilt": Mutant(
        "reconcile/tmgi/allocation.py", "self._unusable = list(unusable)", "pass"
    ),
    "a START does not wait for lost ports to leave": Mutant(
        "reconcile/store/lineup_writer.py", "lambda _, withdrawal: withdrawal.is_loss", "lambda *_: False"
    ),
    "status does not wait for its lineup": Mutant(
        "reconcile/store/status_hold.py", "or not self._lineups.has_yet_to_store(bearer)", "or True"
    ),
    "a namespace's lineups have no budget": Mutant(
        "reconcile/store/lineup_writer.py", "if lineup.is_served and not is_free:", "if False:"
    ),
    "a stranger starts beside a removed bearer's START": Mutant(
        "reconcile/requests/journal.py", "or other.bearer in other.use.users", "or True"
    ),
    "idle bearers keep their places": Mutant(
        "reconcile/quotas.py", "if is_idle and bearer in", "if False and bearer in"
    ),
    "what is on air is not counted first": Mutant("reconcile/runner.py", "self.parts.review.take_stock()", "pass"),
    "refused objects fill the write slots": Mutant(
        "reconcile/store/write_queue.py", "LAGGING_WRITES = 2", "LAGGING_WRITES = 16"
    ),
    "a barred namespace's large specs are kept": Mutant("kube/room.py", " and self._is_served(namespace)", ""),
    "each replica resets for one restore": Mutant("kube/rewinds.py", "bmsc.reset > last_seen", "bmsc is not rewound"),
    "a reset is handled again at each start": Mutant(
        "reconcile/store/bmsc_status.py", '"lastHandledReset": view.handled_reset', '"lastHandledReset": None'
    ),
    "a refused status goes on showing a lost flow": Mutant(
        "reconcile/store/writer.py", "less = still_holds(stored, status) |", "less = stored |"
    ),
    "a removal by force leaks a TMGI": Mutant("reconcile/supply.py", "if bearer.use and not bearer.pool:", "if False:"),
    "a deletion does not wait for its TMGI's release": Mutant(
        "reconcile/supply.py", "return not use.pool and bool(is_off_air or", "return False and bool(is_off_air or"
    ),
    "no epoch: a fresh grant evicts no claim": Mutant(
        "reconcile/tmgi/lives.py", "if tmgi in self.all and self.all[tmgi].is_ours:", "if False:"
    ),
    "a newer grant hides a START under an older one": Mutant(
        "reconcile/store/recovery.py", "and claims.last_used > latest.grant", "and False"
    ),
    "no limit on requests in flight": Mutant("mb2/pacing.py", "self.in_flight >= settings.requests_in_flight", "False"),
    "no limit on the rate": Mutant("mb2/pacing.py", "if settings.requests_per_second:", "if False:"),
    "a late answer is thrown away": Mutant("diameter/connection.py", "if patience <= timeout:", "if True:"),
    "a request that always fails has everything audited": Mutant(
        "mb2/link.py", "|= not (exchange.suspect or exchange.trial)", "= True"
    ),
    "a fallback goes out in the clear": Mutant(
        "reconcile/bearer/plan.py", "if intent.params.security is Security.REQUIRED:", "if False:"
    ),
    "a fallback goes out before its time": Mutant(
        "reconcile/bearer/plan.py", "params._replace(start_time=later)", "params"
    ),
    "capacity goes to whoever asks": Mutant("reconcile/admission.py", "and theirs < standing", "and False"),
    "who had it does not count": Mutant("reconcile/admission.py", "bearer.priority, had,", "bearer.priority, Had.HAS,"),
    "who needs the air does not count": Mutant(
        "reconcile/admission.py", "Need.NONE if is_idle else", "Need.AIR if is_idle else"
    ),
    "an area is lost with the air": Mutant(
        "reconcile/admission.py", "if returns and bearer not in self._yielding", "if False"
    ),
    "a completed bearer keeps its TMGI": Mutant(
        "reconcile/supply.py", "is_off_air and bearer.is_completed(at.wall)", "False"
    ),
    "a bearer that is off air stays apart from its group": Mutant(
        "reconcile/supply.py", "return is_divided and", "return False and"
    ),
    "a successor tries a replacement at once": Mutant("reconcile/bearer/attempts.py", "costly_at=costly_at, ", ""),
    "a STOP is repeated for ever": Mutant(
        "reconcile/requests/answers.py", "if failures >= MOST_SETBACKS and", "if False and"
    ),
    "a spec that gets no answer is tried as often as ever": Mutant(
        "reconcile/bearer/attempts.py", "if count < _MOST_UNANSWERED:", "if True:"
    ),
    "another client's TMGI is released for ever": Mutant("reconcile/requests/answers.py", " and not is_anothers:", ":"),
    "a restart cancels a release that is owed": Mutant(
        "reconcile/tmgi/life.py",
        "E.LOST_IN_DOUBT,   _SAME,       (Do.END_FLOWS,",
        "E.LOST_IN_DOUBT, S.GONE, (Do.FORGET,",
    ),
    "not in use is read as gone": Mutant(
        "reconcile/requests/answers.py", "response.succeeded or not may_yet_start", "True"
    ),
    "a late expiry is believed": Mutant(
        "reconcile/requests/notices.py", "and self._is_young(lives.all[tmgi].granted_at)", "and False"
    ),
    "a notice's age is judged by our own clock": Mutant(
        "reconcile/requests/notices.py",
        "granted_at > self._read_up_to -",
        'granted_at > __import__("asyncio").get_running_loop().time() -',
    ),
    "a suspended bearer is left behind": Mutant(
        "reconcile/bearer/plan.py", "if wants_air and bearer.is_moving and", "if False and"
    ),
    "a removed pool's flows go unrecorded": Mutant(
        "reconcile/store/bmsc_status.py", "write_unpooled(parts.members.unlisted) or None", "None"
    ),
    "a slow BM-SC gets as much as a quick one": Mutant("reconcile/requests/dispatch.py", " or room < 0", ""),
    "the window never grows": Mutant("mb2/window.py", "max(self._sizes.get(work, 1.0), fits)", "1.0"),
    "lost requests block the window": Mutant("mb2/window.py", "if now >= self.scout_at(timers)", "if False"),
    "slowness is not shown": Mutant("mb2/slowness.py", "_SLOW if self._signs else None", "None"),
    "a lost renewal is waited out": Mutant(
        "reconcile/tmgi/renewal.py", ".renewed_at < sent_at:", ".renewed_at < -1e9:"
    ),
    "a shorter lifetime is ignored": Mutant("reconcile/requests/answers.py", "if response.lifetime:", "if False:"),
    "an expiry that overtakes its grant is ignored": Mutant(
        "reconcile/requests/notices.py", "elif not notice:", "elif False:"
    ),
    "a proxy is taken for the BM-SC": Mutant("mb2/authorship.py", "return same_name(origin, host)", "return True"),
    "a proxy's error names our BM-SC": Mutant("mb2/counterpart.py", " and shows_a_bmsc(fields, code):", ":"),
    "a stored proxy stays our host": Mutant(
        "mb2/link.py", "(None if remote.features is None else remote.host)", "remote.host"
    ),
    "an open peer is used at once": Mutant("mb2/link.py", "trusted=trusted)", "trusted=route.is_open)"),
    "one missed heartbeat is a path failure": Mutant("mb2/trials.py", "MISSES_UNTIL_DOWN = 2", "MISSES_UNTIL_DOWN = 1"),
    "heartbeats ignore other traffic": Mutant("mb2/link.py", "if not exchange.is_routine:", "if False:"),
    "a DPR cuts answers off": Mutant("diameter/peer.py", "if not self.awaits_answers or", "if True or"),
    "every DPR has the same pause": Mutant("mb2/route.py", "_STAY_AWAY.get(cause, 0)", "0"),
    "a TMGI expires during that pause": Mutant("mb2/link.py", "route.stay_away_no_longer()", "pass"),
    "a refused notification is forgotten": Mutant("mb2/link.py", "self._hooks.doubt(named)", "pass"),
    "each refused notification is audited": Mutant("mb2/refusals.py", "self._last_at + self._pause)", "0)"),
    "an audit misses a START in flight": Mutant(
        "reconcile/requests/audit.py", "self._after_requests.update(uses)", "pass"
    ),
    "a flawed answer is discarded": Mutant("diameter/peer.py", "tolerant=True", "tolerant=False"),
    "a vendor's result is read as the base protocol's": Mutant(
        "diameter/application.py", "code // 1000 * 1000", "code"
    ),
    "a reset releases nothing": Mutant("reconcile/runner.py", "self._reset.begin()", "pass"),
    "a late release of all goes unnoticed": Mutant("reconcile/requests/reset.py", "        self._audit()\n", ""),
    "the realm is never asked again": Mutant(
        "reconcile/runner.py", "lambda: self._terms.path_lost and", "lambda: False and"
    ),
    "another Bmsc's BM-SC may take over": Mutant(
        "reconcile/runner.py", "is_held and not self._around.shares_realm()", "is_held"
    ),
    "a former BM-SC keeps our bearers": Mutant("mb2/succession.py", "if self._allowed and", "if False and"),
    "a former blade is told to release all": Mutant(
        "mb2/succession.py", "renewal if renewal.renew else", "renewal if False else"
    ),
    "a GAR may be of any length": Mutant("reconcile/requests/dispatch.py", " or size > _LARGEST_BATCH", ""),
    "a failed release counts as done": Mutant(
        "reconcile/requests/answers.py", "if result and not result & _NOT_OURS", "if False"
    ),
    "a step of the clock goes unnoticed": Mutant("reconcile/runner.py", "> _CLOCK_STEP:", "> 1e9:"),
    "a refused audit leaves a bearer Lost": Mutant(
        "reconcile/requests/audit.py", "flow.failures + 1 >= most_tries", "False"
    ),
}
# Each row of the table of signs in docs/failures.md has at least one, named "evidence".
FOR_RECOVERIES = {
    "evidence: a changed counter is believed without a question": Mutant(
        "reconcile/requests/restoration.py", "if self._inquiry.is_answered:", "if True:"
    ),
    "evidence: a survivor needs no audit": Mutant(
        "reconcile/requests/audit.py", "if flow.doubt is Doubt.RESTART:", "if False:"
    ),
    "evidence: a TMGI of unknown fate is kept": Mutant(
        "reconcile/requests/restoration.py", "in inquiry.unanswered:", "in ():"
    ),
    "evidence: one refusal of many TMGIs means that all are lost": Mutant(
        "reconcile/tmgi/renewal.py", "is_after_restart and self._state_was_kept is False", "is_after_restart"
    ),
    "evidence: not authorised means gone": Mutant(
        "reconcile/tmgi/denials.py",
        "        if has_lasted and has_proof:\n            return asked_at >= self._proof_answered_at",
        "        if has_lasted:\n            return True",
    ),
    "evidence: not authorised never means gone": Mutant(
        "reconcile/tmgi/denials.py", "if has_lasted and has_proof:", "if False:"
    ),
    "evidence: any 404 is a deletion": Mutant("reconcile/ports.py", " and self._names_object", ""),
    "evidence: what a list leaves out is deleted": Mutant(
        "kube/cache.py",
        "await self.confirm_absence(kind, unlisted)",
        "[self.remove(kind, it, self.get(kind, it).uid) for it in unlisted]",
    ),
    "evidence: a deletion is not read once more": Mutant(
        "kube/absences.py", "return not deleted.deleting and", "return False and"
    ),
    "evidence: a lower version is a restore": Mutant("kube/rewinds.py", " if serial is None else serial < highest", ""),
    "evidence: a busy BM-SC is not reached": Mutant("mb2/link.py", "or (self._bmsc_has_answered and", "or (False and"),
    "evidence: 4003 is a path failure": Mutant("reconcile/requests/path.py", "if is_turned_away and", "if False and"),
    "evidence: 4003 defers a path failure for ever": Mutant(
        "reconcile/requests/path.py", "min(now, self._down_since + self._hold_time)", "now"
    ),
    "evidence: any host that answers takes over": Mutant(
        "mb2/succession.py", "elif allocation.tmgis or is_full:", "else:"
    ),
    "evidence: the oldest TMGI is not renewed": Mutant(
        "reconcile/tmgi/renewal.py", "if self._terms.spec.audit.oldest_tmgi is False:", "if True:"
    ),
    "evidence: one lost TMGI says nothing about the others": Mutant(
        "reconcile/requests/restoration.py", "if not is_explained and", "if False and"
    ),
    "evidence: a namesake is never named": Mutant(
        "reconcile/requests/restoration.py", "if self._total_losses > 1:", "if False:"
    ),
    "evidence: harm has no Event": Mutant("reconcile/evidence.py", "in affected or (bmsc,):", "in ():"),
    "a replica without the Lease never leaves the peer": Mutant(
        "reconcile/handover.py", "elif now >= self._leave_at and", "elif False and"
    ),
    "a successor is never noticed": Mutant(
        "reconcile/handover.py", "_REBUFFS_FOR_A_SUCCESSOR = 3", "_REBUFFS_FOR_A_SUCCESSOR = 3000"
    ),
    "one failed read restarts the wait for the Lease": Mutant(
        "kube/lease.py", 'log_setback(log, error, "Cannot get Lease %s", self._key)', "seen = None"
    ),
    "a refused release of all is done": Mutant(
        "reconcile/requests/reset.py", "= why_not_all_released(outcome)", "= None"
    ),
    "a deletion does not wait for a release of all": Mutant(
        "reconcile/deletion.py", "owed = self._owed_release()", "owed = None"
    ),
    "a port may have two owners": Mutant("reconcile/bearer/port_owners.py", "return earlier", "return []"),
    "a STOP does not wait for its port to leave": Mutant(
        "reconcile/store/lineup_writer.py", "return bool(self._holding(now, has_it))", "return False"
    ),
    "the journal takes every request at once": Mutant(
        "reconcile/requests/journal.py", "if len(self._ahead) >= (", "if -1 >= ("
    ),
    "a refused status holds up its TMGI for ever": Mutant(
        "reconcile/requests/journal.py", "now + _STATUS_PATIENCE)", "math.inf)"
    ),
    "a verdict outlives its epoch": Mutant(
        "reconcile/requests/restoration.py", "bearer.attempts.without_verdicts()", "bearer.attempts"
    ),
    "the most urgent wait for the whole fleet": Mutant(
        "reconcile/requests/restoration.py", "len(self._members.bearers)) > _FEW:", "0) > _FEW:"
    ),
    "every status waits for a slow restoration": Mutant(
        "reconcile/store/status_hold.py", "_LET_THROUGH = 16", "_LET_THROUGH = 0"
    ),
    "an emergency status waits like the others": Mutant(
        "reconcile/store/status_hold.py", "0 if self._parts.agenda.is_favouring else ", ""
    ),
}
FOR_THE_CHAIN = {
    "chain: priority 15 is pre-empted": Mutant("lab/radio.py", " and arp.priority != NO_PRIORITY", ""),
    "chain: the BM-SC decides admission": Mutant("lab/procedures.py", "if core.downstream:  #", "if False:  #"),
    "chain: a victim never resumes": Mutant("chain/schedule.py", "elif self._capacity is not None:", "elif areas:"),
    "chain: every area must have room": Mutant("chain/mce.py", "has_room = any(", "has_room = all("),
    "chain: a suspended bearer is heard": Mutant("chain/air.py", "if ear.hears is broadcast:", "if True:"),
    "chain: cells narrow nothing": Mutant("chain/mce.py", "eci is None or not cells or", "True or"),
    "chain: M3AP's TMGI is in MB2's order": Mutant(
        "chain/wire/m3ap_ies.py", "tmgi[6:]), bytes.fromhex(tmgi[:6])", "tmgi[:6]), bytes.fromhex(tmgi[6:])"
    ),
    "chain: M3AP's flags are MB2's": Mutant("chain/wire/m3ap_ies.py", "(False, True)", "(True, False)"),
    "chain: a long value has no fragments": Mutant("chain/wire/bits.py", "_FRAGMENT = 16384", "_FRAGMENT = 32768"),
    "chain: criticality is ignored": Mutant(
        "chain/wire/m3ap_errors.py", "if findings and procedure", "if 0 and procedure"
    ),
    "chain: IEs may come in any order": Mutant("chain/wire/containers.py", "place <= max(seen, default=-1)", "False"),
    "chain: errors are traded for ever": Mutant("chain/wire/m3ap_errors.py", "code == ERROR_INDICATION.code", "False"),
    "chain: Sm rounds rates down": Mutant("chain/wire/sm.py", "(-(-rate // 1000))", "(rate // 1000)"),
    "chain: a repeated Sm request is new": Mutant("chain/sm_path.py", "elif key in self._responses:", "elif False:"),
    "chain: an Sm request is sent once": Mutant("chain/sm_path.py", "1.0, 3", "1.0, 1"),
    "chain: a restart goes unnoticed on Sm": Mutant("chain/sm_path.py", "if seen != known:", "if False:"),
    "chain: the gateway misses the BM-SC's restart": Mutant("chain/gateway.py", "known and seen > known", "False"),
    "chain: the BM-SC misses the gateway's restart": Mutant("chain/bmsc_side.py", "seen and seen > known", "False"),
    "chain: a stop is lost while a node is down": Mutant(
        "chain/mme_m3.py", "teid in self.courier.wanted:\n", "False:\n"
    ),
    "chain: a failed update stays on air": Mutant("chain/mme_m3.py", "if answer.outcome == RESPONSE:\n", "if True:\n"),
    "chain: a reset takes no precedence": Mutant("chain/mce_m3.py", "return _RESETTING", "pass"),
    "chain: Time To Wait is ignored": Mutant("chain/mce_m3.py", "answer.ies.get(ie.TIME_TO_WAIT, 1)", "0"),
    "chain: Gmb has SGmb's results": Mutant("chain/gateway.py", "self._interface is GMB\n", "False\n"),
    "chain: the MME always retries": Mutant("chain/mme_m3.py", "self._site.settings.retry_refused", "True"),
    "chain: a late refusal is kept from the BM-SC": Mutant("chain/gateway_sm.py", "if not theirs:", "if False:"),
    "chain: a SYNC frame is not checked": Mutant("chain/wire/user_plane.py", "_PAYLOAD_CRC.of(packet)", "0"),
}


LIKELIEST = {
    "diameter/": ("agents", "failures"),
    "kube/tenure": ("rollbacks",),
    "reconcile/requests/lines": ("rollbacks",),
    "kube/rewinds": ("resets",),
    "kube/room": ("quotas",),
    "mb2/pacing": ("failures",),
    "mb2/slowness": ("slow_bmscs",),
    "mb2/succession": ("succession",),
    "mb2/window": ("slow_bmscs",),
    "mb2/": ("agents", "unknown_outcomes"),
    "reconcile/admission": ("admission",),
    "reconcile/bearer/": ("refused_changes", "unknown_outcomes", "passing_troubles"),
    "reconcile/quotas": ("quotas",),
    "reconcile/requests/answers": ("procedures", "passing_troubles", "unknown_outcomes", "slow_bmscs"),
    "reconcile/requests/audit": ("passing_troubles", "agents"),
    "reconcile/requests/dispatch": ("procedures", "slow_bmscs"),
    "reconcile/requests/journal": ("slow_bmscs", "rollbacks"),
    "reconcile/requests/notices": ("unknown_outcomes", "slow_bmscs"),
    "reconcile/requests/reset": ("release_of_all",),
    "reconcile/runner": ("resets", "succession", "passing_troubles", "quotas"),
    "reconcile/store/bmsc": ("resets", "passing_troubles"),
    "reconcile/store/lineup": ("lineups", "port_owners"),
    "reconcile/store/recovery": ("unknown_outcomes",),
    "reconcile/store/status_hold": ("lineups",),
    "reconcile/store/write": ("resets", "quotas", "rollbacks"),
    "reconcile/supply": ("failures", "admission", "unknown_outcomes"),
    "reconcile/tmgi/allocation": ("slow_bmscs",),
    "reconcile/tmgi/li": ("unknown_outcomes",),
    "reconcile/tmgi/renewal": ("slow_bmscs",),
}
"""The stories to try first, by how the broken file's path begins. It only saves time."""


def first_failure(mutant, tests):
    if mutant and tests is STORIES:
        names = (name for start, names in LIKELIEST.items() if mutant.file.startswith(start) for name in names)
        if (likely := [f"tests/sim/test_{name}.py" for name in names]) and (found := first_failure(mutant, likely)):
            return found
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(PACKAGE, Path(folder, PACKAGE.name), ignore=shutil.ignore_patterns("__pycache__"))
        if mutant:
            (copy / mutant.file).write_text((copy / mutant.file).read_text().replace(mutant.right, mutant.wrong))
        command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", "-rf", "-p", "no:cacheprovider", *tests]
        env = os.environ | {"PYTHONPATH": folder, "COLUMNS": "170"}
        result = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, check=False, timeout=900)
    assert result.returncode in (0, 1), result.stdout
    return next((line.partition("::")[2] for line in result.stdout.splitlines() if line.startswith("FAILED")), None)


def main(word=""):
    kinds = (FOR_HISTORIES, HISTORIES), (FOR_RECOVERIES, RECOVERIES), (FOR_STORIES, STORIES), (FOR_THE_CHAIN, CHAIN)
    chosen = {name: (it, tests) for mutants, tests in kinds for name, it in mutants.items() if word in name}
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        suites = list(dict.fromkeys(tests for _, tests in chosen.values()))
        if failure := next(filter(None, pool.map(first_failure, [None] * len(suites), suites)), None):
            return f"The tests fail with nothing broken: {failure}"
        missed = 0
        for name, failure in zip(chosen, pool.map(lambda it: first_failure(*it), chosen.values()), strict=True):
            print(f"{name}\n    {failure or 'NOT CAUGHT'}", flush=True)
            missed += not failure
    print(f"{len(chosen) - missed} passed, {missed} failed")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
