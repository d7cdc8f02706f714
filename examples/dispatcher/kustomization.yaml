# A small push-to-talk server: kubectl apply -k examples/dispatcher
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [dispatcher.yaml]
configMapGenerator:
  - name: dispatcher-code
    files: [dispatcher.py]
