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
        description: TMGIs that are reserved ahead of need and kept renewed.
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
                description: How many TMGIs to hold. Shrinking releases free ones only.
                maximum: 2000
                minimum: 0
                type: integer
              bmscRef:
                properties:
                  name:
                    description: The object's name.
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
                description: The Bmsc that grants them. Cannot be changed.
            required:
            - size
            type: object
            x-kubernetes-validations:
            - fieldPath: .bmscRef
              message: 'bmscRef cannot be changed: create a new object instead'
              rule: has(self.bmscRef) == has(oldSelf.bmscRef) && (!has(self.bmscRef) || self.bmscRef == oldSelf.bmscRef)
            description: What is wanted.
          status:
            type: object
            properties:
              observedGeneration:
                type: integer
                description: The generation of the spec that this status describes. -1 until the operator has seen
                  the object.
                default: -1
              conditions:
                type: array
                description: Ready always; Reconciling, Stalled and others while they apply. Ready speaks of the
                  BM-SC, not of the radio.
                items:
                  type: object
                  properties:
                    type:
                      type: string
                      description: What the condition is about.
                    status:
                      type: string
                      description: Whether it holds.
                    reason:
                      type: string
                      description: The cause, as one word.
                    message:
                      type: string
                      description: The cause, and what to do about it.
                    observedGeneration:
                      type: integer
                      description: The generation of the spec that this describes.
                    lastTransitionTime:
                      type: string
                      description: When the status last changed.
              allocated:
                type: integer
                description: TMGIs held.
              inUse:
                type: integer
                description: TMGIs that bearers have taken.
              available:
                type: integer
                description: TMGIs that are free.
              tmgis:
                type: array
                description: Every TMGI held.
                items:
                  type: object
                  properties:
                    tmgi:
                      type: string
                      description: Twelve hex digits in wire order.
                    grant:
                      type: integer
                      description: The operator's number for this grant of the TMGI.
                    group:
                      type: string
                      description: The tmgiGroup that shares it.
                    flows:
                      type: array
                      description: Its flows on air.
                      items:
                        type: object
                        properties:
                          id:
                            type: integer
                            description: The flow identifier.
                          bearer:
                            type: string
                            description: The bearer that it was started for.
            description: What is so.
            default:
              observedGeneration: -1
