# Single cells. The service area contains them, and is what a BM-SC without the CellList feature gets.
apiVersion: mbms-operator.dev/v1alpha1
kind: MbmsBearer
metadata:
  name: stadium
spec:
  area:
    serviceAreas: [201]
    cells:
      - {plmn: "001-01", eci: 4097}
      - {plmn: "001-01", eci: 4098}
  qos:
    qci: 65
    guaranteedBitrate: 64k
    maxBitrate: 128k
    arp: {priority: 7}
