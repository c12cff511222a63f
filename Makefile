PYTHON ?= python3
BIN := .venv/bin
FOLDERS := geometry solver storage workers pipeline

.PHONY: install demo test test-gpu test-newest sweep lint types bench bench-quick bench-gpu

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

# pip's own settings can name PyTorch's build for CPUs, which is gigabytes smaller. uv ignores them.
.venv/torch: .venv/installed
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt torch
	touch $@

demo: .venv/runnable
	test -d data/surface.zarr || $(BIN)/georce generate --manifold euclidean --dim 4 --n 1000000 --to data/surface.zarr
	$(BIN)/georce run configs/demo.yaml --out runs/demo-$$(date +%Y%m%d-%H%M%S)

# DATA names the folder of public data that benchmarks/README.md describes.
bench: install
	$(BIN)/python -m benchmarks $(if $(DATA),--data "$(DATA)")

bench-quick: install
	$(BIN)/python -m benchmarks --quick $(if $(DATA),--data "$(DATA)")

# A process takes one file at a time, so that its tests share their fixtures. Left to itself, xdist
# would put last the files with the fewest tests, which are the longest.
test: install .venv/torch
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

# XLA's GPU compiler needs no GPU, only these wheels. They stay out of .venv, where JAX would find them.
CUDA := build/cuda
WITH_CUDA := PYTHONPATH=$(CUDA):. TF_CPP_MIN_LOG_LEVEL=2

$(CUDA)/installed: constraints.txt | install
	rm -rf $(CUDA)
	"$(UV)" pip install --quiet --python $(BIN)/python --constraint constraints.txt --target $(CUDA) \
		--no-deps jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12
	touch $@

test-gpu: install $(CUDA)/installed
	$(WITH_CUDA) $(BIN)/pytest --numprocesses 2 --dist worksteal tests/gpu

bench-gpu: install $(CUDA)/installed
	$(WITH_CUDA) $(BIN)/python -m benchmarks.gpu $(if $(DATA),--data "$(DATA)")

# What a new user gets: the wheel, with the latest libraries, on the newest Python that it admits.
NEWEST := build/newest
NEWEST_TESTS := test_installation.py geometry/backend/test_compiling.py workers/test_compile_cache.py
NEWEST_PYTHON ?= $(NEWEST)/python/bin/python

test-newest: install $(filter $(NEWEST)/%,$(NEWEST_PYTHON))
	"$(UV)" venv --quiet --clear --python "$(NEWEST_PYTHON)" $(NEWEST)/venv
	"$(UV)" build --quiet --clear --python $(NEWEST)/venv --out-dir $(NEWEST)/dist
	"$(UV)" pip install --quiet --upgrade --python $(NEWEST)/venv $(NEWEST)/dist/*.whl pytest
	"$(UV)" pip freeze --quiet --python $(NEWEST)/venv > $(NEWEST)/versions.txt
	cd $(NEWEST) && venv/bin/pytest $(addprefix ../../tests/,$(NEWEST_TESTS))

$(NEWEST)/python/bin/python: pyproject.toml
	@command -v micromamba >/dev/null || { echo "make test-newest needs micromamba on PATH, or a" \
		"Python of your own: make test-newest NEWEST_PYTHON=/path/to/python" >&2; exit 1; }
	rm -rf $(NEWEST)/python
	micromamba create --quiet --yes --prefix "$(CURDIR)/$(NEWEST)/python" --override-channels \
		--channel conda-forge "python$$(sed -n 's/^requires-python = "\(.*\)".*/\1/p' $<)"
	touch $@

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
