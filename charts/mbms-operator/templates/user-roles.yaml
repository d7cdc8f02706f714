{{- if and .Values.rbac.create .Values.rbac.aggregateRoles }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "mbms.clusterName" . }}-view
  labels:
    {{- include "mbms.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [mbms-operator.dev]
    resources: [bmscs, tmgipools, mbmsbearers, mbmslineups]
    verbs: [get, list, watch]
---
# No status and no Bmsc: status says which TMGI an object holds, and a Bmsc holds the tenants' limits.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "mbms.clusterName" . }}-edit
  labels:
    {{- include "mbms.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    rbac.authorization.k8s.io/aggregate-to-admin: "true"
rules:
  - apiGroups: [mbms-operator.dev]
    resources: [tmgipools, mbmsbearers, mbmslineups]
    verbs: [create, update, patch, delete, deletecollection]
  - apiGroups: [mbms-operator.dev]
    resources: [tmgipools/scale]
    verbs: [get, update, patch]
{{- end }}
