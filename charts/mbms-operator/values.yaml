# One replica leads each Bmsc, and the others stand by.
replicaCount: 2

image:
  # No image is published: build one, and set this to where you pushed it.
  repository: mbms-operator
  # Default: the chart's appVersion.
  tag: ""
  # Takes the place of the tag.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

nameOverride: ""
fullnameOverride: ""
# Labels for every object and pod of the release. The CRDs do not get them.
commonLabels: {}

crds:
  # Bring outdated CRDs up to date before an upgrade, with a Job. Set it to false if you manage the CRDs yourself.
  upgrade: true

# How long a standby waits for a silent leader.
leaseDuration: 15s
# How long TMGIs stay renewed while the API server is away.
holdTime: 15m
# Serve only the Bmscs with these labels, such as "carrier=east".
bmscSelector: ""
log:
  format: json
  level: info
extraArgs: []
# For the operator's container, such as [{name: HTTPS_PROXY, value: "http://proxy.example.org:3128"}].
extraEnv: []
extraVolumes: []
extraVolumeMounts: []

# For a carrier's names that the cluster's DNS does not know. All three are as in a pod's spec.
hostAliases: []
dnsConfig: {}
dnsPolicy: ""

# Enough for 10,000 bearers (docs/performance.md). There is no CPU limit, as throttling would slow a restoration.
resources:
  requests: {cpu: 100m, memory: 192Mi}
  limits: {memory: 384Mi}
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
# Default: replicas prefer different nodes.
affinity: {}
topologySpreadConstraints: []
priorityClassName: ""
openshift:
  # Leave runAsUser and runAsGroup out, so that the platform assigns them.
  # auto: where the cluster serves security.openshift.io/v1. force: always. disabled: never.
  adaptSecurityContext: auto
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

serviceAccount:
  create: true
  name: ""
  annotations: {}
rbac:
  create: true
  # Let the view, edit and admin roles cover pools, bearers and lineups.
  aggregateRoles: true
  # The only Secrets that the operator may read. Default: any in its own namespace, by name.
  secretNames: []

# Let bearers have a Service and a ConfigMap. This takes rights on those kinds in every namespace.
userPlaneServices:
  enabled: true

# Add the finalizer as a bearer is created, which saves a write for each.
# Turn it on by an upgrade: with it, the API server refuses new bearers for some seconds after the CRDs are created.
# It is left out where the cluster does not serve MutatingAdmissionPolicy v1.
admissionPolicy:
  enabled: false

podDisruptionBudget:
  enabled: false
  maxUnavailable: 1

# With the lab, this also keeps all pods but the operator's from its Diameter port.
networkPolicy:
  enabled: false
  # Who may reach the metrics port. Default: anyone.
  from: []
  # Egress rules. If you give any, cover the API server, DNS and the BM-SC's peers. Default: no limit.
  egress: []

# These four need the Prometheus Operator. Use only one of the first two, or each pod is scraped twice.
podMonitor:
  enabled: false
  interval: 30s
  labels: {}
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
# Scrapes the `send` sidecars of all namespaces: pods with the label mbms-operator.dev/send=true, on the port mbms-send.
sidecarMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
  # Where you serve docs/monitoring.md. Each alert links to its own heading there.
  runbookUrl: docs/monitoring.md
# A ConfigMap for Grafana's dashboard sidecar.
grafanaDashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}

# A Bmsc. It outlives the release, because bearers depend on it.
bmsc:
  enabled: false
  name: default
  labels: {}
  spec: {}

# A lab BM-SC for a trial with no carrier, and a Bmsc that leads to it unless bmsc.enabled is set.
lab:
  enabled: false
  # Also a gateway, an MME and MCEs, so that `mbms-operator listen` hears the media. See docs/lab-core.md.
  core: false
  # As in docs/lab.md, such as {release: 14, tmgiLifetime: 60}.
  settings: {}
  resources:
    requests: {cpu: 50m, memory: 96Mi}
    limits: {memory: 256Mi}
