{{- define "mbms.name" -}}
{{- default .Chart.Name .Values.nameOverride | trunc 55 | trimSuffix "-" -}}
{{- end -}}

{{/* Short enough for a suffix within a Service's 63 characters. */}}
{{- define "mbms.fullname" -}}
{{- $name := include "mbms.name" . -}}
{{- $joined := contains $name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name $name) -}}
{{- default $joined .Values.fullnameOverride | trunc 55 | trimSuffix "-" -}}
{{- end -}}

{{/* For cluster-scoped objects, which releases in different namespaces must not share. */}}
{{- define "mbms.clusterName" -}}
{{ include "mbms.fullname" . }}-{{ .Release.Namespace }}
{{- end -}}

{{- define "mbms.instanceLabels" -}}
app.kubernetes.io/name: {{ include "mbms.name" . }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "mbms.operatorLabels" -}}
{{ include "mbms.instanceLabels" . }}
app.kubernetes.io/component: operator
{{- end -}}

{{- define "mbms.labLabels" -}}
{{ include "mbms.instanceLabels" . }}
app.kubernetes.io/component: lab
{{- end -}}

{{- define "mbms.labels" -}}
{{ include "mbms.instanceLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end -}}

{{- define "mbms.metadata" -}}
name: {{ include "mbms.fullname" . }}
namespace: {{ .Release.Namespace }}
labels:
  {{- include "mbms.labels" . | nindent 2 }}
{{- end -}}

{{- define "mbms.serviceAccount" -}}
{{- default (.Values.serviceAccount.create | ternary (include "mbms.fullname" .) "default") .Values.serviceAccount.name -}}
{{- end -}}

{{- define "mbms.container" -}}
{{- with .Values.image -}}
image: "{{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ default $.Chart.AppVersion .tag }}{{ end }}"
imagePullPolicy: {{ .pullPolicy }}
{{- end }}
securityContext: {{ toJson .Values.securityContext }}
{{- end -}}

{{- define "mbms.pod" -}}
securityContext: {{ toJson .Values.podSecurityContext }}
enableServiceLinks: false
{{- range $key, $value := pick .Values "imagePullSecrets" "nodeSelector" "tolerations" }}
{{- if $value }}
{{ $key }}: {{ toJson $value }}
{{- end }}
{{- end }}
{{- end -}}
