{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "mbms.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "mbms.operatorLabels" . | nindent 6 }}
  policyTypes: [Ingress{{ if .Values.networkPolicy.egress }}, Egress{{ end }}]
  ingress:
    - ports: [{port: http}]
      {{- with .Values.networkPolicy.from }}
      from: {{ toJson . }}
      {{- end }}
  {{- with .Values.networkPolicy.egress }}
  egress: {{ toJson . }}
  {{- end }}
{{- if .Values.lab.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "mbms.fullname" . }}-lab
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "mbms.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels:
      {{- include "mbms.labLabels" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    # The lab believes any Origin-Host, so whoever reaches this port can end every bearer.
    - ports: [{port: diameter}]
      from:
        - podSelector:
            matchLabels:
              {{- include "mbms.operatorLabels" . | nindent 14 }}
    # Media comes from any pod, to a port for each bearer.
    - ports: [{protocol: UDP}]
{{- end }}
{{- end }}
