PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip
FOLDERS := geometry solver storage workers pipeline

.PHONY: install demo test lint types bench bench-quick

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	test -d data/demo.zarr || $(BIN)/georce generate --manifold fisher_gaussian --dim 2 --n 1000000 --to data/demo.zarr
	$(BIN)/georce run configs/demo.yaml --out runs/demo-$$(date +%Y%m%d-%H%M%S)

bench: install
	$(BIN)/python -m benchmarks

bench-quick: install
	$(BIN)/python -m benchmarks --quick

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

lint: install types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow the folder mapping in pyproject.toml, so it reads a copy laid out as installed.
types: install
	rm -rf build/typing && mkdir -p build/typing
	cp -Rp api build/typing/georce && cp -Rp $(FOLDERS) build/typing/georce
	$(BIN)/mypy
