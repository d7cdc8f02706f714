# V2X: media goes to a local MBMS entity near the road, if the BM-SC agrees.
apiVersion: mbms-operator.dev/v1alpha1
kind: MbmsBearer
metadata:
  name: junction
spec:
  area:
    serviceAreas: [204]
  qos:
    qci: 75
    guaranteedBitrate: 200k
    arp: {priority: 4}
  userPlane:
    local:
      address: 198.51.100.20
      port: 40000
      multicastAddresses: [233.252.0.20]
      sourceAddresses: [198.51.100.21]
      tunnelId: 4711
