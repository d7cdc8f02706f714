{{- if .Values.lab.enabled }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "mbms.fullname" . }}-lab
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "mbms.labels" . | nindent 4 }}
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels:
      {{- include "mbms.labLabels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "mbms.labLabels" . | nindent 8 }}
    spec:
      {{- include "mbms.pod" . | nindent 6 }}
      automountServiceAccountToken: false
      containers:
        - name: lab
          {{- include "mbms.container" . | nindent 10 }}
          # The control API stays on loopback, where kubectl port-forward reaches it.
          args:
            - lab
            - --listen=:3868
            - --log-format={{ .Values.log.format }}
            - --advertise=$(POD_IPS)
            {{- if .Values.lab.core }}
            - --core
            {{- end }}
            {{- range $name, $value := .Values.lab.settings }}
            - {{ printf "--set=%s=%s" $name (toJson $value) | quote }}
            {{- end }}
          env:
            - {name: POD_IPS, valueFrom: {fieldRef: {fieldPath: status.podIPs}}}
          ports:
            - {name: diameter, containerPort: 3868}
          readinessProbe:
            tcpSocket: {port: diameter}
            periodSeconds: 2
          resources: {{ toJson .Values.lab.resources }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "mbms.fullname" . }}-lab
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "mbms.labels" . | nindent 4 }}
spec:
  ipFamilyPolicy: PreferDualStack
  selector:
    {{- include "mbms.labLabels" . | nindent 4 }}
  ports:
    - {name: diameter, port: 3868, targetPort: diameter}
{{- end }}
