"""This module has the breakages for the table of TS 29.468 clause 5."""

from tests.mutant import Mutant

ROWS = {
    "5.1 Identifiers": {
        "status lacks the grant": Mutant(
            "reconcile/store/bearer_status.py", '"grant": grant and grant.grant_number,', '"grant": None,'
        ),
        "status shows a wrong flow": Mutant(
            "reconcile/store/bearer_status.py", '{"flowId": flow.id,', '{"flowId": flow.id + 1,'
        ),
        "a notice about an earlier grant of a flow is believed": Mutant(
            "reconcile/requests/notifications.py", "if not may_concern_earlier_flow:", "if True:"
        ),
    },
    "5.2.1 Allocation": {
        "a partial success is taken as a refusal": Mutant(
            "reconcile/tmgi/allocation.py", "if allocation.tmgis:", "if len(allocation.tmgis) == count:"
        ),
        "an allocation also renews": Mutant(
            "reconcile/tmgi/allocation.py",
            "GcsActionRequest(allocate=count)",
            "GcsActionRequest(allocate=count, renew=tuple(self._tmgi_tracker.all)[:1])",
        ),
        "the oldest TMGI is not renewed": Mutant(
            "reconcile/tmgi/renewal.py", "self._context.spec.audit.oldest_tmgi is False", "True"
        ),
        "one denial ends a TMGI": Mutant(
            "reconcile/tmgi/renewal.py", "if not self._denials.means_gone(tmgi, sent_at, at.now):", "if False:"
        ),
    },
    "5.2.2 Deallocation": {
        "a release does not list its TMGIs": Mutant("mb2/messages.py", "{avps.TMGI: self.release}", "{avps.TMGI: ()}"),
        "every request releases all TMGIs": Mutant(
            "mb2/messages.py",
            "if self.release or self.release_all:\n            fields",
            "if self.release is not None:\n            fields",
        ),
        "a refused release of all is not repeated": Mutant(
            "reconcile/requests/release_all.py",
            "self._failures += 1\n            self._is_due = True",
            "self._failures += 1",
        ),
        "each new leader releases all TMGIs": Mutant(
            "reconcile/requests/release_all.py", "self._is_due = not clean", "self._is_due = True"
        ),
    },
    "5.2.3 Expiry": {
        "an expiry is ignored": Mutant(
            "reconcile/requests/notifications.py", "for tmgi in notification.expired:", "for tmgi in ():"
        ),
    },
    "5.3.1 General": {
        "each request has its own GAR": Mutant(
            "reconcile/requests/dispatch.py", "len(batch) >= most or", "len(batch) >= 1 or"
        ),
        "a GAR has no largest size": Mutant("reconcile/requests/dispatch.py", "size > _LARGEST_BATCH or ", ""),
        "a GAR has more requests than are answered in time": Mutant(
            "reconcile/requests/dispatch.py", " or room < 0", ""
        ),
    },
    "5.3.2 Activation": {
        "a START names no TMGI": Mutant(
            "mb2/params.py", "StartStopIndication.START, tmgi, None,", "StartStopIndication.START, None, None,"
        ),
        "a START of unknown outcome is repeated": Mutant(
            "reconcile/requests/answers.py", "self._tmgi_effects.condemn(grant, at, Evidence.START_UNKNOWN)", "pass"
        ),
        "cells go to a BM-SC without the feature": Mutant(
            "mb2/params.py", "return self._replace(area=Area(self.area.service_areas))", "return self"
        ),
    },
    "5.3.2 Duration in the answer": {
        "a shorter duration is ignored": Mutant("reconcile/requests/answers.py", "if response.lifetime:", "if False:"),
        "a longer duration is taken as a renewal": Mutant(
            "reconcile/tmgi/state_machine.py",
            "if not is_shorter:\n        return lifecycle",
            "if not is_shorter:\n        return _with_new_times(lifecycle, E.RENEWED, now, detail)",
        ),
    },
    "5.3.3 Deactivation": {
        "a STOP names no flow": Mutant(
            "reconcile/requests/dispatch.py",
            "StartStopIndication.STOP, grant.tmgi, flow.id)",
            "StartStopIndication.STOP, grant.tmgi)",
        ),
        "a STOP names no TMGI": Mutant(
            "reconcile/requests/dispatch.py",
            "StartStopIndication.STOP, grant.tmgi, flow.id)",
            "StartStopIndication.STOP, None, flow.id)",
        ),
    },
    "5.3.4 Modification": {
        "a new ARP restarts the bearer": Mutant(
            "mb2/bearer_fields.py", "if new.qci != old.qci:", "if new.qci != old.qci or new.arp != old.arp:"
        ),
        "a new area restarts the bearer": Mutant(
            "mb2/bearer_fields.py",
            "bearer_avps.AREA,\n        ChangedBy.UPDATE,",
            "bearer_avps.AREA,\n        ChangedBy.REPLACEMENT,",
        ),
        "a new bitrate goes in an UPDATE": Mutant(
            "mb2/bearer_fields.py", "replacement_rule=_qos_changes", "replacement_rule=None"
        ),
    },
    "5.3.5 Status indication": {
        "a notification is not answered": Mutant(
            "mb2/link/incoming_requests.py",
            "connection.answer(request, ResultCode.SUCCESS, fields, dscp_for(request.fields, self._link.settings))",
            "pass",
        ),
        "a termination is ignored": Mutant(
            "reconcile/requests/notifications.py", "for notice in notification.bearers:", "for notice in ():"
        ),
        "status does not show the interruption": Mutant(
            "reconcile/store/bearer_status.py", '"lastInterruption": bearer.last_interruption,', ""
        ),
        "the bearer is not restored": Mutant(
            "reconcile/bearer/flows.py",
            "bearer.desired and not bearer.desired.restores and not is_our_doing",
            "not is_our_doing",
        ),
        "a stranger's notification is accepted": Mutant(
            "mb2/link/rejected_notifications.py", "if bmsc_host and not same_name(origin, bmsc_host):", "if False:"
        ),
    },
    "5.4 BM-SC selection": {
        "the configured host is ignored": Mutant(
            "mb2/link/link.py", "remote.host = settings.destination_host or (", "remote.host = ("
        ),
        "every request is routed by realm": Mutant(
            "mb2/link/link.py",
            "self._gars.fields(self.remote.host, request.action)",
            "self._gars.fields(self.settings.destination_host, request.action)",
        ),
        "no other host is looked for": Mutant(
            "mb2/link/link.py", "self._search.path_check_failed(check, self._gars.harmless_request)", "pass"
        ),
        "a host that grants nothing takes over": Mutant(
            "mb2/link/bmsc_takeover.py", "if allocation.tmgis or is_full:", "if True:"
        ),
    },
    "5.5 Overload": {
        "there is no pause": Mutant(
            "mb2/link/pacing.py", "now + backoff(self._pauses_in_a_row, _FIRST_PAUSE, _LONGEST_PAUSE)", "now"
        ),
        "the pause grows beyond 30 s": Mutant("mb2/link/pacing.py", "_LONGEST_PAUSE = 30.0", "_LONGEST_PAUSE = 300.0"),
    },
    "5.6.1 General": {
        "Origin-State-Id is ignored": Mutant(
            "mb2/link/restart_counter.py",
            "verdict = _compare(self.state_id, state_id, surely_fresh)",
            "verdict = RestartVerdict.CURRENT",
        ),
        "the Restart-Counter is ignored": Mutant(
            "mb2/link/restart_counter.py",
            "verdict = _compare(self.restart_counter, counter, surely_fresh)",
            "verdict = RestartVerdict.CURRENT",
        ),
    },
    "5.6.2 Restart counter": {
        "only heartbeats carry the counter": Mutant(
            "mb2/link/gar_builder.py",
            "{avps.RESTART_COUNTER: self._own_counter}",
            "{avps.RESTART_COUNTER: self._own_counter if action == GcsActionRequest() else None}",
        ),
        "each new leader raises the counter": Mutant(
            "reconcile/runner.py", 'state.get("ownRestartCounter") or int(at.wall)', "int(at.wall)"
        ),
        "a lost state does not raise the counter": Mutant("reconcile/runner.py", "or int(at.wall) % 2**32", "or 1"),
    },
    "5.6.3 The operator's heartbeat": {
        "traffic does not put the heartbeat off": Mutant("mb2/link/link.py", "if not request.is_routine:", "if False:"),
        "the routine renewal breaks the silence": Mutant("mb2/link/link.py", "if not request.is_routine:", "if True:"),
        "one miss takes the path down": Mutant(
            "mb2/link/path_check.py", "MISSES_UNTIL_DOWN = 2", "MISSES_UNTIL_DOWN = 1"
        ),
        "two misses leave the path up": Mutant(
            "mb2/link/path_check.py", "MISSES_UNTIL_DOWN = 2", "MISSES_UNTIL_DOWN = 3"
        ),
        "an agent's error is no miss": Mutant(
            "mb2/link/link.py",
            "return self._path_failed(entry, request, error_text(code, fields), problem)",
            "return UnknownOutcome(error_text(code, fields))",
        ),
    },
    "5.6.4 The BM-SC's heartbeat": {
        "the answer has no counter": Mutant(
            "mb2/link/incoming_requests.py", "self._own_counter if has_counter else None", "None"
        ),
        "the answer echoes the BM-SC's counter": Mutant(
            "mb2/link/incoming_requests.py",
            "self._own_counter if has_counter else None",
            "request.fields.get(avps.RESTART_COUNTER)",
        ),
    },
    "5.6.5 BM-SC restart": {
        "the ports stay with the senders": Mutant(
            "reconcile/requests/restoration.py",
            "self._flow_tracker.suspect_all(self._index.grants.values(), SuspectedLoss.RESTART)",
            "pass",
        ),
        "the TMGIs are not renewed": Mutant(
            "reconcile/requests/restoration.py", "self._renewer.renew_all(tmgis, after_restart=ends_epoch)", "pass"
        ),
        "the lowest priority is restored first": Mutant(
            "reconcile/scheduling/ranking.py",
            "return bearer.priority, prior_holding",
            "return 16 - bearer.priority, prior_holding",
        ),
    },
    "5.6.6 GCS AS restart": {
        "a restarted client keeps what it held": Mutant("lab/bmsc_model.py", "if has_restarted:", "if False:"),
    },
    "5.6.7 Path failure": {
        "the bearers are never shown as lost": Mutant(
            "reconcile/requests/path_failure.py", "self._set_lost(True)", "pass"
        ),
        "the bearers are shown as lost at once": Mutant(
            "reconcile/requests/path_failure.py", "now + context.timers.path_failure, self._failed", "now, self._failed"
        ),
    },
    "5.6.8 Path failure at the BM-SC": {
        "an unreachable client keeps what it held": Mutant("lab/server.py", "self.core.drop_all(client)", "pass"),
    },
}
