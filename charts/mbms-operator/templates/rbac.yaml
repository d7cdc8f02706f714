{{- if .Values.serviceAccount.create }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "mbms.serviceAccount" . }}
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "mbms.labels" . | nindent 4 }}
  {{- with .Values.serviceAccount.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
{{- end }}
{{- if .Values.rbac.create }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "mbms.clusterName" . }}
  labels:
    {{- include "mbms.labels" . | nindent 4 }}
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
  {{- if .Values.userPlaneServices.enabled }}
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
  name: {{ include "mbms.clusterName" . }}
  labels:
    {{- include "mbms.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ include "mbms.clusterName" . }}}
subjects:
  - {kind: ServiceAccount, name: {{ include "mbms.serviceAccount" . }}, namespace: {{ .Release.Namespace }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "mbms.metadata" . | nindent 2 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, update, delete]
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get]
    {{- with .Values.rbac.secretNames }}
    resourceNames: {{ toJson . }}
    {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "mbms.metadata" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ include "mbms.fullname" . }}}
subjects:
  - {kind: ServiceAccount, name: {{ include "mbms.serviceAccount" . }}, namespace: {{ .Release.Namespace }}}
{{- end }}
