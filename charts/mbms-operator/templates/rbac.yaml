{{- if (.Values.serviceAccount).create }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "mbms.metadata" (list . (include "mbms.serviceAccount" .) "" nil) | nindent 2 }}
  {{- with .Values.serviceAccount.annotations }}
  annotations: {{ include "mbms.merged" (list .) }}
  {{- end }}
{{- end }}
{{- if (.Values.rbac).create }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "mbms.clusterMetadata" (list . "" nil) | nindent 2 }}
rules:
  # patch is for the finalizer, and for a Bmsc's reset.
  - apiGroups: [mbms-operator.dev]
    resources: [bmscs, tmgipools, mbmsbearers]
    verbs: [get, list, watch, patch]
  - apiGroups: [mbms-operator.dev]
    resources: [mbmslineups]
    verbs: [get, list, watch]
  - apiGroups: [mbms-operator.dev]
    resources: [bmscs/status, tmgipools/status, mbmsbearers/status, mbmslineups/status]
    verbs: [update]
  # Their labels decide which policy applies.
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
  {{- if (.Values.userPlaneServices).enabled }}
  - apiGroups: [""]
    resources: [services, configmaps]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [get, list, watch, create, patch, delete]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  {{- include "mbms.clusterMetadata" (list . "" nil) | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ include "mbms.clusterName" . | toJson }}}
subjects:
  - {kind: ServiceAccount, name: {{ include "mbms.serviceAccount" . | toJson }}, namespace: {{ toJson .Release.Namespace }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "mbms.plainMetadata" . | nindent 2 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, update, delete]
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get]
    {{- with .Values.rbac.secretNames }}
    resourceNames:
      {{- range . }}
      - {{ include "mbms.text" . | toJson }}
      {{- end }}
    {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "mbms.plainMetadata" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ include "mbms.fullname" . | toJson }}}
subjects:
  - {kind: ServiceAccount, name: {{ include "mbms.serviceAccount" . | toJson }}, namespace: {{ toJson .Release.Namespace }}}
{{- end }}
