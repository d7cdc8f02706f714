{{- if (.Values.lab).enabled }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "mbms.metadata" (list . (print (include "mbms.fullname" .) "-lab") "lab" nil) | nindent 2 }}
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {{ include "mbms.selector" (list . "lab") }}
  template:
    metadata:
      labels: {{ include "mbms.merged" (list .Values.commonLabels (include "mbms.selector" (list . "lab") | fromJson)) }}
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
            - --log-format={{ (.Values.log).format | default "json" }}
            - --advertise=$(POD_IPS)
            {{- if .Values.lab.core }}
            - --core
            {{- end }}
            {{- range $name, $value := .Values.lab.settings }}
            - {{ printf "--set=%s=%s" $name (toJson $value) | toJson }}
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
  {{- include "mbms.metadata" (list . (print (include "mbms.serviceName" .) "-lab") "lab" nil) | nindent 2 }}
spec:
  ipFamilyPolicy: PreferDualStack
  selector: {{ include "mbms.selector" (list . "lab") }}
  ports:
    - {name: diameter, port: 3868, targetPort: diameter}
{{- end }}
