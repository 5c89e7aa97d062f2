export VENV ?= .venv
BIN := $(VENV)/bin
# Tests start `mpirun` and `dolfinx-tamed` by name, and must get those of the environment.
export PATH := $(abspath $(BIN)):$(PATH)

# The two workers fill two cores, so a second BLAS thread would only spin.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal
# What depends most on the build of DOLFINx, MPI, HDF5 and gmsh.
SMOKE := tests/test_environment.py tests/backends/test_dense.py tests/io/test_fields.py \
  tests/io/test_stored_checkpoints.py tests/meshes/test_partition.py tests/meshes/test_shapes.py

.DEFAULT_GOAL := help
.PHONY: help env demo test quick smoke lint docs bench clean

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / {printf "make %-6s %s\n", $$1, $$2}' Makefile

env: ## Build .venv (DOLFINX=conda or DOLFINX=wheel chooses the build of DOLFINx)
	@bash scripts/env.sh

demo: env ## Run 3D Allen-Cahn in a ball on two ranks, and draw it
	$(BIN)/mpirun -n 2 $(BIN)/dolfinx-tamed run demos/ball.toml -o out/demo --overwrite
	$(BIN)/dolfinx-tamed plot out/demo
	@echo "The picture is out/demo/field.png"

# The tests start hundreds of processes, which must not each compile the package again.
test quick smoke: export PYTHONDONTWRITEBYTECODE :=

test: env ## Run all the tests, serially and then on three ranks
	$(PYTEST)
	bash scripts/mpi_pytest.sh 3

quick: env ## Run the serial tests without the slow ones (TESTS=tests/noise picks some)
	$(PYTEST) -m "not slow" $(TESTS)

smoke: env ## Run a short subset that tries the installation
	$(PYTEST) -m "not slow" $(SMOKE)
	bash scripts/mpi_pytest.sh 3 $(SMOKE)

lint: env ## Check style, formatting and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: env ## Build the manual in site/
	$(BIN)/mkdocs build --strict

bench: env ## Run the benchmarks
	@bash scripts/env.sh bench
	$(BIN)/python benchmarks/run.py

clean: ## Remove build products, tool caches and out/demo; keep .venv and other runs
	rm -rf build dist site out/demo .hypothesis .mypy_cache .pytest_cache .ruff_cache
	find . -name '.venv*' -prune -o -name __pycache__ -type d -prune -exec rm -rf {} +
