# The site west reaches the BM-SC through a relay of its own.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../base]
patches:
  - target: {kind: Bmsc, name: default}
    patch: |-
      - op: replace
        path: /spec/peers
        value:
          - {address: relay-west.epc.example.net, port: 3868, transport: TCP}
