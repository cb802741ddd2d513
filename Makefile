PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/.train
	@exec $(BIN)/foreband demo $(ARGS)

test: .venv/.dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# One stamp for each extra, so that pip runs again only when the dependencies change.
.venv/.%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --editable ".[$*]"
	@echo "Compiling the core, which takes about a minute the first time"
	@echo '{"series": "a", "time": "2026-01-01T00:00Z", "value": 1}' | $(BIN)/foreband pipe >/dev/null
	touch $@
