# Written by `dli deploy compose`. Start it with `docker compose up`, then open
#   http://127.0.0.1:7080   the live page   (DLI_PAGE_PORT moves it)
#   http://127.0.0.1:3000   the dashboard   (DLI_GRAFANA_PORT)
#   http://127.0.0.1:9090   Prometheus      (DLI_PROMETHEUS_PORT)
# `docker compose down` keeps the run, and the next `up` resumes it. `down --volumes` deletes it.

x-logging: &logging
  driver: json-file
  options: {max-size: 5m, max-file: "2"}

x-dli: &dli
  # docker-compose 1.29 does not set the variable.
  image: dli-${COMPOSE_PROJECT_NAME:-checkout}
  pull_policy: never
  init: true
  restart: on-failure
  stop_grace_period: 3s
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: *logging

# A hostname, unlike a service's name, still resolves after `docker network connect`.
# Agents may start in any order. They depend on the orchestrator so as to be stopped before it:
# otherwise its end would end them, and Docker start them again.
services:
  orchestrator:
    <<: *dli
    hostname: orchestrator
    # This builds the agents' image too.
    pull_policy: build
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args:
        BASE_IMAGE: ${DLI_BASE_IMAGE:-python:3.12-slim}
    ports: ["127.0.0.1:${DLI_PAGE_PORT:-7080}:7080"]
    command:
      - "orchestrator"
      - "/scenario/live.yaml"
      - "--listen=0.0.0.0:7000"
      - "--out=/data/run"
      - "--http=0.0.0.0:7080"
      - "--insecure"
    volumes:
      - ./examples:/scenario:ro
      - orchestrator:/data

  agent-bus3:
    <<: *dli
    hostname: agent-bus3
    depends_on: [orchestrator]
    command:
      - "agent"
      - "/scenario/live.yaml"
      - "--id=bus3"
      - "--orchestrator=orchestrator:7000"
      - "--listen=0.0.0.0:7001"
      - "--advertise=agent-bus3:7001"
      - "--state=/data/state"
      - "--http=0.0.0.0:7080"
      - "--insecure"
    volumes:
      - ./examples:/scenario:ro
      - agent-bus3:/data

  agent-bus6:
    <<: *dli
    hostname: agent-bus6
    depends_on: [orchestrator]
    command:
      - "agent"
      - "/scenario/live.yaml"
      - "--id=bus6"
      - "--orchestrator=orchestrator:7000"
      - "--listen=0.0.0.0:7001"
      - "--advertise=agent-bus6:7001"
      - "--state=/data/state"
      - "--http=0.0.0.0:7080"
      - "--insecure"
    volumes:
      - ./examples:/scenario:ro
      - agent-bus6:/data

  agent-bus9:
    <<: *dli
    hostname: agent-bus9
    depends_on: [orchestrator]
    command:
      - "agent"
      - "/scenario/live.yaml"
      - "--id=bus9"
      - "--orchestrator=orchestrator:7000"
      - "--listen=0.0.0.0:7001"
      - "--advertise=agent-bus9:7001"
      - "--state=/data/state"
      - "--http=0.0.0.0:7080"
      - "--insecure"
    volumes:
      - ./examples:/scenario:ro
      - agent-bus9:/data

  agent-bus12:
    <<: *dli
    hostname: agent-bus12
    depends_on: [orchestrator]
    command:
      - "agent"
      - "/scenario/live.yaml"
      - "--id=bus12"
      - "--orchestrator=orchestrator:7000"
      - "--listen=0.0.0.0:7001"
      - "--advertise=agent-bus12:7001"
      - "--state=/data/state"
      - "--http=0.0.0.0:7080"
      - "--insecure"
    volumes:
      - ./examples:/scenario:ro
      - agent-bus12:/data

  prometheus:
    image: ${DLI_PROMETHEUS_IMAGE:-prom/prometheus:v3.5.5}
    restart: on-failure
    stop_grace_period: 3s
    logging: *logging
    ports: ["127.0.0.1:${DLI_PROMETHEUS_PORT:-9090}:9090"]
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=2d
      - --storage.tsdb.retention.size=512MB
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    image: ${DLI_GRAFANA_IMAGE:-grafana/grafana:11.6.5}
    restart: on-failure
    stop_grace_period: 3s
    logging: *logging
    ports: ["127.0.0.1:${DLI_GRAFANA_PORT:-3000}:3000"]
    environment:
      # Docker passes its own proxy into containers, and that cannot reach the private network.
      NO_PROXY: prometheus
      no_proxy: prometheus
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      # With both ways to log in closed, the default admin password opens nothing.
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/dli.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
      GF_LOG_LEVEL: warn
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro

volumes:
  orchestrator:
  agent-bus3:
  agent-bus6:
  agent-bus9:
  agent-bus12:
  prometheus:
