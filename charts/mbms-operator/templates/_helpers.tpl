{{/*
Every name and value that a user chooses is written as JSON. Left bare, YAML would read 112 as a number and "on" as a
boolean. Any value may be absent: a user can set it to null, and `helm upgrade --reuse-values` leaves out new ones.
The parentheses in `(.Values.lab).enabled` allow for that.
*/}}

{{/* A value as text. `--set name=311480` gives a number, which printf would show in a form such as 3.1148e+05. */}}
{{- define "mbms.text" -}}
{{- if kindIs "string" . }}{{ . }}{{ else if not (kindIs "invalid" .) }}{{ toJson . }}{{ end -}}
{{- end -}}

{{- define "mbms.labelValue" -}}
{{- regexReplaceAll "[^-A-Za-z0-9_.]" . "_" | trunc 63 | trimAll "-_." -}}
{{- end -}}

{{- define "mbms.name" -}}
{{- $name := include "mbms.text" .Values.nameOverride | default .Chart.Name | trunc 55 -}}
{{- include "mbms.labelValue" $name | default "mbms-operator" -}}
{{- end -}}

{{/* A DNS label that leaves room for a suffix. A release's name may have dots, and a subchart's alias capitals. */}}
{{- define "mbms.fullname" -}}
{{- $name := include "mbms.name" . -}}
{{- $joined := contains $name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name $name) -}}
{{- $chosen := include "mbms.text" .Values.fullnameOverride | default $joined | lower -}}
{{- regexReplaceAll "[^-a-z0-9]" $chosen "-" | trunc 55 | trimAll "-" | default "mbms-operator" -}}
{{- end -}}

{{/* A Service's name must begin with a letter. */}}
{{- define "mbms.serviceName" -}}
{{- regexReplaceAll "^([0-9])" (include "mbms.fullname" .) "m-${1}" -}}
{{- end -}}

{{/* For cluster-scoped objects, which releases in different namespaces must not share. */}}
{{- define "mbms.clusterName" -}}
{{ include "mbms.fullname" . }}-{{ .Release.Namespace }}
{{- end -}}

{{- define "mbms.serviceAccount" -}}
{{- $default := (.Values.serviceAccount).create | default false | ternary (include "mbms.fullname" .) "default" -}}
{{- include "mbms.text" (.Values.serviceAccount).name | default $default -}}
{{- end -}}

{{/* The labels that select one component's pods. It takes (list ROOT COMPONENT). */}}
{{- define "mbms.selector" -}}
{{- $root := index . 0 -}}
{{- $labels := dict "app.kubernetes.io/name" (include "mbms.name" $root) "app.kubernetes.io/instance" $root.Release.Name -}}
{{- with index . 1 }}{{ $_ := set $labels "app.kubernetes.io/component" . }}{{ end -}}
{{- toJson $labels -}}
{{- end -}}

{{/* An object's labels. It takes (list ROOT COMPONENT OWN_LABELS), and the last two may be empty. */}}
{{- define "mbms.labels" -}}
{{- $root := index . 0 -}}
{{- $chart := printf "%s-%s" $root.Chart.Name $root.Chart.Version -}}
{{- $labels := dict "helm.sh/chart" (include "mbms.labelValue" $chart) "app.kubernetes.io/managed-by" $root.Release.Service -}}
{{- $_ := set $labels "app.kubernetes.io/version" (include "mbms.labelValue" $root.Chart.AppVersion) -}}
{{- $selector := include "mbms.selector" (list $root (index . 1)) | fromJson -}}
{{- include "mbms.merged" (list $labels $root.Values.commonLabels $selector (index . 2)) -}}
{{- end -}}

{{/* The maps of a list as one. A later map wins, and a null removes its key. */}}
{{- define "mbms.merged" -}}
{{- $merged := dict -}}
{{- range . -}}
{{- range $key, $value := . -}}
{{- if kindIs "invalid" $value }}{{ $_ := unset $merged $key }}{{ else }}{{ $_ := set $merged $key $value }}{{ end -}}
{{- end -}}
{{- end -}}
{{- toJson $merged -}}
{{- end -}}

