# An application that sends whole IP packets to a bearer's Service, and needs no rights in the cluster.
# It speaks on alerts, from ../features/service.yaml.
apiVersion: v1
kind: Pod
metadata:
  name: warn
spec:
  automountServiceAccountToken: false
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: application
      image: mbms-operator:0.2.0
      command:
        - python
        - -c
        - |
          import signal, socket, sys, time
          from mbms_operator.mb2.userplane.packets import Encapsulator
          from mbms_operator.support.address import Address
          signal.signal(signal.SIGTERM, lambda *_: sys.exit())
          packet = Encapsulator(Address("192.0.2.1", 5006), Address("233.252.0.2", 5006)).wrap(b"take shelter")
          sock, service = socket.socket(type=socket.SOCK_DGRAM), None
          while True:
              try:
                  service = service or socket.gethostbyname("alerts")
                  sock.sendto(packet, (service, 5000))
                  time.sleep(0.05)
              except OSError as error:
                  print("Cannot send to alerts:", error, flush=True)
                  time.sleep(1)
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
