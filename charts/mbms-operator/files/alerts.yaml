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
      # A move takes seconds, so one that was there a minute ago too has been interrupted.
      - alert: MbmsUnplannedStandby
        expr: |-
          max by (bmsc, reason) (mbms_standby{reason="OutOfTouch"})
          or (max by (bmsc, reason) (mbms_standby{reason="Moving"}) and max by (bmsc, reason) (mbms_standby offset 1m))
        labels: {severity: critical}
        annotations:
          summary: >-
            Bmsc {{ $labels.bmsc }} was active and is now a standby ({{ $labels.reason }}).
            Unless another site is active, no bearer is renewed or restored until a person acts.
          runbook_url: RUNBOOK#mbmsunplannedstandby
      - alert: MbmsPeerDown
        expr: |-
          (max by (bmsc, peer) (mbms_peer_up) == 0 or max by (bmsc, peer) (mbms_peer_usable) == 0)
          unless on (bmsc) max by (bmsc) (mbms_link_up) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Peer {{ $labels.peer }} of Bmsc {{ $labels.bmsc }} is down. Bearers stay on air through another peer.
          runbook_url: RUNBOOK#mbmspeerdown
      - alert: MbmsBmscNotReady
        expr: |-
          max by (bmsc, reason) (mbms_bmsc_problem{condition="Ready"})
          unless on (bmsc) max by (bmsc) (mbms_link_up) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The BM-SC of Bmsc {{ $labels.bmsc }} answers, but does not serve us ({{ $labels.reason }}).
          runbook_url: RUNBOOK#mbmsbmscnotready
      - alert: MbmsBmscMisconfigured
        expr: max by (bmsc, condition, reason) (mbms_bmsc_problem{condition=~"CredentialsValid|CrdsCurrent"})
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Bmsc {{ $labels.bmsc }} has {{ $labels.condition }}=False ({{ $labels.reason }}).
          runbook_url: RUNBOOK#mbmsbmscmisconfigured
      # A short-lived certificate is always within two weeks of its expiry, so it counts only once its renewal is overdue.
      - alert: MbmsCertificateExpiring
        expr: |-
          (mbms_certificate_expiry_timestamp_seconds - time() > 0) < 14 * 86400
          unless mbms_certificate_renewal_due_timestamp_seconds > time()
        labels: {severity: warning}
        annotations:
          summary: >-
            The {{ $labels.certificate }} certificate of
            {{ if $labels.bmsc }}Bmsc {{ $labels.bmsc }}{{ else }}the sidecar in {{ $labels.namespace }}/{{ $labels.pod }}{{ end }}
            expires soon.
          runbook_url: RUNBOOK#mbmscertificateexpiring
      - alert: MbmsCertificateExpired
        expr: mbms_certificate_expiry_timestamp_seconds <= time()
        labels: {severity: critical}
        annotations:
          summary: >-
            The {{ $labels.certificate }} certificate of
            {{ if $labels.bmsc }}Bmsc {{ $labels.bmsc }}{{ else }}the sidecar in {{ $labels.namespace }}/{{ $labels.pod }}{{ end }}
            has expired.
          runbook_url: RUNBOOK#mbmscertificateexpired
      - alert: MbmsWritesRefused
        expr: max by (bmsc) (mbms_refused_writes) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The API server refuses the operator's writes for objects of Bmsc {{ $labels.bmsc }}.
          runbook_url: RUNBOOK#mbmswritesrefused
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
      # The same outage was there two minutes ago. With `for`, a new reason or a new leader would start the wait again.
      - alert: MbmsBearerOffAir
        expr: |-
          min by (bmsc, bearer_namespace, bearer, reason) (mbms_bearer_off_air_since_timestamp_seconds)
          <= on (bearer_namespace, bearer) group_left ()
          min by (bearer_namespace, bearer) (mbms_bearer_off_air_since_timestamp_seconds offset 2m)
        labels: {severity: warning}
        annotations:
          summary: MbmsBearer {{ $labels.bearer_namespace }}/{{ $labels.bearer }} is off air ({{ $labels.reason }}).
          runbook_url: RUNBOOK#mbmsbeareroffair
      - alert: MbmsBearersNotReady
        expr: max by (bmsc) (mbms_bearers_not_ready{stalled="false"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Bearers of Bmsc {{ $labels.bmsc }} are still not as their spec asks, although the operator keeps trying.
          runbook_url: RUNBOOK#mbmsbearersnotready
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
      # In the next three, `or` covers a new leader whose counter has risen before its first scrape.
      - alert: MbmsBmscSlow
        expr: |-
          max by (bmsc) (increase(mbms_slow_answers_total[15m])) > 0
          or max by (bmsc) (mbms_slow_answers_total unless mbms_slow_answers_total offset 15m) > 0
        labels: {severity: warning}
        annotations:
          summary: The BM-SC of Bmsc {{ $labels.bmsc }} is slow, so a restoration takes longer.
          runbook_url: RUNBOOK#mbmsbmscslow
      - alert: MbmsNotificationsRefused
        expr: |-
          max by (bmsc) (increase(mbms_notifications_refused_total[15m])) > 0
          or max by (bmsc) (mbms_notifications_refused_total unless mbms_notifications_refused_total offset 15m) > 0
        labels: {severity: warning}
        annotations:
          summary: Bmsc {{ $labels.bmsc }} refuses notifications, so only audits tell of lost bearers.
          runbook_url: RUNBOOK#mbmsnotificationsrefused
      - alert: MbmsOriginHostInUse
        expr: |-
          max by (bmsc) (increase(mbms_origin_host_clashes_total[15m])) > 0
          or max by (bmsc) (mbms_origin_host_clashes_total unless mbms_origin_host_clashes_total offset 15m) > 0
        labels: {severity: critical}
        annotations:
          summary: Another client may be using the Origin-Host of Bmsc {{ $labels.bmsc }}, and releasing its TMGIs.
          runbook_url: RUNBOOK#mbmsoriginhostinuse
      - alert: MbmsBmscRestarted
        expr: |-
          max by (bmsc) (mbms_bmsc_last_restart_timestamp_seconds) > time() - 600
          or max by (bmsc) (increase(mbms_bmsc_restarts_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The BM-SC of Bmsc {{ $labels.bmsc }} restarted, so every TMGI is new.
          runbook_url: RUNBOOK#mbmsbmscrestarted
      # The chart's sidecarMonitor sets this job.
      - alert: MbmsSendDown
        expr: up{job="mbms-send"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The sidecar in {{ $labels.namespace }}/{{ $labels.pod }} does not answer, so its media may go nowhere.
          runbook_url: RUNBOOK#mbmssenddown
      - alert: MbmsSendNotReady
        expr: mbms_send_ready == 0 unless mbms_send_standby == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The sidecar in {{ $labels.namespace }}/{{ $labels.pod }} has no bearer to send on.
          runbook_url: RUNBOOK#mbmssendnotready
      - alert: MbmsSendDropping
        expr: |-
          rate(mbms_send_dropped_total[2m]) > ignoring (cause) group_left () 0.05 * rate(mbms_send_packets_total[2m])
          unless ignoring (cause) mbms_send_standby == 1
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: The sidecar in {{ $labels.namespace }}/{{ $labels.pod }} drops media ({{ $labels.cause }}).
          runbook_url: RUNBOOK#mbmssenddropping
      - alert: MbmsSendNotFollowing
        expr: mbms_send_following == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The sidecar in {{ $labels.namespace }}/{{ $labels.pod }} cannot watch its bearers, and would miss a new port.
          runbook_url: RUNBOOK#mbmssendnotfollowing
      - alert: MbmsSendPortTaken
        expr: mbms_send_ports_unbound > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The sidecar in {{ $labels.namespace }}/{{ $labels.pod }} cannot listen on the port of a stream.
          runbook_url: RUNBOOK#mbmssendporttaken
