# Both sites get these objects. An overlay changes only how its site reaches the BM-SC.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [bmsc.yaml, talk-groups.yaml]
