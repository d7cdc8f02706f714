# Generated from the models by `make generate`. Do not edit.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: bmscs.mbms-operator.dev
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Delete=false,Prune=false
spec:
  group: mbms-operator.dev
  scope: Cluster
  names:
    kind: Bmsc
    listKind: BmscList
    plural: bmscs
    singular: bmsc
    shortNames:
    - bm
    categories:
    - mbms
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Host
      type: string
      jsonPath: .status.host
    - name: Restart-Counter
      type: integer
      jsonPath: .status.restartCounter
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
    - name: Features
      type: string
      jsonPath: .status.features
      priority: 1
    schema:
      openAPIV3Schema:
        type: object
        description: One MB2-C interface to a carrier's BM-SC.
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
              origin:
                properties:
                  host:
                    description: Our Origin-Host, by which the BM-SC authorises us.
                    maxLength: 255
                    type: string
                    x-kubernetes-validations:
                    - message: must be a DNS name, such as gcsas.example.org
                      rule: self.matches('^([A-Za-z0-9_]([-A-Za-z0-9_.]*[A-Za-z0-9_])?)$')
                  realm:
                    description: Our Origin-Realm.
                    maxLength: 255
                    type: string
                    x-kubernetes-validations:
                    - message: must be a DNS name, such as gcsas.example.org
                      rule: self.matches('^([A-Za-z0-9_]([-A-Za-z0-9_.]*[A-Za-z0-9_])?)$')
                required:
                - host
                - realm
                type: object
                description: Our Diameter identity. Cannot be changed.
              destination:
                properties:
                  realm:
                    description: The BM-SC's realm.
                    maxLength: 255
                    type: string
                    x-kubernetes-validations:
                    - message: must be a DNS name, such as gcsas.example.org
                      rule: self.matches('^([A-Za-z0-9_]([-A-Za-z0-9_.]*[A-Za-z0-9_])?)$')
                  host:
                    maxLength: 255
                    type: string
                    x-kubernetes-validations:
                    - message: must be a DNS name, such as gcsas.example.org
                      rule: self.matches('^([A-Za-z0-9_]([-A-Za-z0-9_.]*[A-Za-z0-9_])?)$')
                    description: The BM-SC's Origin-Host. Without it, we keep to the first that serves us, until
                      a lasting path failure.
                required:
                - realm
                type: object
                description: The BM-SC's Diameter identity. Cannot be changed.
              peers:
                description: The BM-SC itself, or relays. All are kept connected, and the first healthy one gets
                  the requests.
                items:
                  properties:
                    address:
                      description: An IPv4 address, an IPv6 address or a DNS name, without a port.
                      maxLength: 253
                      type: string
                      x-kubernetes-validations:
                      - message: must be an IP address or a DNS name without a port, such as 192.0.2.1 or bmsc.example.net
                        rule: self.matches('^([-A-Za-z0-9_.]+|[0-9A-Fa-f]*:[0-9A-Fa-f]*:[0-9A-Fa-f:.]*)$')
                    port:
                      maximum: 65535
                      minimum: 1
                      type: integer
                      description: 'Default: 5868 for TLS, otherwise 3868.'
                    transport:
                      default: TLS
                      description: TLS runs over TCP, and never falls back to clear text.
                      enum:
                      - TLS
                      - TCP
                      - SCTP
                      type: string
                    host:
                      maxLength: 255
                      type: string
                      x-kubernetes-validations:
                      - message: must be a DNS name, such as gcsas.example.org
                        rule: self.matches('^([A-Za-z0-9_]([-A-Za-z0-9_.]*[A-Za-z0-9_])?)$')
                      description: The Origin-Host that this peer must present. A TLS peer's certificate must name
                        it in any case.
                    sourceAddress:
                      maxLength: 45
                      type: string
                      x-kubernetes-validations:
                      - message: must be an IPv4 or IPv6 address, such as 192.0.2.1
                        rule: isIP(self)
                      description: 'The address that we dial from, which the pod must have. Default: the kernel''s
                        choice, and over SCTP all.'
                    sourcePort:
                      maximum: 65535
                      minimum: 1
                      type: integer
                      description: 'The port that we dial from. Default: any.'
                    hostIpAddresses:
                      items:
                        maxLength: 45
                        type: string
                        x-kubernetes-validations:
                        - message: must be an IPv4 or IPv6 address, such as 192.0.2.1
                          rule: isIP(self)
                      maxItems: 8
                      minItems: 1
                      type: array
                      x-kubernetes-list-type: set
                      description: 'The Host-IP-Address AVPs of our CER, such as our address beyond a NAT. Default:
                        those that we dial from.'
                  required:
                  - address
                  type: object
                maxItems: 8
                minItems: 1
                type: array
              tls:
                properties:
                  secretName:
                    description: A Secret in the operator's namespace with tls.crt, tls.key and ca.crt.
                    maxLength: 253
                    type: string
                    x-kubernetes-validations:
                    - message: must be a name of lower-case letters, digits, hyphens and dots, such as fire-1
                      rule: self.matches('^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*)$')
                required:
                - secretName
                type: object
                description: Credentials for TLS peers.
              timers:
                properties:
                  request:
                    default: 5s
                    description: How long to wait for a connection, or for an answer before asking whether the peer
                      lives.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration from 1s to 720h, such as 30s or 2m
                      rule: self.matches('^([0-9]{1,6}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') && duration(self) >= duration('1s')
                        && duration(self) <= duration('720h')
                  heartbeat:
                    default: 30s
                    description: Silence before an MB2-C heartbeat is sent.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration from 1s to 720h, such as 30s or 2m
                      rule: self.matches('^([0-9]{1,6}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') && duration(self) >= duration('1s')
                        && duration(self) <= duration('720h')
                  watchdog:
                    default: 30s
                    description: Silence before a Diameter watchdog is sent.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration from 1s to 720h, such as 30s or 2m
                      rule: self.matches('^([0-9]{1,6}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') && duration(self) >= duration('1s')
                        && duration(self) <= duration('720h')
                  reconnect:
                    default: 1s
                    description: The first delay before connecting again. It doubles up to eight times this.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration from 1s to 720h, such as 30s or 2m
                      rule: self.matches('^([0-9]{1,6}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') && duration(self) >= duration('1s')
                        && duration(self) <= duration('720h')
                  pathFailure:
                    default: 2m
                    description: How long the BM-SC may be unreachable before bearers count as lost. Match the carrier's
                      own timer.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration from 1s to 720h, such as 30s or 2m
                      rule: self.matches('^([0-9]{1,6}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') && duration(self) >= duration('1s')
                        && duration(self) <= duration('720h')
                  quarantine:
                    default: 30s
                    description: The longest that a request may linger in the network and still arrive, and that
                      a late answer is awaited.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration from 1s to 720h, such as 30s or 2m
                      rule: self.matches('^([0-9]{1,6}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') && duration(self) >= duration('1s')
                        && duration(self) <= duration('720h')
                type: object
                default: {}
                description: Go durations, of 1s or more.
              audit:
                properties:
                  flows:
                    default: true
                    description: After a gap, check each flow with an UPDATE that changes nothing. It may reach
                      the radio network.
                    type: boolean
                  flowsPerSecond:
                    default: 200
                    description: The pace of those UPDATEs.
                    maximum: 10000
                    minimum: 1
                    type: integer
                  oldestTmgi:
                    type: boolean
                    description: Unless false, renew the oldest TMGI every timers.heartbeat, to notice when another
                      client has released all.
                  period:
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration from 1s to 720h, such as 30s or 2m
                      rule: self.matches('^([0-9]{1,6}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') && duration(self) >= duration('1s')
                        && duration(self) <= duration('720h')
                    description: Also audit this often without a gap, to catch notifications that were lost on a
                      live link.
                type: object
                default: {}
                description: How we find out what happened while notifications could not reach us.
              limits:
                properties:
                  bearersPerRequest:
                    default: 100
                    description: The most bearer requests in one GAR. A slow BM-SC gets fewer.
                    maximum: 1000
                    minimum: 1
                    type: integer
                  tmgisPerRequest:
                    default: 1000
                    description: The most TMGIs allocated, renewed or released in one GAR.
                    maximum: 1000
                    minimum: 1
                    type: integer
                  requestsInFlight:
                    default: 16
                    description: The most GARs that await an answer, not counting a heartbeat or a renewal that
                      cannot wait.
                    maximum: 1000
                    minimum: 1
                    type: integer
                  requestsPerSecond:
                    maximum: 100000
                    minimum: 1
                    type: integer
                    description: 'The most GARs in a second. Default: no limit.'
                type: object
                default: {}
                description: Bounds on the traffic toward the BM-SC.
              drmp:
                properties:
                  enabled:
                    default: true
                    description: Send DRMP in requests.
                    type: boolean
                  priorities:
                    items:
                      properties:
                        arp:
                          description: A bearer's ARP priority.
                          maximum: 15
                          minimum: 1
                          type: integer
                        drmp:
                          description: The priority of its requests. 0 is the highest.
                          maximum: 15
                          minimum: 0
                          type: integer
                      required:
                      - arp
                      - drmp
                      type: object
                    maxItems: 15
                    type: array
                    x-kubernetes-list-map-keys:
                    - arp
                    x-kubernetes-list-type: map
                    description: An ARP priority that is not listed maps to itself minus one. Renewals and heartbeats
                      count as ARP 1.
                  dscp:
                    items:
                      properties:
                        drmp:
                          description: A message priority.
                          maximum: 15
                          minimum: 0
                          type: integer
                        dscp:
                          description: The DSCP of its packets.
                          maximum: 63
                          minimum: 0
                          type: integer
                      required:
                      - drmp
                      - dscp
                      type: object
                    maxItems: 16
                    type: array
                    x-kubernetes-list-map-keys:
                    - drmp
                    x-kubernetes-list-type: map
                    description: A priority that is not listed is not marked.
                type: object
                default: {}
                description: Message priority (TS 29.468 Annex B).
              userPlane:
                properties:
                  securityProtocol:
                    default: DTLS
                    description: What protects MB2-U when the BM-SC decides on security. IPsec is the node's job.
                    enum:
                    - DTLS
                    - IPsec
                    type: string
                  localAddresses:
                    items:
                      maxLength: 49
                      type: string
                      x-kubernetes-validations:
                      - message: must be an IP address or a range, such as 192.0.2.0/24
                        rule: isIP(self) || isCIDR(self)
                    maxItems: 256
                    type: array
                    description: Addresses and ranges of local MBMS entities. A Service leads to a bearer's userPlane.local
                      only within them.
                type: object
                default: {}
                description: MB2-U settings that are agreed with the carrier, not signalled.
              allowedNamespaces:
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
                          description: How the label relates to the values.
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
                          description: For In and NotIn.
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
                description: 'The namespaces that may use this BM-SC. Default: all.'
              namespaceLimits:
                items:
                  properties:
                    namespaces:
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
                                description: How the label relates to the values.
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
                                description: For In and NotIn.
                            required:
                            - key
                            - operator
                            type: object
                            x-kubernetes-validations:
                            - message: In and NotIn need values, and the other operators take none
                              rule: (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values)
                                > 0)
                          maxItems: 32
                          type: array
                          description: Requirements that must all hold.
                      type: object
                      description: 'The namespaces that this applies to, each by itself. Default: all.'
                    maxTmgis:
                      maximum: 1000000
                      minimum: 0
                      type: integer
                      description: The most TMGIs that a namespace holds, in pools and for single bearers.
                    highestPriority:
                      maximum: 15
                      minimum: 1
                      type: integer
                      description: The highest ARP priority, which is the lowest number, that its bearers may have.
                    serviceAreas:
                      items:
                        maximum: 65535
                        minimum: 0
                        type: integer
                      maxItems: 4096
                      minItems: 1
                      type: array
                      x-kubernetes-list-type: set
                      description: The service areas that its bearers may use. Cells are then refused, as they could
                        lie anywhere.
                    maxBearers:
                      maximum: 1000000
                      minimum: 0
                      type: integer
                      description: The most bearers of a namespace that are served, on air or not.
                    mayPreempt:
                      type: boolean
                      description: False refuses bearers that may pre-empt others.
                    preemptible:
                      type: boolean
                      description: True refuses bearers that cannot be pre-empted, which includes those of ARP priority
                        15.
                    qcis:
                      items:
                        maximum: 254
                        minimum: 1
                        type: integer
                      maxItems: 254
                      minItems: 1
                      type: array
                      x-kubernetes-list-type: set
                      description: The QoS classes that its bearers may have.
                    maxBitrate:
                      maxLength: 40
                      x-kubernetes-int-or-string: true
                      description: The most that one bearer may have, as guaranteedBitrate and as maxBitrate.
                    totalBitrate:
                      maxLength: 40
                      x-kubernetes-int-or-string: true
                      description: The most that the guaranteedBitrate of its bearers on air may add up to, across
                        all areas.
                  type: object
                  x-kubernetes-validations:
                  - fieldPath: .maxBitrate
                    message: must be from 1 to 4294967295 bit/s, such as 64k or 2M (a lower-case m means a thousandth)
                    rule: '!has(self.maxBitrate) || string({''value'': self.maxBitrate}.value).matches(''^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([numkMGTPE]|[KMGTPE]i|[eE][-+]?0*[0-9]{1,2})?$'')
                      && !quantity(string({''value'': self.maxBitrate}.value)).isLessThan(quantity(''1'')) && !quantity(string({''value'':
                      self.maxBitrate}.value)).isGreaterThan(quantity(''4294967295''))'
                  - fieldPath: .totalBitrate
                    message: must be from 1 to 4294967295 bit/s, such as 64k or 2M (a lower-case m means a thousandth)
                    rule: '!has(self.totalBitrate) || string({''value'': self.totalBitrate}.value).matches(''^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([numkMGTPE]|[KMGTPE]i|[eE][-+]?0*[0-9]{1,2})?$'')
                      && !quantity(string({''value'': self.totalBitrate}.value)).isLessThan(quantity(''1'')) &&
                      !quantity(string({''value'': self.totalBitrate}.value)).isGreaterThan(quantity(''4294967295''))'
                maxItems: 64
                type: array
                description: What namespaces may ask for. The first entry that matches a namespace applies.
            required:
            - origin
            - destination
            - peers
            type: object
            x-kubernetes-validations:
            - fieldPath: .origin
              message: 'origin cannot be changed: create a new object instead'
              rule: has(self.origin) == has(oldSelf.origin) && (!has(self.origin) || self.origin == oldSelf.origin)
            - fieldPath: .destination
              message: 'destination cannot be changed: create a new object instead'
              rule: has(self.destination) == has(oldSelf.destination) && (!has(self.destination) || self.destination
                == oldSelf.destination)
            - fieldPath: .tls
              message: 'a peer uses TLS, the default transport: set tls.secretName, or give the peer transport TCP'
              rule: has(self.tls) || self.peers.all(peer, peer.transport != 'TLS')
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
              host:
                type: string
                description: The BM-SC's Origin-Host.
              restartCounter:
                type: integer
                description: The BM-SC's Restart-Counter.
              restarts:
                type: integer
                description: How many restarts of the BM-SC were seen.
              lastRestartTime:
                type: string
                description: When the last one was seen.
              features:
                type: array
                description: The features that both sides support.
                items:
                  type: string
              loadPercent:
                type: integer
                description: The load that the BM-SC reports, roughly.
              peers:
                type: array
                description: Each peer's connection.
                items:
                  type: object
                  properties:
                    address:
                      type: string
                      description: Where the peer is dialled.
                    connected:
                      type: boolean
                      description: Whether its Diameter connection is open.
                    host:
                      type: string
                      description: Its Origin-Host.
                    message:
                      type: string
                      description: Why it is not connected, or why it gets no requests.
                    loadPercent:
                      type: integer
                      description: The load that it reports, roughly.
              lastHandledReset:
                type: string
                description: The last value of the mbms-operator.dev/reset annotation that was acted on.
              state:
                type: object
                description: The operator's own records. Do not edit them.
                properties:
                  uid:
                    type: string
                    description: The object that this state belongs to. State that was copied from another is discarded.
                  epoch:
                    type: integer
                    description: Grants below this number were lost to a restart.
                  ownRestartCounter:
                    type: integer
                    description: Our Restart-Counter and Origin-State-Id, the same for every pod.
                  writer:
                    type: string
                    description: The runner that owns this state, and the records that no CRD may prune. Another
                      runner steps down.
                  clean:
                    type: boolean
                    description: Whether the TMGIs of any earlier owner of our identity have been released.
                  originStateId:
                    type: integer
                    description: The BM-SC's Origin-State-Id, where it has no Heartbeat feature.
                  tmgiLifetime:
                    type: integer
                    description: The longest TMGI lifetime that the BM-SC has granted, in seconds.
                  pathLost:
                    type: boolean
                    description: Whether the path has been down for longer than timers.pathFailure.
                  formerHost:
                    type: string
                    description: A BM-SC that we have left for another, and that may still hold TMGIs of ours.
                  unpooled:
                    type: string
                    description: The TMGIs and flows of pools that were removed by force, one TMGI to a line.
                  journal:
                    type: string
                    description: Requests whose outcome is not yet stored, one to a line.
                  serial:
                    type: integer
                    description: A number that rises with each write of the journal. A lower one shows that this
                      state was restored.
                  wasReset:
                    type: boolean
                    description: Whether the epoch began with a reset, and not with a restart.
                x-kubernetes-map-type: atomic
            description: What is so.
            default:
              observedGeneration: -1
