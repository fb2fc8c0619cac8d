PYTHON ?= python3
BIN := .venv/bin

.PHONY: daily demo test test-pretrained lint api lowest installed

daily: .venv/compiled
	$(BIN)/python -m pipelines.daily --days 28 --tune-rules

demo: .venv/compiled
	$(BIN)/python -m pipelines.serve --demo --modbus

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

# The forecaster `chronos` with the real model. It has an environment of its own, to keep PyTorch out of `.venv`.
TORCH ?= torch
test-pretrained:
	$(PYTHON) -m venv .venv-pretrained
	.venv-pretrained/bin/pip install --quiet '$(TORCH)' pytest hypothesis --editable '.[pretrained]'
	.venv-pretrained/bin/pytest tests/forecast/test_chronos.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

api: .venv/installed-dev
	$(BIN)/python docs/build_api.py out/api

# `daily` on the lowest version of each dependency that pyproject.toml allows
lowest:
	$(PYTHON) .ci/try_install.py lowest

# `daily` from the wheel and from the git URL, each installed outside the checkout
installed:
	$(PYTHON) .ci/try_install.py wheel git

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch .venv/installed $@

# numba compiles on first use, and keeps the result.
.venv/compiled: .venv/installed
	@echo "Compiling the numerical code, which takes a few minutes, once. Progress stands still meanwhile."
	$(BIN)/python -m pipelines.daily --tune-rules --cache .venv/warm-up --out .venv/warm-up > /dev/null
	touch $@
