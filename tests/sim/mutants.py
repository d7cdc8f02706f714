"""Deliberate breakages, each of which some test must catch: python -m tests.sim.mutants [WORD]."""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.conformance import breakages
from tests.mutant import Mutant
from tests.sim.media_mutants import FOR_MEDIA
from tests.tools import ROOT

PACKAGE = ROOT / "operator/mbms_operator"
HISTORIES = ("tests/sim/test_histories.py",)
STORIES = ("tests/sim", f"--ignore={HISTORIES[0]}")
RECOVERIES = tuple(
    f"tests/sim/test_{name}.py"
    for name in ("weak_signs", "succession", "release_of_all", "handover", "port_owners", "restarts", "turns")
)
TWO_CLUSTERS = tuple(f"tests/sim/test_{name}.py" for name in ("standby", "moves", "alerts"))
CORE_NETWORK = ("tests/unit/core_network",)


# The random histories must catch these by themselves.
FOR_HISTORIES = {
    "no epoch: grants from before a restart are adopted": Mutant(
        "reconcile/requests/restoration.py",
        "self._begin_check(self._write_off_condemned(problems.BMSC_RESTARTED, at), ",
        "self._begin_check([], ",
    ),
    "no journal": Mutant("reconcile/requests/journal.py", "[entry.line for entry in self.entries]", "[]"),
    "no quarantine": Mutant(
        "reconcile/tmgi/state_machine.py", "quarantined_until=now + detail.quarantine", "quarantined_until=now"
    ),
    "no condemning": Mutant(
        "reconcile/requests/answers.py", "self._tmgi_effects.condemn(grant, at, Evidence.START_UNKNOWN)", "pass"
    ),
    "no audit": Mutant("reconcile/requests/restoration.py", "self._auditor.audit_flows_of(grants)", "pass"),
    "status shows a wrong address": Mutant(
        "reconcile/store/bearer_status.py", "flow.addresses[0] if", '"192.0.2.1" if'
    ),
    "status shows a wrong port": Mutant("reconcile/store/bearer_status.py", '"port": flow.port', '"port": 1'),
    "the lowest ARP priority goes first": Mutant(
        "reconcile/scheduling/ranking.py",
        "return bearer.priority, prior_holding",
        "return 16 - bearer.priority, prior_holding",
    ),
    "a successor replaces a TMGI whose START was settled": Mutant(
        "reconcile/store/state_loader.py",
        "evidence = _evidence_in_journal(in_doubt)",
        "evidence = Evidence.JOURNALLED if starters else _evidence_in_journal(in_doubt)",
    ),
    "a group reaches across namespaces": Mutant(
        "reconcile/bearer/index.py", "self._pool(key)\n", 'self._pool(key._replace(namespace="a"))\n'
    ),
    "a deleted bearer's TMGI stays renewed": Mutant("reconcile/tmgi_assignment.py", "if grant.pool:\n", "if True:\n"),
    "a bearer is written again every minute": Mutant(
        "reconcile/store/status_writer.py",
        "else await self._write_status(record)\n",
        "else await self._write_status(record)\n        self._failures[record] = 0\n        raise ApiError('again')\n",
    ),
}
FOR_STORIES = {
    "a forgotten pool takes its namesake's record with it": Mutant(
        "reconcile/bearer/index.py", "if self.pools.get(pool.key) is pool:", "if pool.key in self.pools:"
    ),
    "off air: a loss is noted only in the bearer's next pass": Mutant(
        "reconcile/bearer/flows.py",
        "self._off_air.lost(bearers, (cause or doubt.value).reason, clock.moment())",
        "pass",
    ),
    "off air: a new leader counts its predecessor's seconds again": Mutant(
        "reconcile/bearer/off_air.py", "max(period.began, self._counting_since)", "period.began"
    ),
    "off air: a runner that stops drops the lines that wait": Mutant(
        "reconcile/runner.py", "self._air_log.flush()", "pass"
    ),
    "rollback: a handled reset is forgotten": Mutant(
        "reconcile/store/state_writer_field.py", "return _digest(value) in self.resets", "return False"
    ),
    "rollback: a reset without a record is repeated": Mutant(
        "manager/state_claim.py",
        "return not is_restore_reset_since(bmsc.reset, self._created_wall_time)",
        "return False",
    ),
    "rollback: a line is stored that the first release cannot read": Mutant(
        "reconcile/requests/journal.py",
        "[RELEASE_ALL, *lines] if self.release_all_line == RELEASE_ALL",
        "[self.release_all_line, *lines] if self.release_all_line",
    ),
    "rollback: an unknown line is fatal": Mutant("reconcile/requests/journal_format.py", "skip(line)", "raise"),
    "rollback: a restore of the last release's state is not reset": Mutant(
        "manager/state_claim.py",
        "return not is_restore_reset_since(bmsc.reset, self._created_wall_time)",
        "return True",
    ),
    "an allocation overlaps the release of what the last one spoilt": Mutant(
        "reconcile/tmgi/allocation.py", "self._unusable = list(unusable)", "pass"
    ),
    "a START does not wait for lost ports to leave": Mutant(
        "reconcile/store/lineups/writer.py", "lambda _, withdrawal: withdrawal.is_loss", "lambda *_: False"
    ),
    "status does not wait for its lineup": Mutant(
        "reconcile/store/status_delay.py", "or not self._lineups.has_yet_to_store(bearer)", "or True"
    ),
    "a namespace's lineups have no budget": Mutant(
        "reconcile/store/lineups/writer.py", "if lineup.is_served and not is_recovering:", "if False:"
    ),
    "a stranger starts beside a removed bearer's START": Mutant(
        "reconcile/requests/journal.py", "or other.bearer in other.grant.users", "or True"
    ),
    "idle bearers keep their slots": Mutant(
        "reconcile/scheduling/bearer_count_quota.py", "if is_idle and bearer in", "if False and bearer in"
    ),
    "what is on air is not counted first": Mutant(
        "reconcile/runner.py", "self.components.reconciler.count_holdings()", "pass"
    ),
    "refused objects fill the write slots": Mutant(
        "reconcile/store/write_queue.py", "CONCURRENT_SLOW_WRITES = 2", "CONCURRENT_SLOW_WRITES = 16"
    ),
    "a barred namespace's large specs are kept": Mutant(
        "kube/informer/spec_budget.py", " and self._owner.is_namespace_served(namespace)", ""
    ),
    "each replica resets for one restore": Mutant(
        "manager/etcd_restore.py", "bmsc.reset > last_seen", "bmsc is not rewound"
    ),
    "a reset is handled again at each start": Mutant(
        "reconcile/store/bmsc_status_writer.py", '"lastHandledReset": view.handled_reset', '"lastHandledReset": None'
    ),
    "a refused status goes on showing a lost flow": Mutant(
        "reconcile/store/status_writer.py", "fallback = still_holds(stored, refused) |", "fallback = stored |"
    ),
    "a removal by force leaks a TMGI": Mutant(
        "reconcile/tmgi_assignment.py", "if bearer.grant and not bearer.pool:", "if False:"
    ),
    "a deletion does not wait for its TMGI's release": Mutant(
        "reconcile/tmgi_assignment.py", "return bool(is_off_air or", "return False and bool(is_off_air or"
    ),
    "no epoch: a fresh grant evicts no claim": Mutant(
        "reconcile/tmgi/tracker.py", "if tmgi in self.all and self.all[tmgi].is_ours:", "if False:"
    ),
    "a newer grant hides a START under an older one": Mutant(
        "reconcile/store/state_loader.py", "and stored.last_used > latest.grant_number", "and False"
    ),
    "no limit on requests in flight": Mutant(
        "mb2/link/pacing.py", "self.in_flight >= settings.requests_in_flight", "False"
    ),
    "no limit on the rate": Mutant("mb2/link/pacing.py", "if settings.requests_per_second:", "if False:"),
    "a late answer is thrown away": Mutant("diameter/connection.py", "if patience <= timeout:", "if True:"),
    "a request that always fails has everything audited": Mutant(
        "mb2/link/link.py", "if not (request.suspect or request.trial):", "if True:"
    ),
    "a fallback goes out in the clear": Mutant(
        "reconcile/bearer/plan.py", "if desired.params.security is UserPlaneSecurity.REQUIRED:", "if False:"
    ),
    "a fallback goes out before its time": Mutant(
        "reconcile/bearer/plan.py", "params._replace(start_time=later)", "params"
    ),
    "capacity goes to whoever asks": Mutant(
        "reconcile/scheduling/capacity_queue.py", "if standing < own_standing", "if False"
    ),
    "who had it does not count": Mutant(
        "reconcile/scheduling/ranking.py", "bearer.priority, prior_holding,", "bearer.priority, PriorHolding.HAS,"
    ),
    "who needs the air does not count": Mutant(
        "reconcile/scheduling/ranking.py", "return BearerRank(NeedForAir.NONE,", "return BearerRank(NeedForAir.WANTED,"
    ),
    "an area is lost with the air": Mutant(
        "reconcile/scheduling/sibling_areas.py", "if returns and bearer not in self._yielding", "if False"
    ),
    "a completed bearer keeps its TMGI": Mutant(
        "reconcile/tmgi_assignment.py", "is_off_air and bearer.is_completed(at.wall)", "False"
    ),
    "a bearer that is off air stays apart from its group": Mutant(
        "reconcile/tmgi_assignment.py", "return is_divided and", "return False and"
    ),
    "a successor tries a replacement at once": Mutant(
        "reconcile/bearer/retry_state.py",
        "disruptive_retry_at=now + _STABLE_AFTER, unanswered=_MOST_UNANSWERED)\n"
        "        return cls(refusal, outage, disruptive_retry_at=now + _DISRUPTIVE_RETRY_PAUSE if refusal else 0.0)",
        "unanswered=_MOST_UNANSWERED)\n        return cls(refusal, outage)",
    ),
    "a STOP is repeated for ever": Mutant(
        "reconcile/requests/answers.py", "if failures >= MOST_SETBACKS and", "if False and"
    ),
    "a spec that gets no answer is tried as often as ever": Mutant(
        "reconcile/bearer/retry_state.py", "if count < _MOST_UNANSWERED:", "if True:"
    ),
    "another client's TMGI is released for ever": Mutant(
        "reconcile/requests/answers.py", " and not is_another_clients:", ":"
    ),
    "a restart cancels a release that is owed": Mutant(
        "reconcile/tmgi/state_machine.py",
        "E.LOST_IN_DOUBT,    _SAME,         (Do.END_FLOWS,",
        "E.LOST_IN_DOUBT, S.GONE, (Do.FORGET,",
    ),
    "not in use is read as gone": Mutant("reconcile/requests/answers.py", "surely=not may_yet_start", "surely=True"),
    "a late expiry is believed": Mutant(
        "reconcile/requests/notifications.py",
        "and self._is_young(self._tmgi_tracker.all[tmgi].granted_at)",
        "and False",
    ),
    "a notice's age is judged by our own clock": Mutant(
        "reconcile/requests/notifications.py",
        "granted_at > self._read_up_to -",
        'granted_at > __import__("asyncio").get_running_loop().time() -',
    ),
    "a suspended bearer is left behind": Mutant(
        "reconcile/bearer/plan.py", "if wants_air and bearer.is_moving and", "if False and"
    ),
    "a removed pool's flows go unrecorded": Mutant(
        "reconcile/store/bmsc_status_writer.py", "write_unpooled(components.index.unlisted) or None", "None"
    ),
    "a slow BM-SC gets as much as a quick one": Mutant("reconcile/requests/dispatch.py", " or room < 0", ""),
    "the window never grows": Mutant("mb2/link/congestion_window.py", "max(self._sizes.get(work, 1.0), fits)", "1.0"),
    "lost requests block the window": Mutant(
        "mb2/link/congestion_window.py", "if now >= self.scout_at(timers)", "if False"
    ),
    "slowness is not shown": Mutant("mb2/link/slow_answers.py", "_SLOW if self._signs else None", "None"),
    "a lost renewal is waited out": Mutant(
        "reconcile/tmgi/renewal.py", ".renewed_at < sent_at:", ".renewed_at < -1e9:"
    ),
    "a shorter lifetime is ignored": Mutant("reconcile/requests/answers.py", "if response.lifetime:", "if False:"),
    "an expiry that overtakes its grant is ignored": Mutant(
        "reconcile/requests/notifications.py", "self._tmgi_tracker.unsettle(tmgi)", "pass"
    ),
    "a proxy is taken for the BM-SC": Mutant(
        "mb2/link/answer_origin.py", "return same_name(origin, host)", "return True"
    ),
    "a proxy's error names our BM-SC": Mutant("mb2/link/bmsc_tracker.py", " and shows_a_bmsc(fields, code):", ":"),
    "a stored proxy stays our host": Mutant(
        "mb2/link/link.py", "(None if remote.features is None else remote.host)", "remote.host"
    ),
    "an open peer is used at once": Mutant("mb2/link/link.py", "trusted=trusted)", "trusted=route.is_open)"),
    "one missed heartbeat is a path failure": Mutant(
        "mb2/link/path_check.py", "MISSES_UNTIL_DOWN = 2", "MISSES_UNTIL_DOWN = 1"
    ),
    "heartbeats ignore other traffic": Mutant("mb2/link/link.py", "if not request.is_routine:", "if False:"),
    "a DPR cuts answers off": Mutant("diameter/peer.py", "if not self.awaits_answers or", "if True or"),
    "every DPR has the same pause": Mutant("mb2/link/peer_entry.py", "_STAY_AWAY.get(cause, 0)", "0"),
    "a TMGI expires during that pause": Mutant("mb2/link/link.py", "entry.end_reconnect_delay()", "pass"),
    "a refused notification is forgotten": Mutant("mb2/link/link.py", "self._hooks.doubt(named)", "pass"),
    "each refused notification is audited": Mutant(
        "mb2/link/rejected_notifications.py", "self._last_report_at + self._pause)", "0)"
    ),
    "an audit misses a START in flight": Mutant(
        "reconcile/requests/audit.py", "self._after_requests.update(grants)", "pass"
    ),
    "a flawed answer is discarded": Mutant("diameter/peer.py", "tolerant=True", "tolerant=False"),
    "a vendor's result is read as the base protocol's": Mutant(
        "diameter/application.py", "code // 1000 * 1000", "code"
    ),
    "a reset releases nothing": Mutant("reconcile/runner.py", "self._release_all.begin()", "pass"),
    "a late release of all goes unnoticed": Mutant(
        "reconcile/requests/release_all.py", "self._owner.audit_everything()", "pass"
    ),
    "the realm is never asked again": Mutant(
        "reconcile/bmsc_changeover.py", "return self._components.context.path_lost and", "return False and"
    ),
    "another Bmsc's BM-SC may take over": Mutant(
        "reconcile/runner.py", "is_held and not around.shares_realm()", "is_held"
    ),
    "a former BM-SC keeps our bearers": Mutant("mb2/link/bmsc_takeover.py", "if self._allowed and", "if False and"),
    "a former blade is told to release all": Mutant(
        "mb2/link/bmsc_takeover.py", "renewal if renewal.renew else", "renewal if False else"
    ),
    "a GAR may be of any length": Mutant("reconcile/requests/dispatch.py", " or size > _LARGEST_BATCH", ""),
    "a failed release counts as done": Mutant(
        "reconcile/requests/answers.py", "if result and not result & _NO_LONGER_OURS", "if False"
    ),
    "a step of the clock goes unnoticed": Mutant("reconcile/runner.py", "> _SMALLEST_CLOCK_STEP:", "> 1e9:"),
    "a refused audit leaves a bearer Lost": Mutant(
        "reconcile/requests/audit.py", "flow.failures + 1 >= most_tries", "False"
    ),
}
# Each section under "Evidence before harm" in docs/failures.md has at least one mutant here. Their labels begin with
# "evidence".
FOR_RECOVERIES = {
    "evidence: a changed counter is believed without a question": Mutant(
        "reconcile/requests/restoration.py", "if self._check.is_answered:", "if True:"
    ),
    "evidence: a survivor needs no audit": Mutant(
        "reconcile/requests/audit.py", "if flow.suspected_loss is SuspectedLoss.RESTART:", "if False:"
    ),
    "evidence: a TMGI of unknown fate is kept": Mutant(
        "reconcile/requests/restoration.py", "in check.unanswered:", "in ():"
    ),
    "evidence: one refusal of many TMGIs means that all are lost": Mutant(
        "reconcile/tmgi/renewal.py", "return self._state_was_kept is False and not causes", "return not causes"
    ),
    "evidence: not authorised means gone": Mutant(
        "reconcile/tmgi/authorization_denials.py",
        "        if has_lasted and has_proof:\n            return asked_at >= self._proof_answered_at",
        "        if has_lasted:\n            return True",
    ),
    "evidence: not authorised never means gone": Mutant(
        "reconcile/tmgi/authorization_denials.py", "if has_lasted and has_proof:", "if False:"
    ),
    "evidence: any 404 is a deletion": Mutant("reconcile/interfaces.py", " and self._names_object", ""),
    "evidence: what a list leaves out is deleted": Mutant(
        "kube/informer/cache.py",
        "await self.confirm_absence(kind, unlisted)",
        "[self.remove(kind, it, self.get(kind, it).uid) for it in unlisted]",
    ),
    "evidence: a deletion is not read once more": Mutant(
        "manager/deletion_check.py", "return not deleted.deleting and", "return False and"
    ),
    "evidence: a lower version is a restore": Mutant(
        "manager/etcd_restore.py", " if serial is None else serial < highest", ""
    ),
    "evidence: a busy BM-SC is not reached": Mutant(
        "mb2/link/link.py", "or (self._bmsc_has_answered and", "or (False and"
    ),
    "evidence: 4003 is a path failure": Mutant(
        "reconcile/requests/path_failure.py", "if is_turned_away and", "if False and"
    ),
    "evidence: 4003 defers a path failure for ever": Mutant(
        "reconcile/requests/path_failure.py", "min(now, down_since + self._hold_time)", "now"
    ),
    "evidence: any host that answers takes over": Mutant(
        "mb2/link/bmsc_takeover.py", "if allocation.tmgis or is_full:", "if True:"
    ),
    "evidence: the oldest TMGI is not renewed": Mutant(
        "reconcile/tmgi/renewal.py", "if self._context.spec.audit.oldest_tmgi is False:", "if True:"
    ),
    "evidence: one lost TMGI says nothing about the others": Mutant(
        "reconcile/requests/restoration.py", "if not is_explained and", "if False and"
    ),
    "evidence: a namesake is never named": Mutant(
        "reconcile/requests/restoration.py", "if self._total_losses > 1:", "if False:"
    ),
    "evidence: harm has no Event": Mutant("reconcile/irreversible_acts.py", "in affected or (bmsc,):", "in ():"),
    "a replica without the Lease never leaves the peer": Mutant(
        "reconcile/connection_handover.py", "elif now >= self._leave_at and", "elif False and"
    ),
    "a successor is never noticed": Mutant(
        "reconcile/connection_handover.py", "_SIGNS_FOR_A_SUCCESSOR = 3", "_SIGNS_FOR_A_SUCCESSOR = 3000"
    ),
    "one failed read restarts the wait for the Lease": Mutant(
        "kube/lease.py",
        'log_setback(log, error, "Cannot get Lease %s", self._key, extra=self._log_extra)',
        "seen = None",
    ),
    "a refused release of all is done": Mutant(
        "reconcile/requests/release_all.py", "= why_not_all_released(outcome)", "= None"
    ),
    "a deletion does not wait for a release of all": Mutant(
        "reconcile/bmsc_deletion.py", "owed = self._owed_release()", "owed = None"
    ),
    "evidence: a port may have two owners": Mutant("reconcile/bearer/port_owners.py", "return earlier", "return []"),
    "a STOP does not wait for its port to leave": Mutant(
        "reconcile/store/lineups/writer.py", "return bool(self._holding(now, has_it))", "return False"
    ),
    "the journal takes every request at once": Mutant(
        "reconcile/requests/journal.py", "if len(self._ahead) >= rooms[op]:", "if False:"
    ),
    "a refused status holds up its TMGI for ever": Mutant(
        "reconcile/requests/journal.py", "now + _STATUS_PATIENCE)", "math.inf)"
    ),
    "a verdict outlives its epoch": Mutant(
        "reconcile/requests/restoration.py", "bearer.retry_state.for_new_epoch()", "bearer.retry_state"
    ),
    "the most urgent wait for the whole fleet": Mutant(
        "reconcile/requests/restoration.py", "if count > _FEW_URGENT:", "if False:"
    ),
    "every status waits for a slow restoration": Mutant(
        "reconcile/store/status_delay.py", "_LET_THROUGH = 16", "_LET_THROUGH = 0"
    ),
    "an emergency status waits like the others": Mutant(
        "reconcile/store/status_delay.py", "0 if self._components.work_queue.is_favouring else ", ""
    ),
}
FOR_TWO_CLUSTERS = {
    "two clusters: a site that is out of touch stays active": Mutant(
        "reconcile/runner.py", "applies=is_manual and not self.view.is_arriving", "applies=False"
    ),
    "two clusters: a frozen process speaks on its old connection": Mutant(
        "mb2/link/link.py", "if not self._hooks.may_speak():", "if False:"
    ),
    "two clusters: a new leader ignores the last contact": Mutant(
        "reconcile/standby/role_changes.py", "and self._facts.is_out_of_touch:", "and False:"
    ),
    "two clusters: a promotion keeps the Restart-Counter": Mutant(
        "reconcile/standby/role_changes.py", 'max(int(wall), state["ownRestartCounter"] + 1) % 2**32', "1"
    ),
    "two clusters: an old request is carried out": Mutant(
        "reconcile/standby/role_changes.py", "if action in _EXPIRING and", "if False and"
    ),
    "two clusters: the source is resumed before the target has stopped": Mutant(
        "sites/move.py", 'wait_for(lambda bmsc: not bmsc.role.is_arriving, "stop it")', 'wait_for(bool, "stop it")'
    ),
    "two clusters: what changes during the first copy is not copied": Mutant(
        "sites/move.py", "_, conflicts = await self._copy(source, comparison)", "conflicts = 0"
    ),
    "two clusters: the source's lineups are emptied at once": Mutant(
        "reconcile/standby/member_writer.py", "return self._handling.is_source or (", "return False or ("
    ),
    "two clusters: a request that waits is not led back": Mutant(
        "sites/move_situation.py", "if role.action == RoleAction.RECEIVE:", "if False:"
    ),
    "two clusters: a demotion by itself raises no alert": Mutant(
        "manager/runner_samples.py", "return Reason.OUT_OF_TOUCH if", "return Reason.STANDBY if"
    ),
    "two clusters: a standby counts as a link that is down": Mutant(
        "manager/metrics.py", "(role := supervisor.role).is_standby:", "(role := supervisor.role) and False:"
    ),
}
FOR_THE_CORE_NETWORK = {
    "core network: priority 15 is pre-empted": Mutant("lab/radio_capacity.py", " and arp.priority != NO_PRIORITY", ""),
    "core network: the BM-SC decides admission": Mutant("lab/procedures.py", "if model.downstream:  #", "if False:  #"),
    "core network: a victim never resumes": Mutant(
        "core_network/radio/admission.py", "elif self._capacity is not None:", "elif areas:"
    ),
    "core network: every area must have room": Mutant(
        "core_network/radio/mce.py", "has_room = any(", "has_room = all("
    ),
    "core network: a suspended bearer is heard": Mutant(
        "core_network/radio/air_interface.py", "if queue.source is admitted:", "if True:"
    ),
    "core network: cells narrow nothing": Mutant("core_network/radio/mce.py", "eci is None or not cells or", "True or"),
    "core network: M3AP's TMGI is in MB2's order": Mutant(
        "core_network/wire/m3ap_ies.py", "tmgi[6:]))), bytes.fromhex(tmgi[:6])", "tmgi[:6]))), bytes.fromhex(tmgi[6:])"
    ),
    "core network: M3AP's flags are MB2's": Mutant("core_network/wire/m3ap_ies.py", "(False, True)", "(True, False)"),
    "core network: a long value has no fragments": Mutant(
        "core_network/wire/per_bits.py", "_FRAGMENT = 16384", "_FRAGMENT = 32768"
    ),
    "core network: criticality is ignored": Mutant(
        "core_network/wire/m3ap_errors.py", "if errors and procedure", "if 0 and procedure"
    ),
    "core network: IEs may come in any order": Mutant(
        "core_network/wire/m3ap_containers.py", "position <= max(seen_positions, default=-1)", "False"
    ),
    "core network: errors are traded for ever": Mutant(
        "core_network/wire/m3ap_errors.py", "code == ERROR_INDICATION.code", "False"
    ),
    "core network: Sm rounds rates down": Mutant("core_network/wire/sm.py", "((rate + 999) // 1000)", "(rate // 1000)"),
    "core network: a repeated Sm request is new": Mutant(
        "core_network/sm_transport.py", "elif key in self._sent_responses:", "elif False:"
    ),
    "core network: an Sm request is sent once": Mutant(
        "core_network/sm_transport.py", "_N3_REQUESTS = 3", "_N3_REQUESTS = 1"
    ),
    "core network: a restart goes unnoticed on Sm": Mutant(
        "core_network/sm_transport.py", "if seen != known:", "if False:"
    ),
    "core network: the gateway misses the BM-SC's restart": Mutant(
        "core_network/gateway.py", "known and seen > known", "False"
    ),
    "core network: the BM-SC misses the gateway's restart": Mutant(
        "core_network/bmsc_sgmb.py", "seen and seen > known", "False"
    ),
    "core network: a stop is lost while a node is down": Mutant(
        "core_network/mme_m3.py", "elif teid in self.sync.desired:", "elif False:"
    ),
    "core network: a failed update stays on air": Mutant(
        "core_network/mme_m3.py", "if answer.outcome == RESPONSE:\n", "if True:\n"
    ),
    "core network: a reset takes no precedence": Mutant("core_network/radio/mce_m3.py", "return _RESETTING", "pass"),
    "core network: Time To Wait is ignored": Mutant(
        "core_network/radio/mce_m3.py", "answer.ies.get(ie.TIME_TO_WAIT, _DEFAULT_TIME_TO_WAIT)", "0"
    ),
    "core network: Gmb has SGmb's results": Mutant("core_network/gateway.py", "self._interface is GMB\n", "False\n"),
    "core network: the MME always retries": Mutant(
        "core_network/mme_m3.py", "self._context.settings.retry_refused", "True"
    ),
    "core network: a late refusal is kept from the BM-SC": Mutant(
        "core_network/gateway_sm.py", "if mme_teid is None:", "if False:"
    ),
    "core network: a SYNC frame is not checked": Mutant(
        "core_network/wire/user_plane.py", "_PAYLOAD_CRC.of(packet)", "0"
    ),
}


