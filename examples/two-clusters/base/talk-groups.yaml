apiVersion: mbms-operator.dev/v1alpha1
kind: TmgiPool
metadata:
  name: rescue
spec:
  size: 2
---
apiVersion: mbms-operator.dev/v1alpha1
kind: MbmsBearer
metadata:
  name: rescue-coast
spec:
  poolRef: {name: rescue}
  area:
    serviceAreas: [501]
  qos:
    qci: 65
    guaranteedBitrate: 64k
    arp: {priority: 3}
  userPlane:
    streams:
      - {port: 5010, group: "233.252.0.10:5004"}
---
apiVersion: mbms-operator.dev/v1alpha1
kind: MbmsLineup
metadata:
  name: rescue
spec: {}
