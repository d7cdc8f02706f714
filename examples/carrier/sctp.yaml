# SCTP, on nodes whose kernel has it. It is not encrypted, so it belongs on a private link or inside IPsec.
apiVersion: mbms-operator.dev/v1alpha1
kind: Bmsc
metadata:
  name: private-link
spec:
  origin: {host: gcsas.example.org, realm: example.org}
  destination: {realm: private.example.net}
  peers:
    - {address: 198.51.100.5, transport: SCTP}
  userPlane: {securityProtocol: IPsec}
