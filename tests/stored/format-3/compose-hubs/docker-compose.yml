# Written by `rot-net deploy`.
services:
  "observer":
    image: ${IMAGE:-rot-net:0.2.0}
    pull_policy: never
    cap_drop: &id001
    - ALL
    security_opt: &id002
    - no-new-privileges:true
    init: true
    build:
      context: .
      dockerfile: nodes/Dockerfile
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.13-slim}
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
    - key-mill:/keys/mill:ro
    - key-bakery:/keys/bakery:ro
    - key-cafe:/keys/cafe:ro
    - key-depot:/keys/depot:ro
  "mill":
    image: ${IMAGE:-rot-net:0.2.0}
    pull_policy: never
    cap_drop: *id001
    security_opt: *id002
    init: true
    restart: on-failure
    environment: &id003
      ROT_NET_DELAY: ${DELAY:-}
      ROT_NET_JITTER: ${JITTER:-}
      ROT_NET_LOSS: ${LOSS:-}
      ROT_NET_PATIENCE: ${PATIENCE:-}
    volumes:
    - ./nodes/mill.toml:/node.toml:ro
    - key-mill:/keys/own
    - key-cafe:/keys/cafe:ro
    - key-depot:/keys/depot:ro
    - key-observer:/keys/observer:ro
  "bakery":
    image: ${IMAGE:-rot-net:0.2.0}
    pull_policy: never
    cap_drop: *id001
    security_opt: *id002
    init: true
    restart: on-failure
    environment: *id003
    volumes:
    - ./nodes/bakery.toml:/node.toml:ro
    - key-bakery:/keys/own
    - key-depot:/keys/depot:ro
    - key-observer:/keys/observer:ro
  "cafe":
    image: ${IMAGE:-rot-net:0.2.0}
    pull_policy: never
    cap_drop: *id001
    security_opt: *id002
    init: true
    restart: on-failure
    environment: *id003
    volumes:
    - ./nodes/cafe.toml:/node.toml:ro
    - key-cafe:/keys/own
    - key-mill:/keys/mill:ro
    - key-depot:/keys/depot:ro
    - key-observer:/keys/observer:ro
  "depot":
    image: ${IMAGE:-rot-net:0.2.0}
    pull_policy: never
    cap_drop: *id001
    security_opt: *id002
    init: true
    restart: on-failure
    environment: *id003
    volumes:
    - ./nodes/depot.toml:/node.toml:ro
    - key-depot:/keys/own
    - key-bakery:/keys/bakery:ro
    - key-cafe:/keys/cafe:ro
    - key-mill:/keys/mill:ro
    - key-observer:/keys/observer:ro
volumes:
  key-observer: {}
  key-mill: {}
  key-bakery: {}
  key-cafe: {}
  key-depot: {}
