BIN := .venv/bin
INSTALLED := .venv/.installed
COMPILED := .venv/.compiled
# Tests of one file share their fits, so a file stays on one worker.
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: install links demo test test-slow lint validate bench notebooks

install: $(INSTALLED) $(COMPILED) links

$(BIN)/python:
	python="$(or $(PYTHON),$$(sh scripts/find-python))" && "$$python" -m venv .venv

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

# Numba's cache of a kernel does not notice a change to one that it calls in another file.
$(COMPILED): $(shell find inference models -name '*kernels.py') | $(BIN)/python
	@find inference models -name '*.nb[ic]' -delete && touch $@

# Type checkers cannot follow setuptools' package-dir, so give them the installed layout.
links:
	@rm -rf .typing && mkdir -p .typing/envbayes
	@for path in envbayes/*.py envbayes/py.typed models inference data; do \
		ln -s "../../$$path" .typing/envbayes/; done

demo: install
	$(BIN)/envbayes demo -o out/demo

test: install
	$(PYTEST) -m 'not (slow or validation)'

test-slow: install
	$(PYTEST) -m 'slow and not validation'

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd .typing && ../$(BIN)/mypy --config-file ../pyproject.toml --cache-dir ../.mypy_cache -p envbayes

validate: install
	$(BIN)/pytest -m validation -s

bench: install
	$(BIN)/python benchmarks/run.py $(PARTS)

notebooks: install
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb
