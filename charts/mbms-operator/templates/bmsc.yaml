{{- if or (.Values.bmsc).enabled (.Values.lab).enabled }}
apiVersion: mbms-operator.dev/v1alpha1
kind: Bmsc
metadata:
  name: {{ include "mbms.text" (.Values.bmsc).name | default "default" | toJson }}
  labels: {{ include "mbms.labels" (list . "" (.Values.bmsc).labels) }}
  annotations:
    # Bearers depend on it, and with the operator gone its finalizer would hang an uninstall.
    helm.sh/resource-policy: keep
{{- if (.Values.bmsc).enabled }}
spec: {{ toJson .Values.bmsc.spec }}
{{- else }}
spec:
  origin: {host: gcsas.example.org, realm: example.org}
  destination: {realm: {{ include "mbms.text" ((.Values.lab).settings).realm | default "epc.example.net" | toJson }}}
  peers:
    - {address: {{ printf "%s-lab.%s.svc" (include "mbms.serviceName" .) .Release.Namespace | toJson }}, port: 3868, transport: TCP}
{{- end }}
{{- end }}
