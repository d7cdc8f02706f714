{{- if and (.Values.admissionPolicy).enabled (.Capabilities.APIVersions.Has "admissionregistration.k8s.io/v1/MutatingAdmissionPolicy") }}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata:
  {{- include "mbms.clusterMetadata" (list . "" nil) | nindent 2 }}
spec:
  # The operator adds the finalizer itself where this does not.
  failurePolicy: Ignore
  reinvocationPolicy: Never
  matchConstraints:
    resourceRules:
      - apiGroups: [mbms-operator.dev]
        apiVersions: ["*"]
        operations: [CREATE]
        resources: [mbmsbearers]
  mutations:
    - patchType: JSONPatch
      jsonPatch:
        expression: >-
          [JSONPatch{op: "add", path: "/metadata/finalizers", value:
            object.metadata.?finalizers.orValue([]).filter(name, name != "mbms-operator.dev/off-air")
            + ["mbms-operator.dev/off-air"]}]
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata:
  {{- include "mbms.clusterMetadata" (list . "" nil) | nindent 2 }}
spec:
  policyName: {{ include "mbms.clusterName" . | toJson }}
{{- end }}
