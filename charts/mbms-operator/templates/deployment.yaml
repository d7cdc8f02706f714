apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "mbms.plainMetadata" . | nindent 2 }}
spec:
  replicas: {{ toJson .Values.replicaCount }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {{ include "mbms.selector" (list . "operator") }}
  template:
    metadata:
      {{- include "mbms.podMetadata" (list . "operator") | nindent 6 }}
    spec:
      {{- include "mbms.pod" . | nindent 6 }}
      serviceAccountName: {{ include "mbms.serviceAccount" . | toJson }}
      {{- with include "mbms.text" .Values.priorityClassName }}
      priorityClassName: {{ toJson . }}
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
                  matchLabels: {{ include "mbms.selector" (list . "operator") }}
      {{- end }}
      containers:
        - name: operator
          {{- include "mbms.container" . | nindent 10 }}
          args:
            - run
            - --listen=:8080
            - --namespace={{ .Release.Namespace }}
            - --lease-duration={{ .Values.leaseDuration | default "15s" }}
            - --hold-time={{ .Values.holdTime | default "15m" }}
            - --log-format={{ (.Values.log).format | default "json" }}
            - --log-level={{ (.Values.log).level | default "info" }}
            {{- with .Values.bmscSelector }}
            - {{ printf "--bmsc-selector=%s" . | toJson }}
            {{- end }}
            {{- if not (.Values.userPlaneServices).enabled }}
            - --no-services
            {{- end }}
            {{- range .Values.extraArgs }}
            - {{ toJson . }}
            {{- end }}
          {{- with .Values.extraEnv }}
          env: {{ toJson . }}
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
          {{- /* Our volume gives way to the user's, because no name and no mount path may be there twice. */}}
          {{- $volumes := .Values.extraVolumes | default list }}
          {{- $mounts := .Values.extraVolumeMounts | default list }}
          {{- $tmp := "tmp" }}
          {{- $hasTmp := false }}
          {{- range $volumes }}{{ if eq .name "tmp" }}{{ $tmp = "operator-tmp" }}{{ end }}{{ end }}
          {{- range $mounts }}{{ if eq (clean .mountPath) "/tmp" }}{{ $hasTmp = true }}{{ end }}{{ end }}
          volumeMounts:
            {{- if not $hasTmp }}
            - {name: {{ $tmp }}, mountPath: /tmp}
            {{- end }}
            {{- range $mounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        # In memory, because a TLS key passes through it.
        - name: {{ $tmp }}
          emptyDir: {medium: Memory, sizeLimit: 80Mi}
        {{- range $volumes }}
        - {{ toJson . }}
        {{- end }}
