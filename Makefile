PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo figure4 benchmark test

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/sysid simulate --out demo --n 8 --m 7 --steps 401
	$(BIN)/sysid identify demo/log.csv --states 2-9 --inputs 10-16 --no-offset --no-refine \
		--truth demo/truth.json --out demo

figure4: $(READY)
	$(BIN)/python -m experiments.paper.figure4

benchmark: $(READY)
	$(BIN)/pip install --quiet --editable ".[peers]"
	$(BIN)/python -m experiments.benchmark

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses auto --maxprocesses 4
