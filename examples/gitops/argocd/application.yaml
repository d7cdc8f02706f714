apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: bearers
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://git.example.org/platform.git
    targetRevision: main
    path: examples/gitops/kustomize
  destination: {name: in-cluster, namespace: default}
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [ServerSideApply=true]
