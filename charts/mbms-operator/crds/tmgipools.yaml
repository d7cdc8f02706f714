# Generated from the models by `make generate`. Do not edit.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: tmgipools.mbms-operator.dev
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Delete=false,Prune=false
spec:
  group: mbms-operator.dev
  scope: Namespaced
  names:
    kind: TmgiPool
    listKind: TmgiPoolList
    plural: tmgipools
    singular: tmgipool
    shortNames:
    - tmgis
    - tp
    categories:
    - mbms
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
      scale:
        specReplicasPath: .spec.size
        statusReplicasPath: .status.allocated
    additionalPrinterColumns:
    - name: Size
      type: integer
      jsonPath: .spec.size
    - name: Allocated
      type: integer
      jsonPath: .status.allocated
    - name: In-Use
      type: integer
      jsonPath: .status.inUse
    - name: Available
      type: integer
      jsonPath: .status.available
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].reason
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].message
      priority: 1
    - name: Bmsc
      type: string
      jsonPath: .spec.bmscRef.name
      priority: 1
    schema:
      openAPIV3Schema:
        type: object
        description: A set of TMGIs, the identifiers by which handsets find a broadcast. The operator reserves them
          ahead of need and keeps them renewed.
        required:
        - spec
        properties:
          apiVersion:
            type: string
            description: The group and version of this object.
          kind:
            type: string
            description: The kind of this object.
          metadata:
            type: object
          spec:
            properties:
              size:
                description: How many TMGIs to hold. Lowering it releases only TMGIs that no bearer uses.
                maximum: 2000
                minimum: 0
                type: integer
              bmscRef:
                properties:
                  name:
                    description: The name of the object that is referred to.
                    maxLength: 253
                    type: string
                    x-kubernetes-validations:
                    - message: must be a name of lower-case letters, digits, hyphens and dots, such as fire-1
                      rule: self.matches('^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*)$')
                required:
                - name
                type: object
                default:
                  name: default
                description: The Bmsc that grants the TMGIs. Cannot be changed.
            required:
            - size
            type: object
            x-kubernetes-validations:
            - fieldPath: .bmscRef
              message: 'bmscRef cannot be changed: create a new object instead'
              rule: has(self.bmscRef) == has(oldSelf.bmscRef) && (!has(self.bmscRef) || self.bmscRef == oldSelf.bmscRef)
            description: The desired state.
          status:
            type: object
            properties:
              observedGeneration:
                type: integer
                description: The generation of the spec that this status describes. It is -1 until the operator
                  has seen the object.
                default: -1
              conditions:
                type: array
                description: Ready is always present. Reconciling, Stalled and others are present while they apply.
                  Ready describes the state at the BM-SC, the carrier's broadcast server, and not what the radio
                  network transmits.
                items:
                  type: object
                  properties:
                    type:
                      type: string
                      description: What the condition is about, such as Ready.
                    status:
                      type: string
                      description: Whether the condition holds.
                    reason:
                      type: string
                      description: The cause, as one word.
                    message:
                      type: string
                      description: The cause, and what to do about it.
                    observedGeneration:
                      type: integer
                      description: The generation of the spec that this condition describes.
                    lastTransitionTime:
                      type: string
                      description: When the condition's status last changed.
              allocated:
                type: integer
                description: How many TMGIs the pool holds.
              inUse:
                type: integer
                description: How many of the pool's TMGIs bearers have taken.
              available:
                type: integer
                description: How many of the pool's TMGIs are free.
              tmgis:
                type: array
                description: Every TMGI that the pool holds.
                items:
                  type: object
                  properties:
                    tmgi:
                      type: string
                      description: The TMGI, as twelve hex digits in wire order.
                    grant:
                      type: integer
                      description: The operator's sequence number for this grant of the TMGI.
                    group:
                      type: string
                      description: The tmgiGroup whose bearers share this TMGI.
                    flows:
                      type: array
                      description: The flows that are on air on this TMGI, one for each bearer.
                      items:
                        type: object
                        properties:
                          id:
                            type: integer
                            description: The identifier that the BM-SC gave the flow.
                          bearer:
                            type: string
                            description: The name of the MbmsBearer that the flow was started for.
              state:
                type: object
                description: The operator's own records. Do not edit them.
                properties:
                  kept:
                    type: object
                    description: What the pool held when its Bmsc became a standby.
                    properties:
                      ownRestartCounter:
                        type: integer
                        description: The operator's Restart-Counter at that time. The kept status is void under
                          any other.
                      status:
                        type: string
                        description: The status, as JSON.
                x-kubernetes-map-type: atomic
            description: The state that the operator last observed.
            default:
              observedGeneration: -1
