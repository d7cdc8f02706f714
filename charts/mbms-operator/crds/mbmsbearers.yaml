# Generated from the models by `make generate`. Do not edit.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: mbmsbearers.mbms-operator.dev
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Delete=false,Prune=false
spec:
  group: mbms-operator.dev
  scope: Namespaced
  names:
    kind: MbmsBearer
    listKind: MbmsBearerList
    plural: mbmsbearers
    singular: mbmsbearer
    shortNames:
    - bearer
    - bearers
    - mb
    categories:
    - mbms
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Phase
      type: string
      jsonPath: .status.phase
    - name: TMGI
      type: string
      jsonPath: .status.tmgi
    - name: Flow
      type: integer
      jsonPath: .status.flowId
    - name: ARP
      type: integer
      jsonPath: .spec.qos.arp.priority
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
    - name: Address
      type: string
      jsonPath: .status.userPlane.address
      priority: 1
    - name: Port
      type: integer
      jsonPath: .status.userPlane.port
      priority: 1
    - name: Pool
      type: string
      jsonPath: .spec.poolRef.name
      priority: 1
    schema:
      openAPIV3Schema:
        type: object
        description: 'One LTE broadcast bearer: a channel that carries the same packets to every handset in an area.'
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
              area:
                properties:
                  serviceAreas:
                    items:
                      maximum: 65535
                      minimum: 0
                      type: integer
                    maxItems: 256
                    minItems: 1
                    type: array
                    x-kubernetes-list-type: set
                    description: The codes of MBMS service areas, which are groups of cells that the carrier defines.
                      If cells are listed too, these areas must contain all of those cells.
                  cells:
                    items:
                      properties:
                        plmn:
                          description: The mobile network that the cell belongs to, as its country code and network
                            code (MCC-MNC), such as "001-01".
                          maxLength: 7
                          type: string
                          x-kubernetes-validations:
                          - message: must be MCC-MNC, such as 001-01
                            rule: self.matches('^([0-9]{3}-[0-9]{2,3})$')
                        eci:
                          description: 'The cell''s number within that network: its 28-bit E-UTRAN cell identity.'
                          maximum: 268435455
                          minimum: 0
                          type: integer
                      required:
                      - plmn
                      - eci
                      type: object
                    maxItems: 4096
                    minItems: 1
                    type: array
                    x-kubernetes-list-map-keys:
                    - plmn
                    - eci
                    x-kubernetes-list-type: map
                    description: Single cells to broadcast in. A BM-SC that lacks the CellList feature is sent only
                      the service areas.
                type: object
                x-kubernetes-validations:
                - message: needs serviceAreas, cells or both
                  rule: has(self.serviceAreas) || has(self.cells)
                description: Where to broadcast. A change does not interrupt the bearer.
                x-kubernetes-map-type: atomic
              qos:
                properties:
                  qci:
                    description: The QoS class identifier, which tells the network what kind of traffic this is,
                      such as 65 for mission-critical push-to-talk.
                    maximum: 254
                    minimum: 1
                    type: integer
                  guaranteedBitrate:
                    description: The bitrate that the network reserves, in bit/s and including IP headers. Write
                      a Kubernetes quantity, such as 64k.
                    maxLength: 40
                    x-kubernetes-int-or-string: true
                  maxBitrate:
                    maxLength: 40
                    x-kubernetes-int-or-string: true
                    description: 'The highest bitrate that the bearer may carry, in bit/s. Default: guaranteedBitrate.'
                  arp:
                    properties:
                      priority:
                        description: The bearer's priority, where 1 is the highest. The operator also starts and
                          restores bearers in this order. A bearer of priority 15 neither takes capacity from others
                          nor loses it to them.
                        maximum: 15
                        minimum: 1
                        type: integer
                      mayPreempt:
                        default: false
                        description: Whether this bearer may take radio capacity from a bearer of lower priority.
                        type: boolean
                      preemptible:
                        default: true
                        description: Whether a bearer of higher priority may take this bearer's radio capacity.
                          This bearer then falls silent but stays Ready, because the network does not report it.
                        type: boolean
                    required:
                    - priority
                    type: object
                    description: The allocation and retention priority (ARP), which decides who gets radio capacity
                      when it is short. A change does not interrupt the bearer.
                required:
                - qci
                - guaranteedBitrate
                - arp
                type: object
                x-kubernetes-validations:
                - fieldPath: .guaranteedBitrate
                  message: must be from 1 to 4294967295 bit/s, such as 64k or 2M (a lower-case m means a thousandth)
                  rule: '!has(self.guaranteedBitrate) || string({''value'': self.guaranteedBitrate}.value).matches(''^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([numkMGTPE]|[KMGTPE]i|[eE][-+]?0*[0-9]{1,2})?$'')
                    && !quantity(string({''value'': self.guaranteedBitrate}.value)).isLessThan(quantity(''1''))
                    && !quantity(string({''value'': self.guaranteedBitrate}.value)).isGreaterThan(quantity(''4294967295''))'
                - fieldPath: .maxBitrate
                  message: must be from 1 to 4294967295 bit/s, such as 64k or 2M (a lower-case m means a thousandth)
                  rule: '!has(self.maxBitrate) || string({''value'': self.maxBitrate}.value).matches(''^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([numkMGTPE]|[KMGTPE]i|[eE][-+]?0*[0-9]{1,2})?$'')
                    && !quantity(string({''value'': self.maxBitrate}.value)).isLessThan(quantity(''1'')) && !quantity(string({''value'':
                    self.maxBitrate}.value)).isGreaterThan(quantity(''4294967295''))'
                - fieldPath: .maxBitrate
                  message: maxBitrate must not be below guaranteedBitrate
                  rule: '!has(self.maxBitrate) || !string({''value'': self.maxBitrate}.value).matches(''^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([numkMGTPE]|[KMGTPE]i|[eE][-+]?0*[0-9]{1,2})?$'')
                    || !string({''value'': self.guaranteedBitrate}.value).matches(''^[+]?([0-9]+[.]?[0-9]*|[.][0-9]+)([numkMGTPE]|[KMGTPE]i|[eE][-+]?0*[0-9]{1,2})?$'')
                    || !quantity(string({''value'': self.maxBitrate}.value)).isLessThan(quantity(string({''value'':
                    self.guaranteedBitrate}.value)))'
                description: The quality of service that the network gives the bearer. A change to anything but
                  arp stops the bearer and starts it again.
              startTime:
                maxLength: 48
                type: string
                x-kubernetes-validations:
                - message: must be a time with its zone, such as 2040-04-26T08:00:00Z or 2040-04-26 10:00 +02:00,
                    from 1970 to 2104-02-26T09:42:23Z, the last that Diameter can carry
                  rule: 'self.matches(''^([0-9]{4}-[0-9]{2}-[0-9]{2})[Tt ]([0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]{1,9})?)?)
                    ?(?:[Zz]|UTC|GMT|([+-](?:[01][0-9]|2[0-4])(?::?[0-5][0-9])?)(?: [A-Z]{3,5})?)$'') && [timestamp(self.substring(0,
                    10) + ''T'' + (self.substring(11).find(''^[0-9:]+'') + '':00'').substring(0, 8) + self.find(''[.,][0-9]+'').replace('','',
                    ''.'') + (self.substring(16).find(''[+-][0-9:]+'') + ''+00'').substring(0, 3) + '':'' + (self.substring(16).find(''[+-][0-9:]+'').replace('':'',
                    '''') + ''00000'').substring(3, 5))].all(it, it >= timestamp(''1970-01-01T00:00:00Z'') && it
                    <= timestamp(''2104-02-26T09:42:23Z''))'
                description: When to start broadcasting. The BM-SC keeps this timer, so the bearer starts even while
                  the operator is down.
              userPlane:
                properties:
                  security:
                    default: None
                    description: Whether to ask for protection of the media on its way to the BM-SC (MB2-U security).
                      The BM-SC decides. If it declines, a bearer with Requested stays on air unprotected, and a
                      bearer with Required is stopped.
                    enum:
                    - None
                    - Requested
                    - Required
                    type: string
                  fec:
                    properties:
                      sdp:
                        description: A session description (SDP) with the media streams and their FEC framework
                          configuration. It is sent to the BM-SC as written.
                        maxLength: 4096
                        minLength: 1
                        type: string
                    required:
                    - sdp
                    type: object
                    description: Asks the BM-SC to add forward error correction (FEC). Adding or changing this does
                      not interrupt the bearer. Removing it stops the bearer and starts it again.
                  rohc:
                    properties:
                      flows:
                        description: The IP flows whose headers are compressed.
                        items:
                          properties:
                            descriptions:
                              description: IP filter rules that select the packets, such as "permit out 17 from
                                any to 233.252.0.1 5004".
                              items:
                                maxLength: 200
                                type: string
                                x-kubernetes-validations:
                                - message: must be an IP filter rule, such as permit out 17 from any to 233.252.0.1
                                    5004
                                  rule: self.matches('^(permit out [ -~]+)$')
                              maxItems: 4
                              minItems: 1
                              type: array
                            profile:
                              default: RTP
                              description: Which headers to compress. RTP compresses the RTP, UDP and IP headers,
                                and UDP only the UDP and IP headers.
                              enum:
                              - RTP
                              - UDP
                              type: string
                            fullHeaderPeriod:
                              maxLength: 32
                              type: string
                              x-kubernetes-validations:
                              - message: must be a duration from 1ms to 1h, such as 30s or 2m
                                rule: self.matches('^([0-9]{1,6}([.][0-9]{1,9})?(ms|s|m|h)){1,4}$') && duration(self)
                                  >= duration('1ms') && duration(self) <= duration('1h')
                              description: How often a packet is sent with its full headers, as a duration such
                                as 2s.
                          required:
                          - descriptions
                          type: object
                        maxItems: 16
                        minItems: 1
                        type: array
                      maxCid:
                        maximum: 16383
                        minimum: 0
                        type: integer
                        description: 'The highest context identifier that the compressor may use (MAX_CID). Above
                          15, it uses large context identifiers. Default: 15.'
                    required:
                    - flows
                    type: object
                    description: Asks the BM-SC to compress packet headers (RoHC). Adding or changing this does
                      not interrupt the bearer. Removing it stops the bearer and starts it again.
                  local:
                    properties:
                      address:
                        description: The IP address at which the local MBMS entity receives the media (the MB2-U
                          interface).
                        maxLength: 45
                        type: string
                        x-kubernetes-validations:
                        - message: must be an IPv4 or IPv6 address, such as 192.0.2.1
                          rule: isIP(self)
                      port:
                        description: The UDP port at which the local MBMS entity receives the media.
                        maximum: 65535
                        minimum: 1
                        type: integer
                      multicastAddresses:
                        description: The multicast group that base stations (eNodeBs) join to get the media over
                          the M1 interface. Give at most one IPv4 and one IPv6 address.
                        items:
                          maxLength: 45
                          type: string
                          x-kubernetes-validations:
                          - message: must be an IPv4 or IPv6 address, such as 192.0.2.1
                            rule: isIP(self)
                        maxItems: 2
                        minItems: 1
                        type: array
                        x-kubernetes-validations:
                        - message: takes at most one IPv4 and one IPv6 address
                          rule: size(self) < 2 || self[0].contains(':') != self[1].contains(':')
                      sourceAddresses:
                        description: The source address of that multicast group on M1. Give at most one IPv4 and
                          one IPv6 address.
                        items:
                          maxLength: 45
                          type: string
                          x-kubernetes-validations:
                          - message: must be an IPv4 or IPv6 address, such as 192.0.2.1
                            rule: isIP(self)
                        maxItems: 2
                        minItems: 1
                        type: array
                        x-kubernetes-validations:
                        - message: takes at most one IPv4 and one IPv6 address
                          rule: size(self) < 2 || self[0].contains(':') != self[1].contains(':')
                      tunnelId:
                        description: The common tunnel endpoint identifier (C-TEID), which marks the bearer's packets
                          on M1.
                        maximum: 4294967295
                        minimum: 0
                        type: integer
                    required:
                    - address
                    - port
                    - multicastAddresses
                    - sourceAddresses
                    - tunnelId
                    type: object
                    description: Offers the BM-SC a local MBMS entity that takes the media in its place. This is
                      the localised user plane for vehicle communication (V2X).
                  service:
                    properties:
                      name:
                        maxLength: 63
                        type: string
                        x-kubernetes-validations:
                        - message: must be lower-case letters, digits and hyphens, with a letter first, such as
                            fire-1
                          rule: self.matches('^([a-z]([-a-z0-9]*[a-z0-9])?)$')
                        description: 'The name of the Service and of the ConfigMap. Default: the bearer''s name.'
                      port:
                        default: 5000
                        description: The Service's UDP port. It stays the same when the BM-SC gives the bearer another
                          port.
                        maximum: 65535
                        minimum: 1
                        type: integer
                    type: object
                    description: Makes the operator keep a Service that leads to the bearer's port at the BM-SC,
                      and a ConfigMap with what handsets must be told to receive the bearer.
                  streams:
                    items:
                      properties:
                        port:
                          description: The UDP port on which `mbms-operator send` receives the application's datagrams.
                            Several bearers may name the same port, and each gets a copy.
                          maximum: 65535
                          minimum: 1
                          type: integer
                        group:
                          description: The multicast address and port on which handsets receive the datagrams, such
                            as 233.252.0.1:5004.
                          maxLength: 47
                          type: string
                          x-kubernetes-validations:
                          - message: must be a multicast address with a port, such as 233.252.0.1:5004 or [ff3e::1]:5004
                            rule: '(self.matches(''^2(2[4-9]|3[0-9])[.][0-9.]+:[1-9][0-9]{0,4}$'') ? isIP(self.substring(0,
                              self.indexOf('':''))) : self.matches(''^.[fF]{2}[0-9a-fA-F]{2}:[0-9a-fA-F:]*.:[1-9][0-9]{0,4}$'')
                              && self.startsWith(''['') && self.contains('']:'') && isIP(self.substring(1, self.indexOf('']''))))
                              && int(self.find(''[0-9]+$'')) <= 65535'
                        shared:
                          type: boolean
                          description: True says that other bearers are meant to name this port too, so that all
                            carry the same media. Without it, validate and lineups warn of a port that is shared
                            outside a tmgiGroup.
                      required:
                      - port
                      - group
                      type: object
                    maxItems: 32
                    type: array
                    x-kubernetes-validations:
                    - message: 'lists a stream twice: remove one'
                      rule: self.all(it, self.exists_one(other, other.port == it.port && other.group == it.group))
                    description: The UDP streams that `mbms-operator send` forwards onto this bearer. A change sends
                      nothing to the BM-SC.
                type: object
                description: Options for the media that the bearer carries.
              poolRef:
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
                description: The TmgiPool in this namespace from which the bearer takes its TMGI, the identifier
                  by which handsets find a broadcast. Without it, the bearer gets a TMGI of its own. Cannot be changed.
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
                description: 'The Bmsc to request the bearer from. Set it only without poolRef, because a pool names
                  its own Bmsc. Default: the Bmsc named default. Cannot be changed.'
              tmgiGroup:
                maxLength: 63
                type: string
                x-kubernetes-validations:
                - message: must be letters, digits, hyphens, underscores and dots, such as fire-1
                  rule: self.matches('^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)$')
                description: Bearers with the same pool and the same group name share one TMGI. Each has its own
                  flow and its own area. Cannot be changed.
              active:
                default: true
                description: Whether the bearer should broadcast. False takes it off air and keeps its TMGI.
                type: boolean
              stopTime:
                maxLength: 48
                type: string
                x-kubernetes-validations:
                - message: must be a time with its zone, such as 2040-04-26T08:00:00Z or 2040-04-26 10:00 +02:00,
                    from 1970 to 2104-02-26T09:42:23Z, the last that Diameter can carry
                  rule: 'self.matches(''^([0-9]{4}-[0-9]{2}-[0-9]{2})[Tt ]([0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]{1,9})?)?)
                    ?(?:[Zz]|UTC|GMT|([+-](?:[01][0-9]|2[0-4])(?::?[0-5][0-9])?)(?: [A-Z]{3,5})?)$'') && [timestamp(self.substring(0,
                    10) + ''T'' + (self.substring(11).find(''^[0-9:]+'') + '':00'').substring(0, 8) + self.find(''[.,][0-9]+'').replace('','',
                    ''.'') + (self.substring(16).find(''[+-][0-9:]+'') + ''+00'').substring(0, 3) + '':'' + (self.substring(16).find(''[+-][0-9:]+'').replace('':'',
                    '''') + ''00000'').substring(3, 5))].all(it, it >= timestamp(''1970-01-01T00:00:00Z'') && it
                    <= timestamp(''2104-02-26T09:42:23Z''))'
                description: When to stop broadcasting. The operator keeps this timer, so it must be running for
                  the bearer to stop.
              restorePolicy:
                default: Always
                description: What to do after the network ends the bearer, its TMGI expires or the BM-SC restarts.
                  Always starts the bearer again. Never leaves it off air until the spec changes or a retry is asked
                  for.
                enum:
                - Always
                - Never
                type: string
              suspend:
                default: false
                description: True makes the operator send no requests to start, change or stop this bearer. Its
                  TMGI is still renewed, and it can still be deleted.
                type: boolean
            required:
            - area
            - qos
            type: object
            x-kubernetes-validations:
            - fieldPath: .bmscRef
              message: 'bmscRef and poolRef exclude each other: the pool names the Bmsc, so remove bmscRef'
              rule: '!(has(self.poolRef) && has(self.bmscRef))'
            - fieldPath: .tmgiGroup
              message: 'tmgiGroup needs poolRef: a group shares one TMGI of a pool'
              rule: '!has(self.tmgiGroup) || has(self.poolRef)'
            - fieldPath: .stopTime
              message: stopTime must be after startTime
              rule: '!has(self.startTime) || !has(self.stopTime) || !self.startTime.matches(''^([0-9]{4}-[0-9]{2}-[0-9]{2})[Tt
                ]([0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]{1,9})?)?) ?(?:[Zz]|UTC|GMT|([+-](?:[01][0-9]|2[0-4])(?::?[0-5][0-9])?)(?:
                [A-Z]{3,5})?)$'') || !self.stopTime.matches(''^([0-9]{4}-[0-9]{2}-[0-9]{2})[Tt ]([0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]{1,9})?)?)
                ?(?:[Zz]|UTC|GMT|([+-](?:[01][0-9]|2[0-4])(?::?[0-5][0-9])?)(?: [A-Z]{3,5})?)$'') || timestamp(self.stopTime.substring(0,
                10) + ''T'' + (self.stopTime.substring(11).find(''^[0-9:]+'') + '':00'').substring(0, 8) + self.stopTime.find(''[.,][0-9]+'').replace('','',
                ''.'') + (self.stopTime.substring(16).find(''[+-][0-9:]+'') + ''+00'').substring(0, 3) + '':'' +
                (self.stopTime.substring(16).find(''[+-][0-9:]+'').replace('':'', '''') + ''00000'').substring(3,
                5)) > timestamp(self.startTime.substring(0, 10) + ''T'' + (self.startTime.substring(11).find(''^[0-9:]+'')
                + '':00'').substring(0, 8) + self.startTime.find(''[.,][0-9]+'').replace('','', ''.'') + (self.startTime.substring(16).find(''[+-][0-9:]+'')
                + ''+00'').substring(0, 3) + '':'' + (self.startTime.substring(16).find(''[+-][0-9:]+'').replace('':'',
                '''') + ''00000'').substring(3, 5))'
            - fieldPath: .poolRef
              message: 'poolRef cannot be changed: create a new object instead'
              rule: has(self.poolRef) == has(oldSelf.poolRef) && (!has(self.poolRef) || self.poolRef == oldSelf.poolRef)
            - fieldPath: .tmgiGroup
              message: 'tmgiGroup cannot be changed: create a new object instead'
              rule: has(self.tmgiGroup) == has(oldSelf.tmgiGroup) && (!has(self.tmgiGroup) || self.tmgiGroup ==
                oldSelf.tmgiGroup)
            - fieldPath: .bmscRef
              message: 'bmscRef cannot be changed: create a new object instead'
              rule: '(has(self.bmscRef) ? self.bmscRef.name : ''default'') == (has(oldSelf.bmscRef) ? oldSelf.bmscRef.name
                : ''default'')'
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
              phase:
                type: string
                description: 'A summary of the bearer''s state: Pending, Scheduled, Activating, Active, Inactive,
                  Completed, Lost, Failed, Deleting or Standby.'
              tmgi:
                type: string
                description: 'The TMGI, by which handsets find the broadcast. It is twelve hex digits in wire order:
                  the service id, then the network (PLMN).'
              previousTmgi:
                type: string
                description: The TMGI that the bearer had before. The application must cancel its announcement of
                  that TMGI to handsets.
              flowId:
                type: integer
                description: The number by which the BM-SC tells this bearer from others on the same TMGI. It is
                  absent while the BM-SC holds no flow for the bearer.
              userPlane:
                type: object
                description: Where to send the media. It is absent while the BM-SC holds no flow for the bearer.
                properties:
                  address:
                    type: string
                    description: The IP address at which the BM-SC receives this bearer's media.
                  port:
                    type: integer
                    description: The UDP port at which the BM-SC receives this bearer's media.
                  addresses:
                    type: array
                    description: Both addresses, if the BM-SC gave an IPv4 and an IPv6 address.
                    items:
                      type: string
                  security:
                    type: string
                    description: The protection that senders must use, if the BM-SC decided on any.
                  serverName:
                    type: string
                    description: With DTLS, the name that senders must find in the BM-SC's certificate.
                  flows:
                    type: array
                    description: Whether the BM-SC applies the forward error correction and header compression that
                      the spec asks for.
                    items:
                      type: object
                      properties:
                        descriptions:
                          type: array
                          description: The IP filter rules of the flows that this result is about. If absent, it
                            is about all of them.
                          items:
                            type: string
                        rohc:
                          type: string
                          description: 'The state of header compression: Applied, Trying, or the reason why it is
                            not applied.'
                        fec:
                          type: string
                          description: 'The state of forward error correction: Applied, Trying, or the reason why
                            it is not applied.'
                x-kubernetes-map-type: atomic
              radioFrequencies:
                type: array
                description: The radio frequencies that carry the bearer, to be announced to handsets.
                items:
                  type: integer
              applied:
                type: object
                description: The values that the BM-SC last accepted. They differ from the spec after a refused
                  change.
                properties:
                  area:
                    type: object
                    description: Where to broadcast. A change does not interrupt the bearer.
                    properties:
                      serviceAreas:
                        type: array
                        description: The codes of MBMS service areas, which are groups of cells that the carrier
                          defines. If cells are listed too, these areas must contain all of those cells.
                        items:
                          type: integer
                      cells:
                        type: array
                        description: Single cells to broadcast in. A BM-SC that lacks the CellList feature is sent
                          only the service areas.
                        items:
                          type: object
                          properties:
                            plmn:
                              type: string
                              description: The mobile network that the cell belongs to, as its country code and
                                network code (MCC-MNC), such as "001-01".
                            eci:
                              type: integer
                              description: 'The cell''s number within that network: its 28-bit E-UTRAN cell identity.'
                  qos:
                    type: object
                    description: The quality of service that the network gives the bearer. A change to anything
                      but arp stops the bearer and starts it again.
                    properties:
                      qci:
                        type: integer
                        description: The QoS class identifier, which tells the network what kind of traffic this
                          is, such as 65 for mission-critical push-to-talk.
                      guaranteedBitrate:
                        description: The bitrate that the network reserves, in bit/s and including IP headers. Write
                          a Kubernetes quantity, such as 64k.
                        x-kubernetes-int-or-string: true
                      maxBitrate:
                        description: 'The highest bitrate that the bearer may carry, in bit/s. Default: guaranteedBitrate.'
                        x-kubernetes-int-or-string: true
                      arp:
                        type: object
                        description: The allocation and retention priority (ARP), which decides who gets radio capacity
                          when it is short. A change does not interrupt the bearer.
                        properties:
                          priority:
                            type: integer
                            description: The bearer's priority, where 1 is the highest. The operator also starts
                              and restores bearers in this order. A bearer of priority 15 neither takes capacity
                              from others nor loses it to them.
                          mayPreempt:
                            type: boolean
                            description: Whether this bearer may take radio capacity from a bearer of lower priority.
                          preemptible:
                            type: boolean
                            description: Whether a bearer of higher priority may take this bearer's radio capacity.
                              This bearer then falls silent but stays Ready, because the network does not report
                              it.
                  startTime:
                    type: string
                    description: When to start broadcasting. The BM-SC keeps this timer, so the bearer starts even
                      while the operator is down.
                  userPlane:
                    type: object
                    description: Options for the media that the bearer carries.
                    properties:
                      security:
                        type: string
                        description: Whether to ask for protection of the media on its way to the BM-SC (MB2-U security).
                          The BM-SC decides. If it declines, a bearer with Requested stays on air unprotected, and
                          a bearer with Required is stopped.
                      fec:
                        type: object
                        description: Asks the BM-SC to add forward error correction (FEC). Adding or changing this
                          does not interrupt the bearer. Removing it stops the bearer and starts it again.
                        properties:
                          sdp:
                            type: string
                            description: A session description (SDP) with the media streams and their FEC framework
                              configuration. It is sent to the BM-SC as written.
                      rohc:
                        type: object
                        description: Asks the BM-SC to compress packet headers (RoHC). Adding or changing this does
                          not interrupt the bearer. Removing it stops the bearer and starts it again.
                        properties:
                          flows:
                            type: array
                            description: The IP flows whose headers are compressed.
                            items:
                              type: object
                              properties:
                                descriptions:
                                  type: array
                                  description: IP filter rules that select the packets, such as "permit out 17 from
                                    any to 233.252.0.1 5004".
                                  items:
                                    type: string
                                profile:
                                  type: string
                                  description: Which headers to compress. RTP compresses the RTP, UDP and IP headers,
                                    and UDP only the UDP and IP headers.
                                fullHeaderPeriod:
                                  type: string
                                  description: How often a packet is sent with its full headers, as a duration such
                                    as 2s.
                          maxCid:
                            type: integer
                            description: 'The highest context identifier that the compressor may use (MAX_CID).
                              Above 15, it uses large context identifiers. Default: 15.'
                      local:
                        type: object
                        description: Offers the BM-SC a local MBMS entity that takes the media in its place. This
                          is the localised user plane for vehicle communication (V2X).
                        properties:
                          address:
                            type: string
                            description: The IP address at which the local MBMS entity receives the media (the MB2-U
                              interface).
                          port:
                            type: integer
                            description: The UDP port at which the local MBMS entity receives the media.
                          multicastAddresses:
                            type: array
                            description: The multicast group that base stations (eNodeBs) join to get the media
                              over the M1 interface. Give at most one IPv4 and one IPv6 address.
                            items:
                              type: string
                          sourceAddresses:
                            type: array
                            description: The source address of that multicast group on M1. Give at most one IPv4
                              and one IPv6 address.
                            items:
                              type: string
                          tunnelId:
                            type: integer
                            description: The common tunnel endpoint identifier (C-TEID), which marks the bearer's
                              packets on M1.
                x-kubernetes-map-type: atomic
              lastInterruption:
                type: object
                description: The last time that the network took the bearer off air.
                properties:
                  reason:
                    type: string
                    description: The cause, as one word.
                  message:
                    type: string
                    description: The cause, as a sentence.
                  time:
                    type: string
                    description: When the operator learned of the interruption.
                  count:
                    type: integer
                    description: How many interruptions this bearer has had.
                x-kubernetes-map-type: atomic
              offAirSince:
                type: string
                description: Since when the bearer should be on air and is not, to the millisecond. It is absent
                  at all other times.
              lastHandledRetry:
                type: string
                description: The last value of the mbms-operator.dev/retry annotation that the operator acted on.
              state:
                type: object
                description: The operator's own records. Do not edit them.
                properties:
                  bmsc:
                    type: string
                    description: The Bmsc that granted the TMGI.
                  grant:
                    type: integer
                    description: The operator's sequence number for that grant of the TMGI.
                  request:
                    type: integer
                    description: The number of the journal entry that last started or changed the flow.
                  unsure:
                    type: boolean
                    description: Whether an UPDATE request whose outcome is unknown may have changed the flow.
                  activating:
                    type: boolean
                    description: Whether the BM-SC has yet to confirm the activation.
                  assumedLost:
                    type: object
                    description: A flow that counts as lost, for example after the BM-SC was unreachable for too
                      long. The operator keeps it if the BM-SC turns out to still have it.
                    properties:
                      flowId:
                        type: integer
                        description: The identifier that the BM-SC gave the flow.
                      userPlane:
                        type: object
                        description: Where the BM-SC received the flow's media.
                        properties:
                          address:
                            type: string
                            description: The IP address at which the BM-SC receives this bearer's media.
                          port:
                            type: integer
                            description: The UDP port at which the BM-SC receives this bearer's media.
                          addresses:
                            type: array
                            description: Both addresses, if the BM-SC gave an IPv4 and an IPv6 address.
                            items:
                              type: string
                          security:
                            type: string
                            description: The protection that senders must use, if the BM-SC decided on any.
                          serverName:
                            type: string
                            description: With DTLS, the name that senders must find in the BM-SC's certificate.
                          flows:
                            type: array
                            description: Whether the BM-SC applies the forward error correction and header compression
                              that the spec asks for.
                            items:
                              type: object
                              properties:
                                descriptions:
                                  type: array
                                  description: The IP filter rules of the flows that this result is about. If absent,
                                    it is about all of them.
                                  items:
                                    type: string
                                rohc:
                                  type: string
                                  description: 'The state of header compression: Applied, Trying, or the reason
                                    why it is not applied.'
                                fec:
                                  type: string
                                  description: 'The state of forward error correction: Applied, Trying, or the reason
                                    why it is not applied.'
                      radioFrequencies:
                        type: array
                        description: The radio frequencies that carried the flow.
                        items:
                          type: integer
                  withheld:
                    type: object
                    description: Where the BM-SC receives the media of an unprotected flow. It is kept here, away
                      from senders, while the spec requires protection and the flow is not yet stopped.
                    properties:
                      address:
                        type: string
                        description: The IP address at which the BM-SC receives this bearer's media.
                      port:
                        type: integer
                        description: The UDP port at which the BM-SC receives this bearer's media.
                      addresses:
                        type: array
                        description: Both addresses, if the BM-SC gave an IPv4 and an IPv6 address.
                        items:
                          type: string
                      security:
                        type: string
                        description: The protection that senders must use, if the BM-SC decided on any.
                      serverName:
                        type: string
                        description: With DTLS, the name that senders must find in the BM-SC's certificate.
                      flows:
                        type: array
                        description: Whether the BM-SC applies the forward error correction and header compression
                          that the spec asks for.
                        items:
                          type: object
                          properties:
                            descriptions:
                              type: array
                              description: The IP filter rules of the flows that this result is about. If absent,
                                it is about all of them.
                              items:
                                type: string
                            rohc:
                              type: string
                              description: 'The state of header compression: Applied, Trying, or the reason why
                                it is not applied.'
                            fec:
                              type: string
                              description: 'The state of forward error correction: Applied, Trying, or the reason
                                why it is not applied.'
                  refusal:
                    type: object
                    description: Why the BM-SC refused this generation of the spec.
                    properties:
                      reason:
                        type: string
                        description: The cause, as one word.
                      message:
                        type: string
                        description: The cause, as a sentence.
                      final:
                        type: boolean
                        description: Whether the problem stands until the spec changes or a retry is asked for.
                  outage:
                    type: object
                    description: Why the bearer went off air.
                    properties:
                      reason:
                        type: string
                        description: The cause, as one word.
                      message:
                        type: string
                        description: The cause, as a sentence.
                      final:
                        type: boolean
                        description: Whether the problem stands until the spec changes or a retry is asked for.
                  service:
                    type: string
                    description: The name of the Service and the ConfigMap that the operator keeps.
                  kept:
                    type: object
                    description: What the bearer held when its Bmsc became a standby.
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
