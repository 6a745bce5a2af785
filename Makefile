PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# Each worker of pytest has a core to itself.
PYTEST := SYSID_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4
# Without cached bytecode, each process that a test starts would compile its libraries anew.
unexport PYTHONDONTWRITEBYTECODE

LOWEST := build/lowest
PLATFORMS := x86_64-apple-darwin aarch64-apple-darwin x86_64-pc-windows-msvc x86_64-manylinux_2_28

.PHONY: demo figure4 benchmark scorecard test slow lowest wheels

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip install --quiet --python .venv --editable ".[dev]"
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

scorecard: $(READY)
	$(BIN)/python -m experiments.scorecard $(ARGS)

# Compiling beside mypy fills the idle core, and spares each worker its own compilation.
test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy & $(BIN)/sysid compile && wait $$!
	$(PYTEST)

slow: $(READY)
	$(PYTEST) -m slow

# The tests, with every dependency at its floor. Those releases have wheels for Python 3.11, and
# that matplotlib calls names which a newer pyparsing warns of.
lowest: $(READY)
	$(BIN)/uv venv --quiet --clear --python $(PYTHON) $(LOWEST)
	$(BIN)/uv pip compile --quiet pyproject.toml --extra cluster --extra excel \
		--python $(LOWEST) --resolution lowest-direct --no-emit-package pyparsing > $(LOWEST)/floors.txt
	$(BIN)/uv pip install --quiet --python $(LOWEST) --constraints $(LOWEST)/floors.txt \
		--editable ".[dev]" "pyparsing<3.3"
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba $(LOWEST)/bin/pytest $(TESTS)

# Whether an install needs no compiler on each platform. numba has no release for Python 3.14 on
# Intel Macs. Its 0.63.0b1 would resolve, but that llvmlite holds code for Apple silicon only.
wheels: $(READY)
	set -e; for platform in $(PLATFORMS); do for python in 3.11 3.12 3.13 3.14; do \
		if [ "$$platform $$python" = "x86_64-apple-darwin 3.14" ]; then \
			echo "$$platform, Python $$python: not supported"; continue; \
		fi; \
		$(BIN)/uv pip compile --quiet pyproject.toml --extra cluster --extra excel \
			--only-binary :all: --python-platform $$platform --python-version $$python > /dev/null; \
		echo "$$platform, Python $$python: wheels resolve"; \
	done; done
