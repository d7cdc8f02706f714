apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namePrefix: city-
resources: [police.yaml]
configurations: [references.yaml]
