# CPU:   docker build -t sensorgraph .
# CUDA:  docker build -t sensorgraph --build-arg TORCH_INDEX=https://pypi.org/simple .
#        PyTorch's CUDA wheels bring their own libraries, so the host needs only a driver and `--gpus all`.
FROM python:3.11-slim-bookworm

ARG TORCH_INDEX=https://download.pytorch.org/whl/cpu
ENV PIP_NO_CACHE_DIR=1

RUN apt-get update && apt-get install -y --no-install-recommends git && rm -rf /var/lib/apt/lists/*

WORKDIR /source
COPY constraints.txt .
RUN pip install --no-deps --index-url "$TORCH_INDEX" --constraint constraints.txt torch
COPY pyproject.toml README.md LICENSE ./
COPY components components
COPY flows flows
RUN pip install --constraint constraints.txt '.[dask,mqtt,notify,opcua,postgres,s3]'

RUN useradd --create-home --uid 1000 sensorgraph && install -d -o sensorgraph /workspace /mlartifacts
USER sensorgraph
WORKDIR /workspace

# The servers in compose.yaml are started directly, and must not phone home either.
ENV DO_NOT_TRACK=1 MLFLOW_DISABLE_TELEMETRY=true PREFECT_SERVER_ANALYTICS_ENABLED=false
CMD ["sensorgraph", "--help"]
