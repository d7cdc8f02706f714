{{- $isWanted := dig "upgrade" true (.Values.crds | default dict) }}
{{- if and $isWanted (.Values.rbac).create (include "mbms.crdsAreOutdated" .) }}
{{- $name := print (include "mbms.fullname" .) "-crds" }}
{{- $account := (.Values.serviceAccount).create | default false | ternary $name (include "mbms.serviceAccount" .) }}
{{- $hook := dict "helm.sh/hook" "pre-install,pre-upgrade" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" }}
{{- $beforeJob := merge (dict "helm.sh/hook-weight" "-1") $hook }}
{{- $crds := list }}
{{- range $path, $_ := .Files.Glob "crds/*.yaml" }}
{{- $crds = append $crds ($.Files.Get $path | fromYaml).metadata.name }}
{{- end }}
{{- if (.Values.serviceAccount).create }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "mbms.metadata" (list . $name "crds" nil) | nindent 2 }}
  annotations: {{ toJson $beforeJob }}
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "mbms.clusterMetadata" (list . "-crds" nil) | nindent 2 }}
  annotations: {{ toJson $beforeJob }}
rules:
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: {{ toJson $crds }}
    verbs: [get, create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  {{- include "mbms.clusterMetadata" (list . "-crds" nil) | nindent 2 }}
  annotations: {{ toJson $beforeJob }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ print (include "mbms.clusterName" .) "-crds" | toJson }}}
subjects:
  - {kind: ServiceAccount, name: {{ toJson $account }}, namespace: {{ toJson .Release.Namespace }}}
{{- if and (.Values.networkPolicy).enabled .Values.networkPolicy.egress }}
---
# In a namespace that denies all traffic by default, the Job needs the operator's way to the API server.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "mbms.metadata" (list . $name "crds" nil) | nindent 2 }}
  annotations: {{ toJson $beforeJob }}
spec:
  podSelector:
    matchLabels: {{ include "mbms.selector" (list . "crds") }}
  policyTypes: [Egress]
  egress: {{ toJson .Values.networkPolicy.egress }}
{{- end }}
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "mbms.metadata" (list . $name "crds" nil) | nindent 2 }}
  annotations: {{ toJson $hook }}
spec:
  backoffLimit: 3
  template:
    metadata:
      {{- include "mbms.podMetadata" (list . "crds") | nindent 6 }}
    spec:
      {{- include "mbms.pod" . | nindent 6 }}
      serviceAccountName: {{ toJson $account }}
      restartPolicy: Never
      {{- with (.Values.affinity).nodeAffinity }}
      affinity: {nodeAffinity: {{ toJson . }}}
      {{- end }}
      containers:
        - name: apply-crds
          {{- include "mbms.container" . | nindent 10 }}
          # Under Helm's name, so that a later `helm install` can apply its own CRDs without a conflict.
          args: [apply-crds, --field-manager=helm]
          {{- with .Values.extraEnv }}
          env: {{ toJson . }}
          {{- end }}
          resources: {{ toJson .Values.resources }}
{{- end }}
