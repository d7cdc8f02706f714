# All that this namespace has on air, in one object. `mbms-operator send --lineup on-air` carries its streams.
apiVersion: mbms-operator.dev/v1alpha1
kind: MbmsLineup
metadata:
  name: on-air
spec: {}
