PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test slow layers lowest lint docs bench study schema kernels figures

demo: $(VENV)/.installed-model
	$(BIN)/equilib solve ev-charging

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

slow: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m 'slow and not layers'

# Apart from `test`, since these libraries are large. On Linux, PyPI's PyTorch brings CUDA with it:
# for a CPU build, set PIP_EXTRA_INDEX_URL to the index that PyTorch's own guide names.
layers: $(VENV)/.installed-dev
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[torch,jax]' 'torch==2.13.0'
	$(BIN)/pytest -n 2 -m layers

# A quick part of the tests, on the oldest libraries that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv $(VENV)/lowest
	sed -n '/^dependencies/,/^]/s/^ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > $(VENV)/lowest.txt
	$(VENV)/lowest/bin/pip install --quiet --disable-pip-version-check -r $(VENV)/lowest.txt \
		--editable . daqp hypothesis pytest
	NUMBA_CACHE_DIR=$(VENV)/lowest/kernels $(VENV)/lowest/bin/python -m pytest -q \
		tests/test_linsolvers.py tests/test_elimination.py tests/test_readers.py tests/test_check.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks.speed

study: $(VENV)/.installed-plot
	$(BIN)/python -m benchmarks.study

figures: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.picture docs/figures/speed.png
	for page in docs/tutorials/*.md docs/leader.md; do \
		sed -n '/^```python/,/^```$$/{/^```/!p;}' $$page | (cd docs/figures && $(abspath $(BIN))/python -); \
	done

kernels: $(VENV)/.installed-dev
	$(BIN)/python -m tests.workloads

schema: $(VENV)/.installed
	$(BIN)/python -m equilib.files.schema docs/schema

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
