{{- if and (.Values.rbac).create (.Values.rbac).aggregateRoles }}
{{- $forEditors := dict "rbac.authorization.k8s.io/aggregate-to-edit" "true" "rbac.authorization.k8s.io/aggregate-to-admin" "true" }}
{{- $forViewers := merge (dict "rbac.authorization.k8s.io/aggregate-to-view" "true") $forEditors }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "mbms.clusterMetadata" (list . "-view" $forViewers) | nindent 2 }}
rules:
  - apiGroups: [mbms-operator.dev]
    resources: [bmscs, tmgipools, mbmsbearers, mbmslineups]
    verbs: [get, list, watch]
---
# No status and no Bmsc: status says which TMGI an object holds, and a Bmsc holds the tenants' limits.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "mbms.clusterMetadata" (list . "-edit" $forEditors) | nindent 2 }}
rules:
  - apiGroups: [mbms-operator.dev]
    resources: [tmgipools, mbmsbearers, mbmslineups]
    verbs: [create, update, patch, delete, deletecollection]
  - apiGroups: [mbms-operator.dev]
    resources: [tmgipools/scale]
    verbs: [get, update, patch]
{{- end }}
{{- if (.Values.rbac).create }}
---
# This role is for promote, demote and move. It is bound to nobody, and is part of no other role.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "mbms.clusterMetadata" (list . "-move" dict) | nindent 2 }}
rules:
  - apiGroups: [mbms-operator.dev]
    resources: [bmscs, tmgipools, mbmsbearers, mbmslineups]
    verbs: [get, list, watch]
  - apiGroups: [mbms-operator.dev]
    resources: [bmscs/status, tmgipools/status, mbmsbearers/status]
    verbs: [update]
{{- end }}
