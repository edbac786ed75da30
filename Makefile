VENV := .venv
CONSTRAINTS := constraints.txt
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
COMPILED := $(VENV)/.compiled
# A model's tests share fits and compiled code, so they stay on one worker: see tests/selection.py.
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadgroup --no-loadscope-reorder
MODEL :=
ONLY := $(if $(MODEL),--model $(MODEL))

.PHONY: install links demo test test-slow lint validate bench notebooks

install: $(INSTALLED) $(COMPILED) links

$(BIN)/python:
	python="$(or $(PYTHON),$$(sh scripts/find-python))" && "$$python" -m venv $(VENV)

# pip would byte-compile on one core, and the packages' own tests too.
$(INSTALLED): pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --constraint $(CONSTRAINTS) --editable '.[dev]'
	-@$(BIN)/python -m compileall -qq -j 0 -x '/tests/' $(VENV)/lib
	touch $@

# Numba's cache of a kernel does not notice a change to one that it calls in another file.
$(COMPILED): $(shell find inference models -name '*kernels.py') | $(BIN)/python
	@find $(or $(NUMBA_CACHE_DIR),inference models) -name '*.nb[ic]' -delete && touch $@

# Type checkers cannot follow setuptools' package-dir, so give them the installed layout.
links:
	@rm -rf .typing && mkdir -p .typing/envbayes
	@for path in envbayes/*.py envbayes/py.typed models inference data; do \
		ln -s "../../$$path" .typing/envbayes/; done

demo: install
	$(BIN)/envbayes demo -o out/demo

test: install
	$(PYTEST) $(ONLY) -m 'not (slow or validation)'

test-slow: install
	$(PYTEST) $(ONLY) -m 'slow and not validation'

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd .typing && ../$(BIN)/mypy --config-file ../pyproject.toml --cache-dir ../.mypy_cache -p envbayes

validate: install
	$(BIN)/pytest $(ONLY) -m validation -s

bench: install
	$(BIN)/python benchmarks/run.py $(PARTS)

notebooks: install
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb
