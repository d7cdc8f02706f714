{{- range $name, $group := .Values.groups }}
---
apiVersion: mbms-operator.dev/v1alpha1
kind: MbmsBearer
metadata:
  name: {{ printf "%s-%s" $.Release.Name $name | quote }}
spec:
  area:
    serviceAreas: {{ toJson $group.serviceAreas }}
  qos:
    qci: 65
    guaranteedBitrate: 64k
    arp: {priority: {{ $group.priority }}}
{{- end }}
