# On air between two times. Set your own: as these have passed, the bearer is Completed at once.
apiVersion: mbms-operator.dev/v1alpha1
kind: MbmsBearer
metadata:
  name: marathon
spec:
  startTime: "2026-04-26T08:00:00Z"
  stopTime: "2026-04-26T16:00:00Z"
  area:
    serviceAreas: [202]
  qos:
    qci: 65
    guaranteedBitrate: 64k
    arp: {priority: 8}
