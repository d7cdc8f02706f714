# A carrier's BM-SC behind two relays, over mutual TLS, shared among tenants.
# The Secret is in the operator's namespace:
#   kubectl -n mbms-system create secret generic mb2c-client --from-file=tls.crt --from-file=tls.key --from-file=ca.crt
apiVersion: mbms-operator.dev/v1alpha1
kind: Bmsc
metadata:
  name: carrier
spec:
  origin: {host: gcsas.example.org, realm: example.org}
  destination: {realm: carrier.example.net, host: bmsc1.carrier.example.net}
  peers:
    - {address: dra1.carrier.example.net, host: dra1.carrier.example.net}
    - {address: "2001:db8::2", port: 5868, host: dra2.carrier.example.net}
  tls: {secretName: mb2c-client}
  timers: {heartbeat: 10s, pathFailure: 2m}
  limits: {bearersPerRequest: 50, requestsInFlight: 8, requestsPerSecond: 100}
  drmp:
    priorities: [{arp: 1, drmp: 0}, {arp: 2, drmp: 0}]
    dscp: [{drmp: 0, dscp: 46}]
  userPlane: {securityProtocol: DTLS}
  allowedNamespaces:
    matchExpressions: [{key: mbms.example.org/tier, operator: Exists}]
  namespaceLimits:
    - namespaces: {matchLabels: {mbms.example.org/tier: emergency}}
      maxTmgis: 200
    - maxTmgis: 20
      highestPriority: 9
      serviceAreas: [101, 102, 103]
