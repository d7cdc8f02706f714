# Where the radio is full, this takes the capacity of a bearer with lower priority. That one falls silent, and stays Ready.
apiVersion: mbms-operator.dev/v1alpha1
kind: MbmsBearer
metadata:
  name: evacuation
spec:
  poolRef: {name: dispatch}
  area:
    serviceAreas: [101]
  qos:
    qci: 65
    guaranteedBitrate: 128k
    arp: {priority: 1, mayPreempt: true, preemptible: false}
