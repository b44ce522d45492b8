PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint bench notebooks docs accelerators accelerators-gpu accelerators-tpu

demo: $(VENV)/.has-core
	$(BIN)/bethejax reproduce --quick

test: $(VENV)/.has-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-slow: $(VENV)/.has-dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the notebooks and stores their outputs.
notebooks: $(VENV)/.has-dev
	$(BIN)/jupyter execute --inplace --timeout 900 notebooks/*.ipynb

# Builds the manual as a site, and fails on any warning. Open build/site/index.html.
docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build -q -W --keep-going -c docs/site -d build/doctrees . build/site

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.throughput
	$(BIN)/python -m benchmarks.gradients
	$(BIN)/python -m benchmarks.against_sionna
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.own_decoders
	$(BIN)/python -m benchmarks.factors
	$(BIN)/python -m benchmarks.many_values
	$(BIN)/python -m benchmarks.overheads
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.standards

# Compiles for an A100 and a TPU v5e without the hardware. Linux only. OPTIONS=--short takes a minute.
accelerators: accelerators-gpu accelerators-tpu

accelerators-gpu accelerators-tpu: accelerators-%: $(VENV)-%/.has-compiler
	benchmarks/accelerators/run $(<D)/bin/python $* $(OPTIONS)

# The bounds in benchmarks/accelerators are for this version's compilers.
COMPILER_JAX := 0.10.2
COMPILER_gpu := jax==$(COMPILER_JAX) jax-cuda12-plugin==$(COMPILER_JAX) jax-cuda12-pjrt==$(COMPILER_JAX) nvidia-cuda-nvcc-cu12
COMPILER_tpu := "jax[tpu]==$(COMPILER_JAX)"

$(VENV)-%/.has-compiler: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q -e . $(COMPILER_$*)
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.has-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[dev]"
	touch $@

$(VENV)/.has-docs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[docs]"
	touch $@

$(VENV)/.has-bench: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q torch==2.13.0
	$(BIN)/pip install -q -e ".[bench]"
	touch $@
