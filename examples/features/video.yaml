# A camera's video and sound, as one MPEG transport stream. docs/lab-core.md shows how to send and receive it.
apiVersion: mbms-operator.dev/v1alpha1
kind: MbmsBearer
metadata:
  name: camera
spec:
  area:
    serviceAreas: [101]
  qos:
    qci: 67
    guaranteedBitrate: 4M
    arp: {priority: 8}
  userPlane:
    streams:
      - {port: 5020, group: "233.252.0.20:5004"}
