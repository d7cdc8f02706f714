# The BM-SC adds error correction and compresses headers. status.userPlane.flows shows each result.
apiVersion: mbms-operator.dev/v1alpha1
kind: MbmsBearer
metadata:
  name: bodycam
spec:
  area:
    serviceAreas: [203]
  qos:
    qci: 67
    guaranteedBitrate: 200k
    arp: {priority: 6}
  userPlane:
    fec:
      # The carrier says which FEC schemes its BM-SC has, and the SDP that selects them.
      sdp: |
        v=0
        m=video 5004 RTP/AVP 96
        c=IN IP4 233.252.0.1/64
    rohc:
      maxCid: 15
      flows:
        - descriptions: ["permit out 17 from 192.0.2.1 to 233.252.0.1 5004"]
          profile: RTP
          fullHeaderPeriod: 500ms
