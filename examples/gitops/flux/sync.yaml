# The operator from its chart, then the bearers. Both come from a GitRepository named platform.
apiVersion: helm.toolkit.fluxcd.io/v2
kind: HelmRelease
metadata:
  name: mbms-operator
  namespace: flux-system
spec:
  interval: 30m
  releaseName: mbms-operator
  targetNamespace: mbms-system
  chart:
    spec:
      chart: ./charts/mbms-operator
      sourceRef: {kind: GitRepository, name: platform}
  install: {createNamespace: true, crds: CreateReplace}
  upgrade: {crds: CreateReplace}
  values:
    image: {repository: registry.example.org/mbms-operator}
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: bearers
  namespace: flux-system
spec:
  interval: 10m
  retryInterval: 30s
  sourceRef: {kind: GitRepository, name: platform}
  path: ./examples/gitops/kustomize
  targetNamespace: default
  prune: true
  # Ready only when the bearers are on air.
  wait: true
  timeout: 2m
