# Each target builds the virtual environment that it needs.
PYTHON ?= python3

.PHONY: demo test test-all test-gpu lint docs benchmarks integrations

demo: .venv-demo/installed
	.venv-demo/bin/robust-cp demo

test: .venv-test/installed
	.venv-test/bin/pytest -n 2 -m "not slow"

test-all: .venv-test/installed
	.venv-test/bin/pytest -n 2

test-gpu: .venv-test/installed
	.venv-test/bin/python -c "import sys, torch; torch.cuda.is_available() or torch.backends.mps.is_available() or sys.exit('torch finds no GPU here.')"
	CUBLAS_WORKSPACE_CONFIG=:4096:8 .venv-test/bin/pytest tests/devices

lint: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports --no-cache

docs: .venv-docs/installed
	.venv-docs/bin/mkdocs build

benchmarks: .venv-test/installed
	.venv-test/bin/python -m benchmarks

integrations: .venv-integrations/installed
	.venv-integrations/bin/python -m integrations

.venv-integrations/installed: pyproject.toml integrations/requirements.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --upgrade pip
	$(@D)/bin/python -m pip install --editable . --requirement integrations/requirements.txt
	touch $@

EXTRAS_demo = demo
EXTRAS_docs = docs
EXTRAS_test = all,dev

.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --editable ".[$(EXTRAS_$*)]"
	touch $@
