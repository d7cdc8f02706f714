# For each namespace in which tenants may write, whether or not a Bmsc allows it.
# The operator must remember every object, and only the API server can refuse to store one.
apiVersion: v1
kind: ResourceQuota
metadata:
  name: mbms
spec:
  hard:
    count/mbmsbearers.mbms-operator.dev: "200"
    count/tmgipools.mbms-operator.dev: "10"
    count/mbmslineups.mbms-operator.dev: "10"
