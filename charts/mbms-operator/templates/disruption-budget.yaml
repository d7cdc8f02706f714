{{- if (.Values.podDisruptionBudget).enabled }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "mbms.plainMetadata" . | nindent 2 }}
spec:
  maxUnavailable: {{ include "mbms.text" .Values.podDisruptionBudget.maxUnavailable | default "1" }}
  selector:
    matchLabels: {{ include "mbms.selector" (list . "operator") }}
{{- end }}
