PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all fetch lint docs

demo: .venv/.train.compiled
	@exec $(BIN)/foreband demo $(ARGS)

# Three processes keep two cores busy, since tests often wait for a server. The libraries' own
# threads would only spin. Files run in the order that tests/conftest.py gives them.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

test: .venv/.dev.compiled
	$(PYTEST) -m "not slow" $(ARGS)

test-all: .venv/.dev.compiled
	$(PYTEST) --fresh-processes $(ARGS)

# The tests fetch each server when they first need it. This fetches them all now.
fetch: .venv/.dev
	$(BIN)/python -m tests.install

lint: .venv/.dev docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, in build/manual. A broken link or anchor, or a page that the menu lacks, is an error.
docs: .venv/.dev
	$(BIN)/mkdocs build --strict

# One stamp for each extra, so that pip runs again only when the dependencies change.
.venv/.train .venv/.dev: .venv/.%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --editable ".[$*]"
	touch $@

# Without this, every process of a test run would compile the same kernels at once.
.venv/.%.compiled: .venv/.% $(shell find foreband -name '*.py')
	$(BIN)/foreband compile
	touch $@
