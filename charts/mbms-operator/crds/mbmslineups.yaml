# Generated from the models by `make generate`. Do not edit.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: mbmslineups.mbms-operator.dev
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Delete=false,Prune=false
spec:
  group: mbms-operator.dev
  scope: Namespaced
  names:
    kind: MbmsLineup
    listKind: MbmsLineupList
    plural: mbmslineups
    singular: mbmslineup
    shortNames:
    - lineup
    - lineups
    categories:
    - mbms
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Selected
      type: integer
      jsonPath: .status.selected
    - name: On-Air
      type: integer
      jsonPath: .status.onAir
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
        description: A list of an application's bearers that are on air, in one object. The operator writes it ahead
          of the bearers' own status.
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
              selector:
                properties:
                  matchLabels:
                    additionalProperties:
                      type: string
                    type: object
                    description: Labels that must all be present with these values.
                  matchExpressions:
                    items:
                      properties:
                        key:
                          description: The label's key.
                          maxLength: 317
                          minLength: 1
                          type: string
                        operator:
                          description: How the label must relate to the values.
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                          type: string
                        values:
                          items:
                            type: string
                          maxItems: 256
                          type: array
                          description: The values to compare the label with. In and NotIn need them, and the other
                            operators take none.
                      required:
                      - key
                      - operator
                      type: object
                      x-kubernetes-validations:
                      - message: In and NotIn need values, and the other operators take none
                        rule: (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)
                    maxItems: 32
                    type: array
                    description: Requirements that must all hold.
                type: object
                description: 'Selects, by their labels, the bearers of this namespace to list. Default: all of them
                  on this Bmsc.'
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
                description: The Bmsc whose bearers the lineup lists. Cannot be changed.
            type: object
            x-kubernetes-validations:
            - fieldPath: .bmscRef
              message: 'bmscRef cannot be changed: create a new object instead'
              rule: has(self.bmscRef) == has(oldSelf.bmscRef) && (!has(self.bmscRef) || self.bmscRef == oldSelf.bmscRef)
            description: The desired state.
            default: {}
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
              selected:
                type: integer
                description: How many bearers the selector matches.
              onAir:
                type: integer
                description: How many of the selected bearers the BM-SC holds a flow for.
              streamPorts:
                type: string
                description: The ports of the streams of all selected bearers, whether they are on air or not.
              bearers:
                description: 'The selected bearers that are on air, sorted by name. Each entry of the list can have
                  these fields: name, tmgi, previousTmgi, flowId, address, otherAddress, port, security, serverName,
                  association, qci, maxBitrate, serviceAreas, serviceAreasHex, cells, radioFrequencies, streams,
                  startTime.'
                x-kubernetes-preserve-unknown-fields: true
            description: The state that the operator last observed.
            default:
              observedGeneration: -1
