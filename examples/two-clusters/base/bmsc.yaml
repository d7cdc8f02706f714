apiVersion: mbms-operator.dev/v1alpha1
kind: Bmsc
metadata:
  name: default
spec:
  # Each site starts as a standby. The role is in status, so no sync changes it.
  promotion: Manual
  origin: {host: gcsas.example.org, realm: example.org}
  destination: {realm: epc.example.net}
  peers:
    - {address: 127.0.0.1, port: 3868, transport: TCP}
