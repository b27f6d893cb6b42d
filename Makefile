PYTHON ?= python3
FUZZ_SECONDS ?= 120
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test lint kernels gpu lowest fuzz

demo: .venv/.installed
	$(BIN)/torchrisk estimate prices=examples/prices.csv positions=examples/listed.csv \
		dividends=examples/dividends.csv rate=0.04 horizon=10d model=desk

test: .venv/.installed-dev
	$(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadgroup

kernels: .venv/.installed-dev
	$(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4 -m '' tests/kernels

gpu: .venv/.installed-dev
	$(BIN)/python -c 'import torch, sys; sys.exit(None if torch.cuda.is_available() else "torch finds no GPU")'
	$(BIN)/python -m pytest --quiet -m cuda
	$(BIN)/python -m pytest --quiet -m '' tests/kernels
	$(BIN)/python benchmarks/devices.py gpu
	$(BIN)/python benchmarks/engine.py device=cuda

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lowest:
	PYTHON=$(PYTHON) bash .ci/lowest

fuzz: .venv/.installed-dev
	$(BIN)/python -m pip install --quiet atheris
	for parser in tables statements numbers dates symbols; do $(BIN)/python tests/fuzz.py $$parser -max_total_time=$(FUZZ_SECONDS) || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[dev]'
	touch $@ .venv/.installed
