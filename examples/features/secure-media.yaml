# Protected media. The bearer is stopped if the BM-SC decides against security.
apiVersion: mbms-operator.dev/v1alpha1
kind: MbmsBearer
metadata:
  name: command
spec:
  area:
    serviceAreas: [205]
  qos:
    qci: 65
    guaranteedBitrate: 64k
    arp: {priority: 3}
  userPlane:
    security: Required
