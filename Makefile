PYTHON ?= python3
PYTEST = .venv/bin/python -m pytest --numprocesses 2 --dist loadgroup
export PATH := $(CURDIR)/.venv/bin:$(PATH)

.PHONY: install run test test-all test-gpu lint

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x .venv/bin/python || $(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@ .venv/runs

# The product alone, without the extras and the tools for tests.
.venv/runs: pyproject.toml constraints.txt
	test -x .venv/bin/python || $(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --constraint constraints.txt --editable .
	touch $@

run: .venv/runs
	.venv/bin/sensorgraph run

test: install
	$(PYTEST) -m 'not slow'

# Adds the tests that need servers, browsers, old workspaces or many runs.
test-all: test
	$(PYTEST) -m slow

# Installs nothing, so that it runs from the source tree in any environment that has PyTorch.
test-gpu:
	PYTHONPATH="$(CURDIR)/components$${PYTHONPATH:+:$$PYTHONPATH}" \
		$(PYTHON) -m pytest --confcutdir tests/gpu tests/gpu

lint: install
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache
