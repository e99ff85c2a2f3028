# Written by `rot-net deploy`.
version: '3.8'
services:
  "observer":
    image: ${IMAGE:-rot-net}
    init: true
    environment:
      ROT_NET_DELAY: ${DELAY:-}
      ROT_NET_JITTER: ${JITTER:-}
      ROT_NET_LOSS: ${LOSS:-}
      ROT_NET_PATIENCE: ${PATIENCE:-}
      ROT_NET_PAGE_PORT: ${PORT:-8080}
    deploy: &id001
      endpoint_mode: dnsrr
      restart_policy:
        condition: on-failure
        delay: 1s
    configs:
    - source: "observer"
      target: /node.toml
    - source: topology.toml
      target: /topology/topology.toml
    secrets:
    - source: "observer"
      target: key
      uid: '10001'
      mode: 256
    ports:
    - target: 8080
      published: ${PORT:-8080}
      mode: host
  "sources-1":
    image: ${IMAGE:-rot-net}
    init: true
    environment: &id002
      ROT_NET_DELAY: ${DELAY:-}
      ROT_NET_JITTER: ${JITTER:-}
      ROT_NET_LOSS: ${LOSS:-}
      ROT_NET_PATIENCE: ${PATIENCE:-}
    deploy: *id001
    configs:
    - source: "sources-1"
      target: /node.toml
    secrets:
    - source: "sources-1"
      target: key
      uid: '10001'
      mode: 256
  "targets-1":
    image: ${IMAGE:-rot-net}
    init: true
    environment: *id002
    deploy: *id001
    configs:
    - source: "targets-1"
      target: /node.toml
    secrets:
    - source: "targets-1"
      target: key
      uid: '10001'
      mode: 256
  "targets-2":
    image: ${IMAGE:-rot-net}
    init: true
    environment: *id002
    deploy: *id001
    configs:
    - source: "targets-2"
      target: /node.toml
    secrets:
    - source: "targets-2"
      target: key
      uid: '10001'
      mode: 256
  "attackers-1":
    image: ${IMAGE:-rot-net}
    init: true
    environment: *id002
    deploy: *id001
    configs:
    - source: "attackers-1"
      target: /node.toml
    secrets:
    - source: "attackers-1"
      target: key
      uid: '10001'
      mode: 256
configs:
  "observer":
    file: ./nodes/observer.toml
  "sources-1":
    file: ./nodes/sources-1.toml
  "targets-1":
    file: ./nodes/targets-1.toml
  "targets-2":
    file: ./nodes/targets-2.toml
  "attackers-1":
    file: ./nodes/attackers-1.toml
  topology.toml:
    file: ./nodes/topology.toml
secrets:
  "observer":
    file: ./keys/observer.secret
  "sources-1":
    file: ./keys/sources-1.secret
  "targets-1":
    file: ./keys/targets-1.secret
  "targets-2":
    file: ./keys/targets-2.secret
  "attackers-1":
    file: ./keys/attackers-1.secret
