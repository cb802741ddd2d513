PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs

demo: .venv/.train.compiled
	@exec $(BIN)/foreband demo $(ARGS)

# Two processes share the cores already, and the libraries' own threads would only spin.
test: .venv/.dev.compiled
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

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

.venv/.%.compiled: .venv/.%
	@echo "Compiling the core, which takes a minute or two the first time"
	@echo '{"series": "a", "time": "2026-01-01T00:00Z", "value": 1}' | $(BIN)/foreband pipe >/dev/null
	touch $@
