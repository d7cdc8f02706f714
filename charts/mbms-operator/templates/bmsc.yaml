{{- if or .Values.bmsc.enabled .Values.lab.enabled }}
apiVersion: mbms-operator.dev/v1alpha1
kind: Bmsc
metadata:
  name: {{ .Values.bmsc.name }}
  labels: {{ merge (include "mbms.labels" . | fromYaml) .Values.bmsc.labels | toJson }}
  annotations:
    # Bearers depend on it, and with the operator gone its finalizer would hang an uninstall.
    helm.sh/resource-policy: keep
spec:
  {{- if .Values.bmsc.enabled }}
  {{- toYaml .Values.bmsc.spec | nindent 2 }}
  {{- else }}
  origin: {host: gcsas.example.org, realm: example.org}
  destination: {realm: {{ default "epc.example.net" .Values.lab.settings.realm }}}
  peers:
    - {address: {{ include "mbms.fullname" . }}-lab.{{ .Release.Namespace }}.svc, port: 3868, transport: TCP}
  {{- end }}
{{- end }}
