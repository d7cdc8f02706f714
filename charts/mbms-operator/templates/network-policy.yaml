{{- if (.Values.networkPolicy).enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "mbms.plainMetadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{ include "mbms.selector" (list . "operator") }}
  policyTypes: [Ingress{{ if .Values.networkPolicy.egress }}, Egress{{ end }}]
  ingress:
    - ports: [{port: http}]
      {{- with .Values.networkPolicy.from }}
      from: {{ toJson . }}
      {{- end }}
  {{- with .Values.networkPolicy.egress }}
  egress: {{ toJson . }}
  {{- end }}
{{- if (.Values.lab).enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "mbms.metadata" (list . (print (include "mbms.fullname" .) "-lab") "lab" nil) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{ include "mbms.selector" (list . "lab") }}
  policyTypes: [Ingress]
  ingress:
    # The lab believes any Origin-Host, so whoever reaches this port can end every bearer.
    - ports: [{port: diameter}]
      from:
        - podSelector:
            matchLabels: {{ include "mbms.selector" (list . "operator") }}
    # Media comes from any pod, to a port for each bearer.
    - ports: [{protocol: UDP}]
{{- end }}
{{- end }}
