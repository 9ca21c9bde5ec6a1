# Routers -> goflow2 -> Kafka -> sketchwatch -> Prometheus, Alertmanager and Grafana, on one host.
#
#   docker compose up -d                           then point routers at UDP 2055, 4739 or 6343
#   docker compose --profile demo-traffic up -d    or use a pretend router
#
# Only those UDP ports are open beyond loopback. See docs/guides/deployment.md.
name: sketchwatch

x-service: &service
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-health: &health
  interval: 10s
  timeout: 5s
  retries: 6
  start_period: 60s

x-build: &build
  context: .
  dockerfile: deploy/Dockerfile

services:
  kafka:
    <<: *service
    image: apache/kafka:4.1.2
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INTERNAL://:9094,CONTROLLER://127.0.0.1:9095
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:9094
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9095
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: "4"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # goflow2's first flow creates its topic, with 4 partitions of at most about 2 GiB each.
      KAFKA_NUM_PARTITIONS: "4"
      KAFKA_LOG_RETENTION_BYTES: "2147483648"
      KAFKA_LOG_SEGMENT_BYTES: "268435456"
    volumes: ["kafka:/var/lib/kafka/data"]
    stop_grace_period: 60s
    healthcheck:
      <<: *health
      test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/9094"]

  goflow2:
    <<: *service
    image: netsampler/goflow2:v2.2.7
    read_only: true
    command:
      - -listen=netflow://:2055,netflow://:4739,sflow://:6343
      - -addr=:8080
      - -format=json
      - -transport=kafka
      - -transport.kafka.brokers=kafka:9094
      - -transport.kafka.topic=flow-messages
      - -transport.kafka.compression=lz4
      # The default of 5s would be most of the time from a flow to its alert.
      - -transport.kafka.flushfreq=200ms
    ports:
      - 2055:2055/udp # NetFlow v5 and v9
      - 4739:4739/udp # IPFIX
      - 6343:6343/udp # sFlow
    depends_on:
      kafka: {condition: service_healthy}
    healthcheck:
      <<: *health
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8080/__health"]

  sketchwatch:
    <<: *service
    build: *build
    init: true # As process 1 it would ignore a stop while it starts, and a second stop.
    read_only: true
    tmpfs: [/tmp]
    command: [run, --config, /etc/sketchwatch/sketchwatch.toml]
    environment:
      SKETCHWATCH_KAFKA_BOOTSTRAP: kafka:9094
      SKETCHWATCH_ALERTMANAGER_URLS: http://alertmanager:9093
      SKETCHWATCH_HTTP_TOKEN: ${SKETCHWATCH_API_TOKEN:-}
    ports: ["127.0.0.1:9464:9464"]
    volumes:
      - ./deploy/sketchwatch.toml:/etc/sketchwatch/sketchwatch.toml:ro
      - sketchwatch:/var/lib/sketchwatch
    stop_grace_period: 20s
    depends_on:
      kafka: {condition: service_healthy}
    healthcheck:
      <<: *health
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.urlopen('http://127.0.0.1:9464/healthz', timeout=4)

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    read_only: true
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=30d
      - --storage.tsdb.retention.size=5GB
      - --web.listen-address=:9090
      - --web.external-url=http://127.0.0.1:9090 # For the links in notifications.
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    healthcheck:
      <<: *health
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]

  alertmanager:
    <<: *service
    image: prom/alertmanager:v0.28.1
    read_only: true
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --web.listen-address=:9093
      - --web.external-url=http://127.0.0.1:9093 # For the links in notifications.
      - --cluster.listen-address=
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ./deploy/alertmanager:/etc/alertmanager:ro
      - alertmanager:/alertmanager
    healthcheck:
      <<: *health
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9093/-/ready"]

  grafana:
    <<: *service
    image: grafana/grafana:11.6.5
    environment:
      # Viewing needs no login. Without GRAFANA_PASSWORD, Grafana starts with admin/admin.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:-admin}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/traffic.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      # Fetched in the background from grafana.com. Only the Explorer dashboard needs it.
      GF_PLUGINS_PREINSTALL: yesoreyeram-infinity-datasource@3.7.0
      # The plugin refuses an empty token, and a worker that has none ignores what it is sent.
      SKETCHWATCH_API_TOKEN: ${SKETCHWATCH_API_TOKEN:-none}
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    healthcheck:
      <<: *health
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]

  demo-traffic:
    <<: *service
    profiles: [demo-traffic]
    build: *build
    init: true
    read_only: true
    entrypoint: [python, -m, consumers.demo.exporter]
    command: ["goflow2:4739"]
    depends_on:
      goflow2: {condition: service_healthy}

volumes:
  kafka:
  sketchwatch:
  prometheus:
  alertmanager:
  grafana:
