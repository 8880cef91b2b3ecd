# Each target creates its own environment under .venv, with any Python from 3.11 on.
PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test slow quick gpu lint docs versions lowest newest

demo: $(VENV)/.installed
	$(VENV)/bin/riskrace

test: $(VENV)/.installed-dev
	$(VENV)/bin/pytest -n auto --maxprocesses 4 --dist loadfile -m "not slow" $(ARGS)

# The rest: several processes or devices, the papers' experiments, and the longest calibrations.
slow: $(VENV)/.installed-dev
	$(VENV)/bin/pytest -n auto --maxprocesses 4 --dist loadfile -m slow $(ARGS)

# About a minute: the layers that compile little.
quick: $(VENV)/.installed-dev
	$(VENV)/bin/pytest -n auto --maxprocesses 4 --dist loadfile tests/riskrace/config tests/riskrace/runtime \
		tests/riskrace/estimator tests/riskrace/metrics tests/riskrace/baselines tests/contract/test_stored.py

# The contract tests and the benchmark on an accelerator, whose extra must be installed in the environment.
gpu: $(VENV)/.installed-dev
	@if $(VENV)/bin/python -c "import jax, sys; sys.exit(jax.default_backend() != 'cpu')"; then \
		echo "Skipped: JAX finds no GPU or TPU. Install one's extra, as in $(VENV)/bin/pip install -e '.[cuda13]'."; \
	else \
		XLA_FLAGS=--xla_gpu_exclude_nondeterministic_ops=true $(VENV)/bin/pytest tests/contract $(ARGS) \
			&& $(VENV)/bin/riskrace task=benchmark overwrite=true; \
	fi

# The main paths with every dependency at its lower bound, and with the newest of each on NEWEST_PYTHON.
MAIN_PATHS = tests/test_main_paths.py tests/contract/test_stored.py tests/riskrace/data/test_reading.py
NEWEST_PYTHON ?= python3.14

versions: lowest newest

lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	sed -n '/^dependencies/,/^]/s/^ *"\([^>]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv-lowest/bounds.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/bounds.txt --editable . pytest hypothesis
	RISKRACE_MAIN_PATHS=1 .venv-lowest/bin/pytest $(MAIN_PATHS)

newest:
	$(NEWEST_PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/python -m pip install --quiet --editable . pytest hypothesis
	RISKRACE_MAIN_PATHS=1 .venv-newest/bin/pytest $(MAIN_PATHS)

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/lint-imports --no-logo
	$(VENV)/bin/mypy

docs: $(VENV)/.installed-dev
	$(VENV)/bin/mkdocs build --strict

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed
