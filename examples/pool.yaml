# TMGIs that are reserved ahead of need.
apiVersion: mbms-operator.dev/v1alpha1
kind: TmgiPool
metadata:
  name: dispatch
spec:
  size: 4
