# One talk group in two areas. Both flows share a TMGI, so a handset that moves keeps listening to the same one.
# They name one port too, so each gets a copy of what is sent there.
apiVersion: mbms-operator.dev/v1alpha1
kind: MbmsBearer
metadata:
  name: fire-north
spec:
  poolRef: {name: dispatch}
  tmgiGroup: fire
  area:
    serviceAreas: [101, 102]
  qos:
    qci: 65
    guaranteedBitrate: 64k
    arp: {priority: 5}
  userPlane:
    streams:
      - {port: 5004, group: "233.252.0.1:5004"}
---
apiVersion: mbms-operator.dev/v1alpha1
kind: MbmsBearer
metadata:
  name: fire-south
spec:
  poolRef: {name: dispatch}
  tmgiGroup: fire
  area:
    serviceAreas: [103]
  qos:
    qci: 65
    guaranteedBitrate: 64k
    arp: {priority: 5}
  userPlane:
    streams:
      - {port: 5004, group: "233.252.0.1:5004"}
---
# A routine bearer. With no pool, it gets a TMGI of its own.
apiVersion: mbms-operator.dev/v1alpha1
kind: MbmsBearer
metadata:
  name: weather
spec:
  area:
    serviceAreas: [101]
  qos:
    qci: 4
    guaranteedBitrate: 128k
    arp: {priority: 12}
  userPlane:
    streams:
      - {port: 5006, group: "233.252.0.2:5006"}
