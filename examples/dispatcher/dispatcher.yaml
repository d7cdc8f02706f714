apiVersion: mbms-operator.dev/v1alpha1
kind: MbmsLineup
metadata:
  name: dispatcher
spec:
  selector:
    matchLabels: {app: dispatcher}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: dispatcher
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: dispatcher
rules:
  # For the sidecar.
  - apiGroups: [mbms-operator.dev]
    resources: [mbmslineups]
    resourceNames: [dispatcher]
    verbs: [get, watch]
  # For the application. One whose bearers come from Git needs nothing.
  - apiGroups: [mbms-operator.dev]
    resources: [mbmsbearers]
    verbs: [create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: dispatcher
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: dispatcher}
subjects: [{kind: ServiceAccount, name: dispatcher}]
---
apiVersion: v1
kind: Pod
metadata:
  name: dispatcher
  labels: {mbms-operator.dev/send: "true"}  # For the chart's sidecarMonitor, with the port's name below.
spec:
  serviceAccountName: dispatcher
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    seccompProfile: {type: RuntimeDefault}
  initContainers:
    - name: send
      image: mbms-operator:0.2.0
      restartPolicy: Always
      args: [send, --lineup=dispatcher, "--http=:8080"]
      ports:
        - {name: mbms-send, containerPort: 8080}
      # Not /readyz: nothing is on air until the application has made its bearers.
      startupProbe:
        httpGet: {path: /healthz, port: mbms-send}
        periodSeconds: 1
        failureThreshold: 120
      livenessProbe:
        httpGet: {path: /healthz, port: mbms-send}
        timeoutSeconds: 5
      resources:
        requests: {cpu: 50m, memory: 96Mi}
        limits: {memory: 192Mi}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
  containers:
    - name: application
      image: mbms-operator:0.2.0  # Any image with Python will do.
      command: [python, -u, /app/dispatcher.py]
      volumeMounts:
        - {name: code, mountPath: /app}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
  volumes:
    - name: code
      configMap: {name: dispatcher-code}
