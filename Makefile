PYTHON ?= python3
BIN := .venv/bin
FOLDERS := geometry solver storage workers pipeline

.PHONY: install demo test sweep lint types bench bench-quick

install: .venv/installed

# uv installs in seconds what takes pip minutes. Without one on PATH, it is put into .venv.
UV := $(or $(shell command -v uv),$(BIN)/uv)
# uv is always told which Python to use, and must not fetch another.
export UV_PYTHON_DOWNLOADS := never

# uv leaves bytecode to the first import, so Python must be free to keep it: a run has many processes.
unexport PYTHONDONTWRITEBYTECODE

.venv/installed: EXTRAS = dev
.venv/runnable: EXTRAS = examples
.venv/installed .venv/runnable: pyproject.toml constraints.txt
	test -x $(BIN)/python -a -x "$(UV)" || $(PYTHON) -m venv .venv
	test -x "$(UV)" || $(BIN)/python -m pip install --quiet --constraint constraints.txt uv
	"$(UV)" pip install --quiet --python $(BIN)/python --constraint constraints.txt --editable ".[$(EXTRAS)]"
	touch $@

demo: .venv/runnable
	test -d data/demo.zarr || $(BIN)/georce generate --manifold fisher_gaussian --dim 2 --n 1000000 --to data/demo.zarr
	$(BIN)/georce run configs/demo.yaml --out runs/demo-$$(date +%Y%m%d-%H%M%S)

# DATA names the folder of public data that benchmarks/README.md describes.
bench: install
	$(BIN)/python -m benchmarks $(if $(DATA),--data "$(DATA)")

bench-quick: install
	$(BIN)/python -m benchmarks --quick $(if $(DATA),--data "$(DATA)")

# Each process takes a run of neighbouring tests, which share fixtures and compiled code. The one
# that finishes first takes over half of what the other has left.
test: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal

sweep: install
	cd tests && OMP_NUM_THREADS=1 ../$(BIN)/python -m sweep

lint: install types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow the folder mapping in pyproject.toml, so it reads a copy laid out as installed.
types: install
	rm -rf build/typing && mkdir -p build/typing
	cp -Rp api build/typing/georce && cp -Rp $(FOLDERS) build/typing/georce
	$(BIN)/mypy
