groups:
  - name: mbms-operator
    rules:
      - alert: MbmsOperatorAbsent
        expr: absent(mbms_operator_info)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No mbms-operator reports, so TMGIs may not be renewed.
          runbook_url: RUNBOOK#mbmsoperatorabsent
      - alert: MbmsOperatorNotReady
        expr: max by (namespace, job) (mbms_operator_ready) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Replicas run, but none has begun to serve, so TMGIs may not be renewed.
          runbook_url: RUNBOOK#mbmsoperatornotready
      - alert: MbmsNoLeader
        expr: max by (bmsc) (mbms_leader) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No replica holds the Lease of Bmsc {{ $labels.bmsc }}.
          runbook_url: RUNBOOK#mbmsnoleader
      - alert: MbmsLinkDown
        expr: max by (bmsc) (mbms_link_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Bmsc {{ $labels.bmsc }} cannot reach its BM-SC.
          runbook_url: RUNBOOK#mbmslinkdown
      - alert: MbmsRenewalOverdue
        expr: max by (bmsc) (mbms_tmgis_overdue) > 0
        labels: {severity: critical}
        annotations:
          summary: TMGIs of Bmsc {{ $labels.bmsc }} are close to expiry.
          runbook_url: RUNBOOK#mbmsrenewaloverdue
      - alert: MbmsBearersLost
        expr: max by (bmsc) (mbms_bearers{phase="Lost"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Bearers of Bmsc {{ $labels.bmsc }} went off air and are not back.
          runbook_url: RUNBOOK#mbmsbearerslost
      - alert: MbmsBearersStalled
        expr: max by (bmsc) (mbms_bearers_not_ready{stalled="true"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Bearers of Bmsc {{ $labels.bmsc }} wait for a person.
          runbook_url: RUNBOOK#mbmsbearersstalled
      - alert: MbmsPoolExhausted
        expr: max by (pool_namespace, pool) (mbms_pool_waiting_bearers) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Bearers wait for a TMGI of pool {{ $labels.pool_namespace }}/{{ $labels.pool }}.
          runbook_url: RUNBOOK#mbmspoolexhausted
      - alert: MbmsBmscSlow
        expr: max by (bmsc) (increase(mbms_slow_answers_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The BM-SC of Bmsc {{ $labels.bmsc }} is slow, so a restoration takes longer.
          runbook_url: RUNBOOK#mbmsbmscslow
      - alert: MbmsNotificationsRefused
        expr: max by (bmsc) (increase(mbms_notifications_refused_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Bmsc {{ $labels.bmsc }} refuses notifications, so only audits tell of lost bearers.
          runbook_url: RUNBOOK#mbmsnotificationsrefused
      - alert: MbmsBmscRestarted
        expr: max by (bmsc) (increase(mbms_bmsc_restarts_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The BM-SC of Bmsc {{ $labels.bmsc }} restarted, so every TMGI is new.
          runbook_url: RUNBOOK#mbmsbmscrestarted
