# A Service named alerts leads to the BM-SC's port, and a ConfigMap named alerts holds what handsets need.
apiVersion: mbms-operator.dev/v1alpha1
kind: MbmsBearer
metadata:
  name: alerts
spec:
  area:
    serviceAreas: [206]
  qos:
    qci: 4
    guaranteedBitrate: 32k
    arp: {priority: 2}
  userPlane:
    service: {}
