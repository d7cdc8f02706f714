# Has poolRef follow a pool that namePrefix or nameSuffix renames.
nameReference:
  - kind: TmgiPool
    fieldSpecs:
      - {kind: MbmsBearer, path: spec/poolRef/name}