LIKELIEST = {
    "diameter/": ("agents", "failures"),
    "kube/informer/spec_budget": ("quotas",),
    "manager/etcd_restore": ("resets",),
    "manager/state_claim": ("rollbacks",),
    "mb2/link/bmsc_takeover": ("succession",),
    "mb2/link/congestion_window": ("slow_bmscs",),
    "mb2/link/pacing": ("failures",),
    "mb2/link/slow_answers": ("slow_bmscs",),
    "mb2/": ("agents", "unknown_outcomes"),
    "reconcile/bearer/": ("refused_changes", "unknown_outcomes", "passing_troubles"),
    "reconcile/bearer/flows": ("off_air",),
    "reconcile/bearer/index": ("bearers",),
    "reconcile/bearer/off_air": ("off_air",),
    "reconcile/bmsc_changeover": ("resets", "succession", "passing_troubles", "quotas"),
    "reconcile/requests/answers": ("procedures", "passing_troubles", "unknown_outcomes", "slow_bmscs"),
    "reconcile/requests/audit": ("passing_troubles", "agents"),
    "reconcile/requests/dispatch": ("procedures", "slow_bmscs"),
    "reconcile/requests/journal.py": ("slow_bmscs", "rollbacks"),
    "reconcile/requests/journal_format": ("rollbacks",),
    "reconcile/requests/notifications": ("unknown_outcomes", "slow_bmscs"),
    "reconcile/requests/release_all": ("release_of_all",),
    "reconcile/runner": ("off_air", "resets", "succession", "passing_troubles", "quotas"),
    "reconcile/scheduling/bearer_count_quota": ("quotas",),
    "reconcile/scheduling/capacity_queue": ("admission",),
    "reconcile/scheduling/ranking": ("admission",),
    "reconcile/scheduling/sibling_areas": ("admission",),
    "reconcile/store/bmsc": ("resets", "passing_troubles"),
    "reconcile/store/lineups/": ("lineups", "port_owners"),
    "reconcile/store/state_loader": ("unknown_outcomes",),
    "reconcile/store/state_writer_field": ("resets", "quotas", "rollbacks"),
    "reconcile/store/status_delay": ("lineups",),
    "reconcile/store/status_writer": ("resets", "quotas", "rollbacks"),
    "reconcile/store/write_queue": ("resets", "quotas", "rollbacks"),
    "reconcile/tmgi/allocation": ("slow_bmscs",),
    "reconcile/tmgi/renewal": ("slow_bmscs",),
    "reconcile/tmgi/state_machine": ("unknown_outcomes",),
    "reconcile/tmgi/tracker": ("unknown_outcomes",),
    "reconcile/tmgi_assignment": ("failures", "admission", "unknown_outcomes"),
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
        command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", "-rfE", "-p", "no:cacheprovider", *tests]
        env = os.environ | {"PYTHONPATH": folder, "COLUMNS": "170"}
        result = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, check=False, timeout=900)
    assert result.returncode in (0, 1), result.stdout
    # An error in a fixture catches no mutant. With nothing broken it must be reported, as it stops the other tests.
    signs = "FAILED" if mutant else ("FAILED", "ERROR")
    return next((line.partition("::")[2] for line in result.stdout.splitlines() if line.startswith(signs)), None)


def main(word=""):
    kinds = (
        (FOR_HISTORIES, HISTORIES),
        (FOR_RECOVERIES, RECOVERIES),
        (FOR_STORIES, STORIES),
        (FOR_TWO_CLUSTERS, TWO_CLUSTERS),
        (FOR_THE_CORE_NETWORK, CORE_NETWORK),
    )
    chosen = {name: (it, tests) for mutants, tests in kinds for name, it in mutants.items() if word in name}
    chosen |= {name: pair for name, pair in FOR_MEDIA.items() if word in name}
    suites = list(dict.fromkeys(tests for _, tests in chosen.values()))
    of_rows = {name: pair for name, pair in breakages.with_their_tests().items() if word in name}
    chosen |= of_rows
    # Each test that a row names runs once with nothing broken, however many breakages it has to catch.
    named = sorted({test for _, tests in of_rows.values() for test in tests})
    workers = os.cpu_count() or 1
    suites += [named[start::workers] for start in range(min(workers, len(named)))]
    with ThreadPoolExecutor(workers) as pool:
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
