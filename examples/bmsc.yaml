# The interface to the BM-SC. This one fits `mbms-operator lab`; a carrier's would use TLS.
apiVersion: mbms-operator.dev/v1alpha1
kind: Bmsc
metadata:
  name: default
spec:
  origin: {host: gcsas.example.org, realm: example.org}
  destination: {realm: epc.example.net}
  peers:
    - {address: 127.0.0.1, port: 3868, transport: TCP}