{{/* The metadata of a namespaced object. It takes (list ROOT NAME COMPONENT OWN_LABELS). */}}
{{- define "mbms.metadata" -}}
{{- $root := index . 0 -}}
name: {{ index . 1 | toJson }}
namespace: {{ toJson $root.Release.Namespace }}
labels: {{ include "mbms.labels" (list $root (index . 2) (index . 3)) }}
{{- end -}}

{{/* The same for an object that has the release's name and no labels of its own. It takes the root. */}}
{{- define "mbms.plainMetadata" -}}
{{- include "mbms.metadata" (list . (include "mbms.fullname" .) "" nil) -}}
{{- end -}}

{{/* The metadata of a cluster-scoped object. It takes (list ROOT SUFFIX OWN_LABELS). */}}
{{- define "mbms.clusterMetadata" -}}
{{- $root := index . 0 -}}
name: {{ print (include "mbms.clusterName" $root) (index . 1) | toJson }}
labels: {{ include "mbms.labels" (list $root "" (index . 2)) }}
{{- end -}}

{{/* The metadata of a pod that runs the operator's code against the API server. It takes (list ROOT COMPONENT). */}}
{{- define "mbms.podMetadata" -}}
{{- $values := (index . 0).Values -}}
labels: {{ include "mbms.merged" (list $values.commonLabels $values.podLabels (include "mbms.selector" . | fromJson)) }}
{{- with $values.podAnnotations }}
annotations: {{ include "mbms.merged" (list .) }}
{{- end }}
{{- end -}}

{{- define "mbms.container" -}}
{{- $repository := required "image.repository must name the operator's image" (.Values.image).repository -}}
{{- with .Values.image -}}
{{- $tag := include "mbms.text" .tag | default $.Chart.AppVersion -}}
image: {{ (empty .digest | ternary (print $repository ":" $tag) (print $repository "@" .digest)) | toJson }}
imagePullPolicy: {{ .pullPolicy | default "IfNotPresent" }}
{{- end }}
securityContext: {{ include "mbms.merged" (list .Values.securityContext) }}
{{- end -}}

{{/* OpenShift gives each namespace a range of user IDs, and refuses a pod that names one outside it. */}}
{{- define "mbms.podSecurityContext" -}}
{{- $mode := (.Values.openshift).adaptSecurityContext | default "auto" -}}
{{- $isOpenShift := .Capabilities.APIVersions.Has "security.openshift.io/v1" -}}
{{- $context := .Values.podSecurityContext | default dict -}}
{{- if or (eq $mode "force") (and (eq $mode "auto") $isOpenShift) -}}
{{- $context = omit $context "runAsUser" "runAsGroup" -}}
{{- end -}}
{{- include "mbms.merged" (list $context) -}}
{{- end -}}

{{- define "mbms.pod" -}}
securityContext: {{ include "mbms.podSecurityContext" . }}
enableServiceLinks: false
{{- range $key, $value := pick .Values "imagePullSecrets" "nodeSelector" "tolerations" "hostAliases" "dnsConfig" "dnsPolicy" }}
{{- if $value }}
{{ $key }}: {{ toJson $value }}
{{- end }}
{{- end }}
{{- end -}}

{{/*
"true" if the hook must apply the CRDs. Helm itself creates those of crds/ once, and never upgrades them.
`lookup` finds nothing under `helm template`, and so under Argo CD, which applies crds/ at each sync.
An install leaves alone the CRDs that a tool other than Helm has written, as for `helm install --skip-crds`.
*/}}
{{- define "mbms.crdsAreOutdated" -}}
{{- $kind := list "apiextensions.k8s.io/v1" "CustomResourceDefinition" -}}
{{- $isOutdated := false -}}
{{- range $path, $_ := .Files.Glob "crds/*.yaml" -}}
{{- $own := $.Files.Get $path | fromYaml -}}
{{- $installed := lookup (index $kind 0) (index $kind 1) "" $own.metadata.name -}}
{{- $isOurs := $.Release.IsUpgrade -}}
{{- range dig "metadata" "managedFields" list $installed -}}
{{- $isOurs = or $isOurs (hasPrefix "helm" .manager) -}}
{{- end -}}
{{- $differs := ne (dig "spec" "versions" list $installed | toJson) (toJson $own.spec.versions) -}}
{{- $isOutdated = or $isOutdated (and $isOurs $differs) -}}
{{- end -}}
{{- if $isOutdated }}true{{ end -}}
{{- end -}}
