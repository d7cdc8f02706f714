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
        description: One LTE broadcast bearer.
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
                    description: MBMS service area codes from the carrier. Beside cells, they must contain all of
                      those cells.
                  cells:
                    items:
                      properties:
                        plmn:
                          description: MCC-MNC, such as "001-01".
                          maxLength: 7
                          type: string
                          x-kubernetes-validations:
                          - message: must be MCC-MNC, such as 001-01
                            rule: self.matches('^([0-9]{3}-[0-9]{2,3})$')
                        eci:
                          description: The 28-bit E-UTRAN cell identity.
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
                    description: Single cells. A BM-SC without the CellList feature gets the service areas alone.
                type: object
                x-kubernetes-validations:
                - message: needs serviceAreas, cells or both
                  rule: has(self.serviceAreas) || has(self.cells)
                description: Where to broadcast. Changes in place.
                x-kubernetes-map-type: atomic
              qos:
                properties:
                  qci:
                    description: The QoS class, such as 65 for mission-critical push-to-talk.
                    maximum: 254
                    minimum: 1
                    type: integer
                  guaranteedBitrate:
                    description: Bit/s as a quantity, counting IP headers.
                    maxLength: 40
                    x-kubernetes-int-or-string: true
                  maxBitrate:
                    maxLength: 40
                    x-kubernetes-int-or-string: true
                    description: 'Default: guaranteedBitrate.'
                  arp:
                    properties:
                      priority:
                        description: 1 is the highest. It also orders activation and restoration. 15 neither pre-empts
                          nor is pre-empted.
                        maximum: 15
                        minimum: 1
                        type: integer
                      mayPreempt:
                        default: false
                        description: Whether this bearer may take radio capacity from one of lower priority.
                        type: boolean
                      preemptible:
                        default: true
                        description: Whether one of higher priority may take this bearer's capacity. It is then
                          silent, and stays Ready.
                        type: boolean
                    required:
                    - priority
                    type: object
                    description: Allocation and retention priority. Changes in place.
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
                description: Quality of service. A change other than to arp stops the bearer and starts it again.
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
                description: When to go on air. The BM-SC keeps this timer, so it holds while the operator is down.
              userPlane:
                properties:
                  security:
                    default: None
                    description: MB2-U security, which the BM-SC decides. With Required, a bearer that it leaves
                      unprotected is stopped.
                    enum:
                    - None
                    - Requested
                    - Required
                    type: string
                  fec:
                    properties:
                      sdp:
                        description: SDP with the media streams and their FEC framework configuration. It is sent
                          as written.
                        maxLength: 4096
                        minLength: 1
                        type: string
                    required:
                    - sdp
                    type: object
                    description: Have the BM-SC add forward error correction. Changes in place.
                  rohc:
                    properties:
                      flows:
                        description: The IP flows to compress.
                        items:
                          properties:
                            descriptions:
                              description: IP filter rules, such as "permit out 17 from any to 233.252.0.1 5004".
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
                              description: RTP compresses RTP/UDP/IP, and UDP compresses UDP/IP.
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
                              description: How often a packet with full headers is sent.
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
                        description: 'The highest context identifier. Above 15, large ones are used. Default: 15.'
                    required:
                    - flows
                    type: object
                    description: Have the BM-SC compress headers. Changes in place.
                  local:
                    properties:
                      address:
                        description: Where the local MBMS entity takes MB2-U.
                        maxLength: 45
                        type: string
                        x-kubernetes-validations:
                        - message: must be an IPv4 or IPv6 address, such as 192.0.2.1
                          rule: isIP(self)
                      port:
                        description: Its UDP port.
                        maximum: 65535
                        minimum: 1
                        type: integer
                      multicastAddresses:
                        description: The M1 multicast group that eNodeBs join.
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
                        description: The M1 source for that group.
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
                        description: The common tunnel endpoint identifier on M1.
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
                    description: Offer a localised user plane for V2X.
                  service:
                    properties:
                      name:
                        maxLength: 63
                        type: string
                        x-kubernetes-validations:
                        - message: must be lower-case letters, digits and hyphens, with a letter first, such as
                            fire-1
                          rule: self.matches('^([a-z]([-a-z0-9]*[a-z0-9])?)$')
                        description: 'The name of the Service and the ConfigMap. Default: the bearer''s.'
                      port:
                        default: 5000
                        description: The Service's UDP port, which stays the same when the BM-SC's changes.
                        maximum: 65535
                        minimum: 1
                        type: integer
                    type: object
                    description: Keep a Service that leads to the BM-SC's port, and a ConfigMap with what handsets
                      must be told.
                  streams:
                    items:
                      properties:
                        port:
                          description: Where `send` takes datagrams. Several bearers may name one port, and each
                            gets a copy.
                          maximum: 65535
                          minimum: 1
                          type: integer
                        group:
                          description: The multicast address and port that handsets get them on.
                          maxLength: 47
                          type: string
                          x-kubernetes-validations:
                          - message: must be a multicast address with a port, such as 233.252.0.1:5004 or [ff3e::1]:5004
                            rule: '(self.matches(''^2(2[4-9]|3[0-9])[.][0-9.]+:[1-9][0-9]{0,4}$'') ? isIP(self.substring(0,
                              self.indexOf('':''))) : self.matches(''^.[fF]{2}[0-9a-fA-F]{2}:[0-9a-fA-F:]*.:[1-9][0-9]{0,4}$'')
                              && self.startsWith(''['') && self.contains('']:'') && isIP(self.substring(1, self.indexOf('']''))))
                              && int(self.find(''[0-9]+$'')) <= 65535'
                      required:
                      - port
                      - group
                      type: object
                    maxItems: 32
                    type: array
                    x-kubernetes-validations:
                    - message: 'lists a stream twice: remove one'
                      rule: self.all(it, self.exists_one(other, other.port == it.port && other.group == it.group))
                    description: What `send` carries on this bearer. A change sends nothing to the BM-SC.
                type: object
                description: Options for the media.
              poolRef:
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
                description: A TmgiPool in this namespace. Without it, the bearer gets a TMGI of its own. Cannot
                  be changed.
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
                description: 'The Bmsc, only without poolRef. Default: the one named default. Cannot be changed.'
              tmgiGroup:
                maxLength: 63
                type: string
                x-kubernetes-validations:
                - message: must be letters, digits, hyphens, underscores and dots, such as fire-1
                  rule: self.matches('^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)$')
                description: Bearers of one pool and group share a TMGI, each with its own flow and area. Cannot
                  be changed.
              active:
                default: true
                description: False takes the bearer off air and keeps its TMGI.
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
                description: When to go off air. The operator keeps this timer.
              restorePolicy:
                default: Always
                description: Never stays down after a termination, an expiry or a restart, until the spec changes
                  or a retry is asked for.
                enum:
                - Always
                - Never
                type: string
              suspend:
                default: false
                description: True sends no bearer requests. Renewal and deletion go on.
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
              phase:
                type: string
                description: Pending, Scheduled, Activating, Active, Inactive, Completed, Lost, Failed or Deleting.
              tmgi:
                type: string
                description: 'Twelve hex digits in wire order: service id, then PLMN.'
              previousTmgi:
                type: string
                description: The TMGI that it had before, whose announcement must be cancelled.
              flowId:
                type: integer
                description: The flow identifier. Absent while the BM-SC holds no flow for the bearer.
              userPlane:
                type: object
                description: Where to send media. Absent while the BM-SC holds no flow for the bearer.
                properties:
                  address:
                    type: string
                    description: The BM-SC's address for this bearer's media.
                  port:
                    type: integer
                    description: Its UDP port.
                  addresses:
                    type: array
                    description: Both addresses, where the BM-SC gave an IPv4 and an IPv6 one.
                    items:
                      type: string
                  security:
                    type: string
                    description: The protection that senders must use, if the BM-SC decided on any.
                  serverName:
                    type: string
                    description: With DTLS, the name that the BM-SC's certificate must bear.
                  flows:
                    type: array
                    description: What became of FEC and RoHC.
                    items:
                      type: object
                      properties:
                        descriptions:
                          type: array
                          description: 'The IP flows that this is about. Absent: all.'
                          items:
                            type: string
                        rohc:
                          type: string
                          description: Applied, Trying, or why not.
                        fec:
                          type: string
                          description: Applied, Trying, or why not.
                x-kubernetes-map-type: atomic
              radioFrequencies:
                type: array
                description: The frequencies that carry the bearer.
                items:
                  type: integer
              applied:
                type: object
                description: The values that the BM-SC last accepted. They differ from the spec after a refused
                  change.
                properties:
                  area:
                    type: object
                    description: Where to broadcast. Changes in place.
                    properties:
                      serviceAreas:
                        type: array
                        description: MBMS service area codes from the carrier. Beside cells, they must contain all
                          of those cells.
                        items:
                          type: integer
                      cells:
                        type: array
                        description: Single cells. A BM-SC without the CellList feature gets the service areas alone.
                        items:
                          type: object
                          properties:
                            plmn:
                              type: string
                              description: MCC-MNC, such as "001-01".
                            eci:
                              type: integer
                              description: The 28-bit E-UTRAN cell identity.
                  qos:
                    type: object
                    description: Quality of service. A change other than to arp stops the bearer and starts it again.
                    properties:
                      qci:
                        type: integer
                        description: The QoS class, such as 65 for mission-critical push-to-talk.
                      guaranteedBitrate:
                        description: Bit/s as a quantity, counting IP headers.
                        x-kubernetes-int-or-string: true
                      maxBitrate:
                        description: 'Default: guaranteedBitrate.'
                        x-kubernetes-int-or-string: true
                      arp:
                        type: object
                        description: Allocation and retention priority. Changes in place.
                        properties:
                          priority:
                            type: integer
                            description: 1 is the highest. It also orders activation and restoration. 15 neither
                              pre-empts nor is pre-empted.
                          mayPreempt:
                            type: boolean
                            description: Whether this bearer may take radio capacity from one of lower priority.
                          preemptible:
                            type: boolean
                            description: Whether one of higher priority may take this bearer's capacity. It is then
                              silent, and stays Ready.
                  startTime:
                    type: string
                    description: When to go on air. The BM-SC keeps this timer, so it holds while the operator is
                      down.
                  userPlane:
                    type: object
                    description: Options for the media.
                    properties:
                      security:
                        type: string
                        description: MB2-U security, which the BM-SC decides. With Required, a bearer that it leaves
                          unprotected is stopped.
                      fec:
                        type: object
                        description: Have the BM-SC add forward error correction. Changes in place.
                        properties:
                          sdp:
                            type: string
                            description: SDP with the media streams and their FEC framework configuration. It is
                              sent as written.
                      rohc:
                        type: object
                        description: Have the BM-SC compress headers. Changes in place.
                        properties:
                          flows:
                            type: array
                            description: The IP flows to compress.
                            items:
                              type: object
                              properties:
                                descriptions:
                                  type: array
                                  description: IP filter rules, such as "permit out 17 from any to 233.252.0.1 5004".
                                  items:
                                    type: string
                                profile:
                                  type: string
                                  description: RTP compresses RTP/UDP/IP, and UDP compresses UDP/IP.
                                fullHeaderPeriod:
                                  type: string
                                  description: How often a packet with full headers is sent.
                          maxCid:
                            type: integer
                            description: 'The highest context identifier. Above 15, large ones are used. Default:
                              15.'
                      local:
                        type: object
                        description: Offer a localised user plane for V2X.
                        properties:
                          address:
                            type: string
                            description: Where the local MBMS entity takes MB2-U.
                          port:
                            type: integer
                            description: Its UDP port.
                          multicastAddresses:
                            type: array
                            description: The M1 multicast group that eNodeBs join.
                            items:
                              type: string
                          sourceAddresses:
                            type: array
                            description: The M1 source for that group.
                            items:
                              type: string
                          tunnelId:
                            type: integer
                            description: The common tunnel endpoint identifier on M1.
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
                    description: When we learned of it.
                  count:
                    type: integer
                    description: How many interruptions this bearer has had.
                x-kubernetes-map-type: atomic
              lastHandledRetry:
                type: string
                description: The last value of the mbms-operator.dev/retry annotation that was acted on.
              state:
                type: object
                description: The operator's own records. Do not edit them.
                properties:
                  bmsc:
                    type: string
                    description: The Bmsc that granted the TMGI.
                  grant:
                    type: integer
                    description: The operator's number for that grant.
                  request:
                    type: integer
                    description: The journal entry that last started or changed the flow.
                  unsure:
                    type: boolean
                    description: Whether an UPDATE of unknown outcome may have changed the flow.
                  activating:
                    type: boolean
                    description: Whether the BM-SC has yet to confirm the activation.
                  assumedLost:
                    type: object
                    description: A flow that counts as lost, as after a path failure, and is kept if the BM-SC still
                      has it.
                    properties:
                      flowId:
                        type: integer
                        description: The flow identifier.
                      userPlane:
                        type: object
                        description: Where its media went.
                        properties:
                          address:
                            type: string
                            description: The BM-SC's address for this bearer's media.
                          port:
                            type: integer
                            description: Its UDP port.
                          addresses:
                            type: array
                            description: Both addresses, where the BM-SC gave an IPv4 and an IPv6 one.
                            items:
                              type: string
                          security:
                            type: string
                            description: The protection that senders must use, if the BM-SC decided on any.
                          serverName:
                            type: string
                            description: With DTLS, the name that the BM-SC's certificate must bear.
                          flows:
                            type: array
                            description: What became of FEC and RoHC.
                            items:
                              type: object
                              properties:
                                descriptions:
                                  type: array
                                  description: 'The IP flows that this is about. Absent: all.'
                                  items:
                                    type: string
                                rohc:
                                  type: string
                                  description: Applied, Trying, or why not.
                                fec:
                                  type: string
                                  description: Applied, Trying, or why not.
                      radioFrequencies:
                        type: array
                        description: Its frequencies.
                        items:
                          type: integer
                  withheld:
                    type: object
                    description: Where an unprotected flow takes media, while the spec requires protection and the
                      flow is not yet stopped.
                    properties:
                      address:
                        type: string
                        description: The BM-SC's address for this bearer's media.
                      port:
                        type: integer
                        description: Its UDP port.
                      addresses:
                        type: array
                        description: Both addresses, where the BM-SC gave an IPv4 and an IPv6 one.
                        items:
                          type: string
                      security:
                        type: string
                        description: The protection that senders must use, if the BM-SC decided on any.
                      serverName:
                        type: string
                        description: With DTLS, the name that the BM-SC's certificate must bear.
                      flows:
                        type: array
                        description: What became of FEC and RoHC.
                        items:
                          type: object
                          properties:
                            descriptions:
                              type: array
                              description: 'The IP flows that this is about. Absent: all.'
                              items:
                                type: string
                            rohc:
                              type: string
                              description: Applied, Trying, or why not.
                            fec:
                              type: string
                              description: Applied, Trying, or why not.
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
                        description: Whether it stands until the spec changes or a retry is asked for.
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
                        description: Whether it stands until the spec changes or a retry is asked for.
                  service:
                    type: string
                    description: The name of the Service and the ConfigMap that the operator keeps.
                x-kubernetes-map-type: atomic
            description: What is so.
            default:
              observedGeneration: -1
