apiVersion: mbms-operator.dev/v1alpha1
kind: TmgiPool
metadata:
  name: police
spec:
  size: 2
---
apiVersion: mbms-operator.dev/v1alpha1
kind: MbmsBearer
metadata:
  name: patrol
spec:
  poolRef: {name: police}
  area:
    serviceAreas: [301]
  qos:
    qci: 65
    guaranteedBitrate: 64k
    arp: {priority: 4}
