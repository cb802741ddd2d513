# The whole service on one machine, with no GPU. See docs/deployment.md.
name: foreband

x-foreband: &foreband
  restart: unless-stopped
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 45s
  tmpfs: [/tmp]
  depends_on:
    kafka: {condition: service_healthy}

x-environment: &environment
  FOREBAND_BROKERS: kafka:19092
  FOREBAND_TRITON: triton:8001

services:
  kafka:
    image: apache/kafka:4.1.1
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: OUTSIDE://:9092,INSIDE://:19092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: OUTSIDE://127.0.0.1:9092,INSIDE://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: OUTSIDE:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # Foreband creates its topics, with the retention and compaction that each needs.
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 30s
      timeout: 20s
      start_period: 60s

  # Its port is not published: whoever reaches it can load a model, and so run code.
  triton:
    image: foreband-triton-cpu
    build:
      context: .
      dockerfile: triton-cpu.Dockerfile
      args:
        TRITON_IMAGE: ${TRITON_IMAGE:?name NVIDIA's tritonserver image, release 24.10-py3}
    command:
      - tritonserver
      - --model-repository=/models
      - --model-control-mode=explicit
      - --disable-auto-complete-config
      - --strict-readiness=false
    restart: unless-stopped
    user: "10001:10001"
    shm_size: 512m
    volumes: ["models:/models:ro"]

  worker:
    <<: *foreband
    image: foreband-worker
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      target: worker
      args: {EXTRAS: "${EXTRAS:-}"}
    command: [serve, --config, /etc/foreband/foreband.toml]
    environment: *environment
    ports: ["127.0.0.1:6066:6066"]
    volumes:
      - ./foreband.toml:/etc/foreband/foreband.toml:ro
      - models:/models
      - worker-cache:/cache

  retrainer:
    <<: *foreband
    image: foreband-retrainer
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      target: retrainer
      args: {EXTRAS: "${EXTRAS:-}"}
    command: [retrainer, --config, /etc/foreband/foreband.toml]
    environment: *environment
    volumes:
      - ./foreband.toml:/etc/foreband/foreband.toml:ro
      - models:/models
      - retrainer-cache:/cache

  # It has no network. Only the containers that share its socket reach it, so it needs no password.
  postgres:
    image: postgres:15-bookworm
    restart: unless-stopped
    network_mode: none
    environment:
      POSTGRES_DB: foreband
      POSTGRES_HOST_AUTH_METHOD: trust
    volumes:
      - ./postgres:/docker-entrypoint-initdb.d:ro
      - postgres:/var/lib/postgresql/data
      - postgres-socket:/var/run/postgresql

  archive:
    <<: *foreband
    image: foreband-archive
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      target: archive
      args: {EXTRAS: "${EXTRAS:-}"}
    # It is public only within Compose's network, since its port is published on loopback.
    command: [archive, --config, /etc/foreband/foreband.toml, --public]
    environment:
      <<: *environment
      FOREBAND_ARCHIVE__DATABASE: postgresql://foreband@/foreband?host=/var/run/postgresql
      FOREBAND_ARCHIVE__TOKEN: ${ARCHIVE_TOKEN:-}
    ports: ["127.0.0.1:6070:6066"]
    volumes:
      - ./foreband.toml:/etc/foreband/foreband.toml:ro
      - models:/models:ro
      - archive-cache:/cache
      - postgres-socket:/var/run/postgresql

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      # Anyone on this machine may look. There is no administrator, and so no default password.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/service-health.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - postgres-socket:/var/run/postgresql

volumes:
  archive-cache:
  kafka:
  models:
  postgres:
  postgres-socket:
  prometheus:
  retrainer-cache:
  worker-cache:
