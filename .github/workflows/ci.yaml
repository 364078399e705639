name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ci-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    runs-on: ubuntu-latest
    container: python:3.11-bookworm # .ci/run installs Debian's servers, as root
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2 # for the S3 server, which Debian lacks
        with:
          micromamba-binary-path: /usr/local/bin/micromamba
          init-shell: none
      - name: Install PyTorch without CUDA
        run: |
          git config --system --add safe.directory "$GITHUB_WORKSPACE"
          python -m venv .venv
          .venv/bin/pip install --no-deps --constraint constraints.txt \
            --index-url https://download.pytorch.org/whl/cpu torch
      - run: bash .ci/run
