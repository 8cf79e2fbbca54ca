# Every target sets up .venv for itself, with the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# Dependencies are byte-compiled as they are first used, which is much sooner than all at once.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint setup

demo: $(READY)
	$(BIN)/python infer.py --demo -o out/demo --overwrite

# Two workers with a thread each get through small problems sooner than one with two.
test: lint
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	touch $@
