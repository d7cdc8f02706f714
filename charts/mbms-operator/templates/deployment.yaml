apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "mbms.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicaCount }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      {{- include "mbms.operatorLabels" . | nindent 6 }}
  template:
    metadata:
      labels: {{ merge (include "mbms.operatorLabels" . | fromYaml) .Values.podLabels | toJson }}
      {{- with .Values.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      {{- include "mbms.pod" . | nindent 6 }}
      serviceAccountName: {{ include "mbms.serviceAccount" . }}
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ . }}
      {{- end }}
      {{- with .Values.topologySpreadConstraints }}
      topologySpreadConstraints: {{ toJson . }}
      {{- end }}
      {{- if .Values.affinity }}
      affinity: {{ toJson .Values.affinity }}
      {{- else }}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    {{- include "mbms.operatorLabels" . | nindent 20 }}
      {{- end }}
      containers:
        - name: operator
          {{- include "mbms.container" . | nindent 10 }}
          args:
            - run
            - --listen=:8080
            - --namespace={{ .Release.Namespace }}
            - --lease-duration={{ .Values.leaseDuration }}
            - --hold-time={{ .Values.holdTime }}
            - --log-format={{ .Values.log.format }}
            - --log-level={{ .Values.log.level }}
            {{- with .Values.bmscSelector }}
            - {{ printf "--bmsc-selector=%s" . | quote }}
            {{- end }}
            {{- if not .Values.userPlaneServices.enabled }}
            - --no-services
            {{- end }}
            {{- range .Values.extraArgs }}
            - {{ quote . }}
            {{- end }}
          ports:
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
          resources: {{ toJson .Values.resources }}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        # In memory, because a TLS key passes through it.
        - name: tmp
          emptyDir: {medium: Memory, sizeLimit: 80Mi}
