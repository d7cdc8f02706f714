# `mbms-operator send` beside an application, which sends plain UDP to 127.0.0.1:5004.
# It speaks on fire-north, from ../pool.yaml and ../bearers.yaml.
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
  labels: {mbms-operator.dev/send: "true"}  # For the chart's sidecarMonitor, with the port's name below.
spec:
  serviceAccountName: talk
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    seccompProfile: {type: RuntimeDefault}
  initContainers:
    - name: send
      image: mbms-operator:0.2.0
      restartPolicy: Always
      args: [send, fire-north, --listen=127.0.0.1:5004, --group=233.252.0.1:5004, "--http=:8080"]
      ports:
        - {name: mbms-send, containerPort: 8080}
      # The application starts once the bearer is on air, so none of its first datagrams is lost.
      # With /healthz here, it starts once `send` listens, on air or not.
      startupProbe:
        httpGet: {path: /readyz, port: mbms-send}
        periodSeconds: 1
        failureThreshold: 600
      livenessProbe:
        httpGet: {path: /healthz, port: mbms-send}
        timeoutSeconds: 5
      resources:
        requests: {cpu: 20m, memory: 96Mi}
        limits: {memory: 192Mi}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
  containers:
    # Put your own here. This one sends a datagram every 20 ms, as a speech codec does.
    - name: application
      image: mbms-operator:0.2.0
      command:
        - python
        - -c
        - |
          import itertools, signal, socket, sys, time
          signal.signal(signal.SIGTERM, lambda *_: sys.exit())
          sock = socket.socket(type=socket.SOCK_DGRAM)
          for number in itertools.count(1):
              sock.sendto(b"speech %d" % number, ("127.0.0.1", 5004))
              time.sleep(0.02)
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
