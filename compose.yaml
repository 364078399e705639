# POSTGRES_PASSWORD=... SENSORGRAPH_TOKEN=... docker compose up      (letters and digits: the password goes into a URL)
# To train on NVIDIA GPUs: docker compose --profile gpu up --scale scheduler=0
# Ports are published on the host's loopback only: the console on 8000, MLflow on 5000, Prefect on 4200.
# Put the sources' secrets and the addresses for messages, such as SENSORGRAPH_WEBHOOK=..., in sensorgraph.env.
x-sensorgraph: &sensorgraph
  image: sensorgraph:local  # `init` builds it
  pull_policy: never
  init: true
  restart: unless-stopped

x-workspace: &workspace
  <<: *sensorgraph
  env_file: [{path: sensorgraph.env, required: false}]
  volumes: [workspace:/workspace]

x-servers: &servers
  MLFLOW_TRACKING_URI: http://mlflow:5000
  PREFECT_API_URL: http://prefect:4200/api
  PREFECT_UI_URL: http://127.0.0.1:4200  # for the links from MLflow

x-patience: &patience {interval: 5s, retries: 40}

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: sensorgraph
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
      POSTGRES_DB: mlflow
    configs:
      - {source: databases, target: /docker-entrypoint-initdb.d/prefect.sql}
    volumes: [postgres:/var/lib/postgresql/data]
    healthcheck: {<<: *patience, test: pg_isready -h 127.0.0.1 -U sensorgraph -d prefect}

  mlflow:
    <<: *sensorgraph
    command: >-
      mlflow server --host 0.0.0.0 --port 5000 --workers 2 --artifacts-destination /mlartifacts
      --allowed-hosts mlflow:5000,localhost:5000,127.0.0.1:5000
    environment:
      MLFLOW_BACKEND_STORE_URI: postgresql+psycopg2://sensorgraph:${POSTGRES_PASSWORD}@postgres/mlflow
    ports: ["127.0.0.1:5000:5000"]
    volumes: [mlartifacts:/mlartifacts]
    depends_on: {postgres: {condition: service_healthy}}
    healthcheck:
      <<: *patience
      test: python -c "import httpx; httpx.get('http://127.0.0.1:5000/health').raise_for_status()"

  prefect:
    <<: *sensorgraph
    command: prefect server start --host 0.0.0.0 --port 4200
    environment:
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://sensorgraph:${POSTGRES_PASSWORD}@postgres/prefect
      PREFECT_UI_STATIC_DIRECTORY: /tmp/prefect-ui  # it copies its pages there, and may not write to its package
      PREFECT_SERVER_UI_API_URL: http://127.0.0.1:4200/api
    ports: ["127.0.0.1:4200:4200"]
    depends_on: {postgres: {condition: service_healthy}}
    healthcheck:
      <<: *patience
      test: python -c "import httpx; httpx.get('http://127.0.0.1:4200/api/health').raise_for_status()"

  # An empty volume becomes a workspace on the simulated plant. Mount your own there instead.
  init:
    <<: *workspace
    build: .
    pull_policy: build
    restart: "no"
    command: [sh, -c, test -f params.yaml || sensorgraph init .]

  scheduler: &scheduler
    <<: *workspace
    command: [sensorgraph, schedule, --cron, "${CRON:-0 2 * * *}"]
    environment: *servers
    depends_on: &ready
      init: {condition: service_completed_successfully}
      mlflow: {condition: service_healthy}
      prefect: {condition: service_healthy}

  # It takes the place of `scheduler`.
  gpu-scheduler:
    <<: *scheduler
    profiles: [gpu]
    image: sensorgraph:cuda
    build: {context: ., args: {TORCH_INDEX: "https://pypi.org/simple"}}
    pull_policy: build
    deploy: {resources: {reservations: {devices: [{driver: nvidia, count: all, capabilities: [gpu]}]}}}

  monitor:
    <<: *workspace
    command: sensorgraph monitor
    environment: *servers
    depends_on: *ready

  console:
    <<: *workspace
    command: sensorgraph serve --host 0.0.0.0 --port 8000
    environment:
      <<: *servers
      SENSORGRAPH_TOKEN: ${SENSORGRAPH_TOKEN:?set SENSORGRAPH_TOKEN}
    ports: ["127.0.0.1:8000:8000"]
    depends_on: *ready

configs:
  databases:
    content: CREATE DATABASE prefect;

volumes:
  postgres:
  mlartifacts:
  workspace:
