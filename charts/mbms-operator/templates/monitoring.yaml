apiVersion: v1
kind: Service
metadata:
  {{- include "mbms.metadata" (list . (include "mbms.serviceName" .) "operator" nil) | nindent 2 }}
spec:
  selector: {{ include "mbms.selector" (list . "operator") }}
  ports:
    - {name: http, port: 8080, targetPort: http}
{{- if (.Values.serviceMonitor).enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "mbms.metadata" (list . (include "mbms.fullname" .) "" (.Values.serviceMonitor).labels) | nindent 2 }}
spec:
  selector:
    matchLabels: {{ include "mbms.selector" (list . "operator") }}
  endpoints:
    - {port: http, path: /metrics, interval: {{ .Values.serviceMonitor.interval | default "30s" }}}
{{- end }}
{{- if (.Values.podMonitor).enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "mbms.metadata" (list . (include "mbms.fullname" .) "" .Values.podMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels: {{ include "mbms.selector" (list . "operator") }}
  podMetricsEndpoints:
    - {port: http, path: /metrics, interval: {{ .Values.podMonitor.interval | default "30s" }}}
{{- end }}
{{- if (.Values.sidecarMonitor).enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "mbms.metadata" (list . (printf "%s-send" (include "mbms.fullname" .)) "" .Values.sidecarMonitor.labels) | nindent 2 }}
spec:
  namespaceSelector: {any: true}
  selector:
    matchLabels: {mbms-operator.dev/send: "true"}
  podMetricsEndpoints:
    - port: mbms-send
      path: /metrics
      interval: {{ .Values.sidecarMonitor.interval | default "30s" }}
      relabelings:
        - {action: replace, targetLabel: job, replacement: mbms-send}
{{- end }}
{{- if (.Values.prometheusRule).enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "mbms.metadata" (list . (include "mbms.fullname" .) "" (.Values.prometheusRule).labels) | nindent 2 }}
{{- $url := .Values.prometheusRule.runbookUrl | default "" | toJson | trimPrefix "\"" | trimSuffix "\"" }}
spec: {{ .Files.Get "files/alerts.yaml" | fromYaml | toJson | replace "RUNBOOK" $url }}
{{- end }}
{{- if (.Values.grafanaDashboard).enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "mbms.metadata" (list . (include "mbms.fullname" .) "" (.Values.grafanaDashboard).labels) | nindent 2 }}
data:
  mbms-operator.json: {{ .Files.Get "files/dashboard.json" | fromJson | toJson | toJson }}
{{- end }}
