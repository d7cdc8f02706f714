# `mbms-operator send` beside an application, which sends plain UDP to 127.0.0.1:5004.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: talk
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: talk
rules:
  - apiGroups: [mbms-operator.dev]
    resources: [mbmsbearers]
    resourceNames: [fire-north]
    verbs: [get, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: talk
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: talk}
subjects: [{kind: ServiceAccount, name: talk}]
---
apiVersion: v1
kind: Pod
metadata:
  name: talk
spec:
  serviceAccountName: talk
  initContainers:
    - name: send
      image: mbms-operator:0.1.0
      restartPolicy: Always
      args: [send, fire-north, --listen=127.0.0.1:5004, --group=233.252.0.1:5004]
  containers:
    - name: application
      image: your-application
