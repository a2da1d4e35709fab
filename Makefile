# Every target sets up what it needs, starting from Python 3.11+ and make.
PYTHON ?= python3
RANKS ?= 2
# As the command line sets them for itself; here for the tests, and for benchmarks and peers alike.
export NUMPY_MADVISE_HUGEPAGE ?= 0
export OPENBLAS_NUM_THREADS ?= 1
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: install demo test validate lint docs bench test-cluster test-container test-install

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) --editable '.[mpich]'
	touch $@

.venv/dev-installed: .venv/installed
	$(PIP) --editable '.[mpich,dev]'
	touch $@

demo: .venv/installed
	$(BIN)/mpiexec -n $(RANKS) $(BIN)/python -m mpiapp demo

test: .venv/dev-installed
	$(BIN)/python -m pytest --numprocesses 2 --dist loadscope

validate: .venv/dev-installed
	$(BIN)/python -m pytest --numprocesses 2 --dist loadscope -m validation -rP --show-capture=stdout

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed
	$(BIN)/python -c 'from mpiapp.cli.starter import reference_text as text; print(text(), end="")' > docs/config.md

bench: .venv/dev-installed
	$(BIN)/python -m benchmarks

test-cluster: .venv/dev-installed
	bash tests/cluster/slurm.sh

test-container: .venv/dev-installed
	bash tests/cluster/container.sh

test-install:
	PYTHON=$(PYTHON) bash tests/install.sh
