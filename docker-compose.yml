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
    - key-s1:/keys/s1:ro
    - key-s2:/keys/s2:ro
    - key-t1:/keys/t1:ro
    - key-t2:/keys/t2:ro
    - key-t3:/keys/t3:ro
    - key-t4:/keys/t4:ro
    - key-t5:/keys/t5:ro
    - key-attacker-t2:/keys/attacker-t2:ro
    - key-attacker-t5:/keys/attacker-t5:ro
  "s1":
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
    - ./nodes/s1.toml:/node.toml:ro
    - key-s1:/keys/own
    - key-t1:/keys/t1:ro
    - key-t2:/keys/t2:ro
    - key-t3:/keys/t3:ro
    - key-t4:/keys/t4:ro
    - key-t5:/keys/t5:ro
    - key-observer:/keys/observer:ro
  "s2":
    image: ${IMAGE:-rot-net:0.2.0}
    pull_policy: never
    cap_drop: *id001
    security_opt: *id002
    init: true
    restart: on-failure
    environment: *id003
    volumes:
    - ./nodes/s2.toml:/node.toml:ro
    - key-s2:/keys/own
    - key-t1:/keys/t1:ro
    - key-t2:/keys/t2:ro
    - key-t3:/keys/t3:ro
    - key-t4:/keys/t4:ro
    - key-t5:/keys/t5:ro
    - key-observer:/keys/observer:ro
  "t1":
    image: ${IMAGE:-rot-net:0.2.0}
    pull_policy: never
    cap_drop: *id001
    security_opt: *id002
    init: true
    restart: on-failure
    environment: *id003
    volumes:
    - ./nodes/t1.toml:/node.toml:ro
    - key-t1:/keys/own
    - key-s1:/keys/s1:ro
    - key-s2:/keys/s2:ro
    - key-observer:/keys/observer:ro
  "t2":
    image: ${IMAGE:-rot-net:0.2.0}
    pull_policy: never
    cap_drop: *id001
    security_opt: *id002
    init: true
    restart: on-failure
    environment: *id003
    volumes:
    - ./nodes/t2.toml:/node.toml:ro
    - key-t2:/keys/own
    - key-s1:/keys/s1:ro
    - key-s2:/keys/s2:ro
    - key-attacker-t2:/keys/attacker-t2:ro
    - key-observer:/keys/observer:ro
  "t3":
    image: ${IMAGE:-rot-net:0.2.0}
    pull_policy: never
    cap_drop: *id001
    security_opt: *id002
    init: true
    restart: on-failure
    environment: *id003
    volumes:
    - ./nodes/t3.toml:/node.toml:ro
    - key-t3:/keys/own
    - key-s1:/keys/s1:ro
    - key-s2:/keys/s2:ro
    - key-observer:/keys/observer:ro
  "t4":
    image: ${IMAGE:-rot-net:0.2.0}
    pull_policy: never
    cap_drop: *id001
    security_opt: *id002
    init: true
    restart: on-failure
    environment: *id003
    volumes:
    - ./nodes/t4.toml:/node.toml:ro
    - key-t4:/keys/own
    - key-s1:/keys/s1:ro
    - key-s2:/keys/s2:ro
    - key-observer:/keys/observer:ro
  "t5":
    image: ${IMAGE:-rot-net:0.2.0}
    pull_policy: never
    cap_drop: *id001
    security_opt: *id002
    init: true
    restart: on-failure
    environment: *id003
    volumes:
    - ./nodes/t5.toml:/node.toml:ro
    - key-t5:/keys/own
    - key-s1:/keys/s1:ro
    - key-s2:/keys/s2:ro
    - key-attacker-t5:/keys/attacker-t5:ro
    - key-observer:/keys/observer:ro
  "attacker-t2":
    image: ${IMAGE:-rot-net:0.2.0}
    pull_policy: never
    cap_drop: *id001
    security_opt: *id002
    init: true
    restart: on-failure
    environment: *id003
    volumes:
    - ./nodes/attacker-t2.toml:/node.toml:ro
    - key-attacker-t2:/keys/own
    - key-t2:/keys/t2:ro
    - key-observer:/keys/observer:ro
  "attacker-t5":
    image: ${IMAGE:-rot-net:0.2.0}
    pull_policy: never
    cap_drop: *id001
    security_opt: *id002
    init: true
    restart: on-failure
    environment: *id003
    volumes:
    - ./nodes/attacker-t5.toml:/node.toml:ro
    - key-attacker-t5:/keys/own
    - key-t5:/keys/t5:ro
    - key-observer:/keys/observer:ro
volumes:
  key-observer: {}
  key-s1: {}
  key-s2: {}
  key-t1: {}
  key-t2: {}
  key-t3: {}
  key-t4: {}
  key-t5: {}
  key-attacker-t2: {}
  key-attacker-t5: {}
