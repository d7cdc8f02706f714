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
    - name: Role
      type: string
      jsonPath: .status.role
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
        description: The connection to a carrier's BM-SC, the server that provides LTE broadcast, over one MB2-C
          interface.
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
                    description: The operator's Diameter host name (Origin-Host), by which the BM-SC authorises
                      it.
                    maxLength: 255
                    type: string
                    x-kubernetes-validations:
                    - message: must be a DNS name, such as gcsas.example.org
                      rule: self.matches('^([A-Za-z0-9_]([-A-Za-z0-9_.]*[A-Za-z0-9_])?)$')
                  realm:
                    description: The operator's Diameter domain (Origin-Realm).
                    maxLength: 255
                    type: string
                    x-kubernetes-validations:
                    - message: must be a DNS name, such as gcsas.example.org
                      rule: self.matches('^([A-Za-z0-9_]([-A-Za-z0-9_.]*[A-Za-z0-9_])?)$')
                required:
                - host
                - realm
                type: object
                description: 'The name by which the BM-SC knows the operator: its Diameter identity. Cannot be changed.'
              destination:
                properties:
                  realm:
                    description: The BM-SC's Diameter domain (its realm).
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
                    description: The BM-SC's Diameter host name (its Origin-Host). Without it, the operator keeps
                      to the first BM-SC of the realm that serves it, until that BM-SC has been unreachable for
                      timers.pathFailure.
                required:
                - realm
                type: object
                description: The BM-SC's Diameter identity. Cannot be changed.
              peers:
                description: 'The servers to connect to: the BM-SC itself, or Diameter relays in front of it. All
                  are kept connected, and the first healthy one gets the requests.'
                items:
                  properties:
                    address:
                      description: The peer's IPv4 address, IPv6 address or DNS name, without a port.
                      maxLength: 253
                      type: string
                      x-kubernetes-validations:
                      - message: must be an IP address or a DNS name without a port, such as 192.0.2.1 or bmsc.example.net
                        rule: self.matches('^([-A-Za-z0-9_.]+|[0-9A-Fa-f]*:[0-9A-Fa-f]*:[0-9A-Fa-f:.]*)$')
                    port:
                      maximum: 65535
                      minimum: 1
                      type: integer
                      description: 'The peer''s port. Default: 5868 for TLS, otherwise 3868.'
                    transport:
                      default: TLS
                      description: How to connect to the peer. TLS runs over TCP, and never falls back to clear
                        text.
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
                      description: The Diameter host name (Origin-Host) that this peer must present. Whether or
                        not this is set, a TLS peer's certificate must name the host that the peer presents.
                    sourceAddress:
                      maxLength: 45
                      type: string
                      x-kubernetes-validations:
                      - message: must be an IPv4 or IPv6 address, such as 192.0.2.1
                        rule: isIP(self)
                      description: 'The local address to connect from, which the pod must have. Default: the kernel
                        chooses, and SCTP uses all addresses.'
                    sourcePort:
                      maximum: 65535
                      minimum: 1
                      type: integer
                      description: 'The local port to connect from. Default: any free port.'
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
                      description: 'The addresses that the operator gives as its own when it connects (Host-IP-Address
                        in the CER), such as its address beyond a NAT. Default: the addresses that it connects from.'
                  required:
                  - address
                  type: object
                maxItems: 8
                minItems: 1
                type: array
              tls:
                properties:
                  secretName:
                    description: The name of a Secret in the operator's namespace, with the keys tls.crt, tls.key
                      and ca.crt.
                    maxLength: 253
                    type: string
                    x-kubernetes-validations:
                    - message: must be a name of lower-case letters, digits, hyphens and dots, such as fire-1
                      rule: self.matches('^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*)$')
                required:
                - secretName
                type: object
                description: The credentials for peers that use TLS.
              timers:
                properties:
                  request:
                    default: 5s
                    description: How long to wait for a connection to open. It is also how long to wait for an answer
                      before checking that the peer is alive.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration from 1s to 720h, such as 30s or 2m
                      rule: self.matches('^([0-9]{1,6}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') && duration(self) >= duration('1s')
                        && duration(self) <= duration('720h')
                  heartbeat:
                    default: 30s
                    description: How long the BM-SC may be silent before the operator sends it an MB2-C heartbeat.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration from 1s to 720h, such as 30s or 2m
                      rule: self.matches('^([0-9]{1,6}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') && duration(self) >= duration('1s')
                        && duration(self) <= duration('720h')
                  watchdog:
                    default: 30s
                    description: How long a connection may be silent before the operator sends the peer a Diameter
                      watchdog request.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration from 1s to 720h, such as 30s or 2m
                      rule: self.matches('^([0-9]{1,6}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') && duration(self) >= duration('1s')
                        && duration(self) <= duration('720h')
                  reconnect:
                    default: 1s
                    description: The first delay before connecting again. The delay doubles with each failure, up
                      to eight times this value.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration from 1s to 720h, such as 30s or 2m
                      rule: self.matches('^([0-9]{1,6}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') && duration(self) >= duration('1s')
                        && duration(self) <= duration('720h')
                  pathFailure:
                    default: 2m
                    description: How long the BM-SC may be unreachable before its bearers count as lost. Set it
                      to match the carrier's own timer.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration from 1s to 720h, such as 30s or 2m
                      rule: self.matches('^([0-9]{1,6}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') && duration(self) >= duration('1s')
                        && duration(self) <= duration('720h')
                  quarantine:
                    default: 30s
                    description: The longest time that a request may linger in the network and still reach the BM-SC.
                      It is also how long the operator waits for a late answer.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration from 1s to 720h, such as 30s or 2m
                      rule: self.matches('^([0-9]{1,6}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') && duration(self) >= duration('1s')
                        && duration(self) <= duration('720h')
                type: object
                default: {}
                description: Time-outs and intervals. Each is a Go duration of 1s or more, such as 30s or 2m.
              audit:
                properties:
                  flows:
                    default: true
                    description: Whether to check each bearer after a time in which notifications could have been
                      missed. The check is an UPDATE request that changes nothing, and it may reach the radio network.
                    type: boolean
                  flowsPerSecond:
                    default: 200
                    description: The most such checks that are sent in a second.
                    maximum: 10000
                    minimum: 1
                    type: integer
                  oldestTmgi:
                    type: boolean
                    description: Unless this is false, the operator renews its oldest TMGI every timers.heartbeat.
                      That shows when another client with the same identity has released all the TMGIs.
                  period:
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration from 1s to 720h, such as 30s or 2m
                      rule: self.matches('^([0-9]{1,6}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') && duration(self) >= duration('1s')
                        && duration(self) <= duration('720h')
                    description: 'Also audit at this interval while the link is up, to catch notifications that
                      were lost on a live link. Default: never.'
                type: object
                default: {}
                description: How the operator finds out what happened while the BM-SC's notifications could not
                  reach it.
              limits:
                properties:
                  bearersPerRequest:
                    default: 100
                    description: The most bearers that one request message (GAR) starts, changes or stops. A slow
                      BM-SC gets fewer.
                    maximum: 1000
                    minimum: 1
                    type: integer
                  tmgisPerRequest:
                    default: 1000
                    description: The most TMGIs that one request message allocates, renews or releases.
                    maximum: 1000
                    minimum: 1
                    type: integer
                  requestsInFlight:
                    default: 16
                    description: The most request messages that may await an answer at once. A heartbeat, or a renewal
                      that cannot wait, does not count.
                    maximum: 1000
                    minimum: 1
                    type: integer
                  requestsPerSecond:
                    maximum: 100000
                    minimum: 1
                    type: integer
                    description: 'The most request messages that are sent in a second. Default: no limit.'
                type: object
                default: {}
                description: Limits on the requests that the operator sends to the BM-SC.
              drmp:
                properties:
                  enabled:
                    default: true
                    description: Whether requests carry a message priority (the DRMP AVP).
                    type: boolean
                  priorities:
                    items:
                      properties:
                        arp:
                          description: A bearer's priority, as in its qos.arp.priority.
                          maximum: 15
                          minimum: 1
                          type: integer
                        drmp:
                          description: The message priority of the requests for such a bearer. 0 is the highest.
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
                    description: The message priority for each bearer priority (ARP). An ARP priority that is not
                      listed maps to itself minus one. Renewals and heartbeats count as ARP 1.
                  dscp:
                    items:
                      properties:
                        drmp:
                          description: A message priority (DRMP).
                          maximum: 15
                          minimum: 0
                          type: integer
                        dscp:
                          description: The DSCP that marks the IP packets of messages with that priority.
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
                    description: The DSCP for each message priority. The packets of a priority that is not listed
                      are not marked.
                type: object
                default: {}
                description: Diameter message priority (DRMP), which marks the requests of urgent bearers as urgent
                  (TS 29.468 Annex B).
              userPlane:
                properties:
                  securityProtocol:
                    default: DTLS
                    description: The protocol that protects the media (MB2-U) when the BM-SC decides on security.
                      IPsec must be set up on the node, because the operator does not do that.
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
                    description: The IP addresses and ranges of local MBMS entities. A bearer's Service leads to
                      the address in its userPlane.local only if that address is within them.
                type: object
                default: {}
                description: Settings for the media path (MB2-U). They must be agreed with the carrier, because
                  the protocol does not signal them.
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
                                description: The values to compare the label with. In and NotIn need them, and the
                                  other operators take none.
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
                      description: 'The namespaces that these limits apply to. Each namespace is counted by itself.
                        Default: all.'
                    maxTmgis:
                      maximum: 1000000
                      minimum: 0
                      type: integer
                      description: The most TMGIs that a namespace may hold, in pools and for single bearers together.
                    highestPriority:
                      maximum: 15
                      minimum: 1
                      type: integer
                      description: The highest ARP priority, which is the lowest number, that a namespace's bearers
                        may have.
                    serviceAreas:
                      items:
                        maximum: 65535
                        minimum: 0
                        type: integer
                      maxItems: 4096
                      minItems: 1
                      type: array
                      x-kubernetes-list-type: set
                      description: The service areas that a namespace's bearers may use. If this is set, bearers
                        that list cells are refused, because a cell could lie in any area.
                    maxBearers:
                      maximum: 1000000
                      minimum: 0
                      type: integer
                      description: The most bearers of a namespace that the operator serves, whether they are on
                        air or not.
                    mayPreempt:
                      type: boolean
                      description: False refuses bearers that may take radio capacity from others (qos.arp.mayPreempt).
                    preemptible:
                      type: boolean
                      description: True refuses bearers whose radio capacity cannot be taken by others (qos.arp.preemptible),
                        which includes those of ARP priority 15.
                    qcis:
                      items:
                        maximum: 254
                        minimum: 1
                        type: integer
                      maxItems: 254
                      minItems: 1
                      type: array
                      x-kubernetes-list-type: set
                      description: The QoS classes (qos.qci) that a namespace's bearers may have.
                    maxBitrate:
                      maxLength: 40
                      x-kubernetes-int-or-string: true
                      description: The highest guaranteedBitrate and maxBitrate that one bearer may have.
                    totalBitrate:
                      maxLength: 40
                      x-kubernetes-int-or-string: true
                      description: The highest sum of guaranteedBitrate over a namespace's bearers that are on air,
                        across all areas.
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
                description: Limits on what namespaces may ask for. The first entry that matches a namespace applies.
              promotion:
                enum:
                - Automatic
                - Manual
                type: string
                description: 'With Manual, a new Bmsc is a standby, which never connects to the BM-SC until a person
                  promotes it. Use Manual if a second cluster has the same manifests. A change of this field changes
                  no role. Default: Automatic.'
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
              role:
                type: string
                description: Active connects to the BM-SC and serves the bearers. Standby does neither.
              host:
                type: string
                description: The BM-SC's Diameter host name (Origin-Host).
              restartCounter:
                type: integer
                description: The BM-SC's Restart-Counter, which it raises when it restarts.
              restarts:
                type: integer
                description: How many restarts of the BM-SC the operator has seen.
              lastRestartTime:
                type: string
                description: When the operator saw the last restart of the BM-SC.
              features:
                type: array
                description: The optional MB2-C features that both the operator and the BM-SC support.
                items:
                  type: string
              loadPercent:
                type: integer
                description: The approximate load that the BM-SC reports, in percent.
              peers:
                type: array
                description: The state of the connection to each peer.
                items:
                  type: object
                  properties:
                    address:
                      type: string
                      description: The address at which the operator connects to the peer.
                    connected:
                      type: boolean
                      description: Whether the Diameter connection to the peer is open.
                    host:
                      type: string
                      description: The peer's Diameter host name (Origin-Host).
                    message:
                      type: string
                      description: Why the peer is not connected, or why it gets no requests.
                    loadPercent:
                      type: integer
                      description: The approximate load that the peer reports, in percent.
                    certificate:
                      type: object
                      description: The TLS certificate that the peer last showed, or an issuer of it that expires
                        sooner.
                      properties:
                        notBefore:
                          type: string
                          description: When the certificate becomes valid.
                        notAfter:
                          type: string
                          description: When the certificate expires.
              certificates:
                type: object
                description: The dates of the certificates in the TLS Secret.
                properties:
                  client:
                    type: object
                    description: The operator's certificate in tls.crt, or an issuer in that file that expires sooner.
                    properties:
                      notBefore:
                        type: string
                        description: When the certificate becomes valid.
                      notAfter:
                        type: string
                        description: When the certificate expires.
                  ca:
                    type: object
                    description: The certificate in ca.crt that expires first.
                    properties:
                      notBefore:
                        type: string
                        description: When the certificate becomes valid.
                      notAfter:
                        type: string
                        description: When the certificate expires.
                x-kubernetes-map-type: atomic
              lastHandledReset:
                type: string
                description: The last value of the mbms-operator.dev/reset annotation that the operator acted on.
              state:
                type: object
                description: The operator's own records. Do not edit them.
                properties:
                  uid:
                    type: string
                    description: The UID of the object that this state belongs to. State that was copied from another
                      object is discarded.
                  epoch:
                    type: integer
                    description: The operator numbers each grant of a TMGI. Grants below this number were lost to
                      a restart.
                  ownRestartCounter:
                    type: integer
                    description: The operator's Restart-Counter and Origin-State-Id. It is the same for every pod,
                      because a higher value makes the BM-SC drop all bearers.
                  writer:
                    type: string
                    description: The runner that owns this state. Any other runner steps down. The field also holds
                      records that an outdated CRD must not prune.
                  clean:
                    type: boolean
                    description: Whether the TMGIs of any earlier user of the operator's Diameter identity have
                      been released.
                  originStateId:
                    type: integer
                    description: The BM-SC's Origin-State-Id, which shows its restarts if it lacks the Heartbeat
                      feature.
                  tmgiLifetime:
                    type: integer
                    description: The longest TMGI lifetime that the BM-SC has granted, in seconds.
                  pathLost:
                    type: boolean
                    description: Whether the BM-SC has been unreachable for longer than timers.pathFailure.
                  formerHost:
                    type: string
                    description: A BM-SC that the operator has left for another, and that may still hold some of
                      its TMGIs.
                  unpooled:
                    type: string
                    description: The TMGIs and flows of pools that were removed by force, and of objects that were
                      deleted from a standby.
                  journal:
                    type: string
                    description: The requests whose outcome is not yet stored, one to a line.
                  serial:
                    type: integer
                    description: A number that rises with each write of the journal. If it falls, this state was
                      restored from a backup.
                  wasReset:
                    type: boolean
                    description: Whether the epoch began with a reset, and not with a restart of the BM-SC.
                  standby:
                    type: object
                    description: Why and since when the Bmsc is a standby.
                    properties:
                      cause:
                        type: string
                        description: Created, Demoted, OutOfTouch or Moved.
                      since:
                        type: string
                        description: When the Bmsc became a standby.
                      keepsState:
                        type: boolean
                        description: Whether the standby still knows its TMGIs and flows, so that it can be resumed.
                      isShown:
                        type: boolean
                        description: Whether the status of every pool, bearer and lineup has been written since.
                  request:
                    type: object
                    description: A change of role that a command has asked for, and that the operator has yet to
                      make.
                    properties:
                      action:
                        type: string
                        description: Promote, Resume, Demote, or a step of a move.
                      time:
                        type: string
                        description: When the command asked, by the API server's clock.
                      move:
                        type: object
                        description: The move that this step belongs to.
                        properties:
                          id:
                            type: string
                            description: A random identifier. The source's stays for the whole move, and the target's
                              changes with each attempt.
                          peer:
                            type: string
                            description: The UID of the Bmsc at the other end.
                          phase:
                            type: string
                            description: Receiving, Interrupted or Arriving at the target, and Left or Returning
                              at the source.
                          time:
                            type: string
                            description: When the phase began. While the target is receiving, the command keeps
                              this up to date.
                  move:
                    type: object
                    description: The move to or from another cluster that is under way.
                    properties:
                      id:
                        type: string
                        description: A random identifier. The source's stays for the whole move, and the target's
                          changes with each attempt.
                      peer:
                        type: string
                        description: The UID of the Bmsc at the other end.
                      phase:
                        type: string
                        description: Receiving, Interrupted or Arriving at the target, and Left or Returning at
                          the source.
                      time:
                        type: string
                        description: When the phase began. While the target is receiving, the command keeps this
                          up to date.
                  arrivedBy:
                    type: string
                    description: The identifier of the last move that brought the bearers to this cluster.
                x-kubernetes-map-type: atomic
            description: The state that the operator last observed.
            default:
              observedGeneration: -1
