# The operator and a Bmsc from the chart, then the bearers. Both come from a GitRepository named platform:
#   flux create source git platform --url=https://git.example.org/platform.git --branch=main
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
  install: {createNamespace: true}
  values:
    # Where you pushed the image, unless the nodes have it already.
    image: {repository: mbms-operator}
    # This brings the Bmsc named default, which leads to a lab. For a carrier, set bmsc.enabled and bmsc.spec instead.
    lab: {enabled: true}
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: bearers
  namespace: flux-system
spec:
  interval: 10m
  # A Kustomization cannot depend on a HelmRelease, so it tries again until the CRDs are there.
  retryInterval: 30s
  sourceRef: {kind: GitRepository, name: platform}
  path: ./examples/gitops/kustomize
  targetNamespace: default
  prune: true
  # Ready only when the bearers are on air.
  wait: true
  timeout: 2m
