# Written by `rot-net deploy`.
services:
  "observer":
    build: &id001
      context: .
      dockerfile: nodes/Dockerfile
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.13-slim}
    cap_drop: &id002
    - ALL
    security_opt: &id003
    - no-new-privileges:true
    init: true
    environment:
      ROT_NET_DELAY: ${DELAY:-}
      ROT_NET_JITTER: ${JITTER:-}
      ROT_NET_LOSS: ${LOSS:-}
      ROT_NET_PATIENCE: ${PATIENCE:-}
      ROT_NET_ONCE: ${ONCE:-0}
      ROT_NET_PAGE_PORT: ${PORT:-8080}
    ports:
    - 127.0.0.1:${PORT:-8080}:8080
    volumes:
    - ./nodes/observer.toml:/node.toml:ro
    - key-observer:/keys/own
    - key-sources-1:/keys/sources-1:ro
    - key-targets-1:/keys/targets-1:ro
    - key-targets-2:/keys/targets-2:ro
    - key-attackers-1:/keys/attackers-1:ro
  "sources-1":
    build: *id001
    cap_drop: *id002
    security_opt: *id003
    init: true
    restart: on-failure
    environment: &id004
      ROT_NET_DELAY: ${DELAY:-}
      ROT_NET_JITTER: ${JITTER:-}
      ROT_NET_LOSS: ${LOSS:-}
      ROT_NET_PATIENCE: ${PATIENCE:-}
    volumes:
    - ./nodes/sources-1.toml:/node.toml:ro
    - key-sources-1:/keys/own
    - key-targets-1:/keys/targets-1:ro
    - key-targets-2:/keys/targets-2:ro
    - key-observer:/keys/observer:ro
  "targets-1":
    build: *id001
    cap_drop: *id002
    security_opt: *id003
    init: true
    restart: on-failure
    environment: *id004
    volumes:
    - ./nodes/targets-1.toml:/node.toml:ro
    - key-targets-1:/keys/own
    - key-sources-1:/keys/sources-1:ro
    - key-attackers-1:/keys/attackers-1:ro
    - key-observer:/keys/observer:ro
  "targets-2":
    build: *id001
    cap_drop: *id002
    security_opt: *id003
    init: true
    restart: on-failure
    environment: *id004
    volumes:
    - ./nodes/targets-2.toml:/node.toml:ro
    - key-targets-2:/keys/own
    - key-sources-1:/keys/sources-1:ro
    - key-attackers-1:/keys/attackers-1:ro
    - key-observer:/keys/observer:ro
  "attackers-1":
    build: *id001
    cap_drop: *id002
    security_opt: *id003
    init: true
    restart: on-failure
    environment: *id004
    volumes:
    - ./nodes/attackers-1.toml:/node.toml:ro
    - key-attackers-1:/keys/own
    - key-targets-1:/keys/targets-1:ro
    - key-targets-2:/keys/targets-2:ro
    - key-observer:/keys/observer:ro
volumes:
  key-observer: {}
  key-sources-1: {}
  key-targets-1: {}
  key-targets-2: {}
  key-attackers-1: {}
