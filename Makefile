# Each target sets up .venv first. Pass options as in: make run ARGS="dataset=fashion method=arr"
PYTHON ?= $(firstword $(foreach name,python3 python3.13 python3.12 python3.11,$(shell \
	$(name) -c 'import sys; assert (3, 11) <= sys.version_info < (3, 14); print("$(name)")' 2>/dev/null)))
BIN := .venv/bin
PIP = $(BIN)/python -m pip install --quiet --no-compile
LOCKED := --no-deps -r requirements.lock --editable .
TORCH := torch==2.13.0 transformers==5.27.1
TORCH_TESTS = $(shell grep -rl --include='*.py' mark.torch tests)
# The checks are small and run side by side: spinning threads would only slow them.
QUIET_THREADS := OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1
# Modules are compiled when first used, which beats compiling them all or every time.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run kernels test test-torch test-oldest lint docs headline paper benchmark lock

run: .venv/ready
	$(BIN)/python experiments/run.py $(ARGS)

kernels: .venv/ready
	$(BIN)/python tests/compile_kernels.py

# A third process fills the cores while others wait for a server or a sweep.
test: kernels
	$(QUIET_THREADS) $(BIN)/python -m pytest -n 3 --dist worksteal $(ARGS)

# The extra "torch" is large, and its build depends on the machine, so the lock leaves it out.
test-torch: .venv/ready
	$(PIP) --constraint requirements.lock $(TORCH)
	$(BIN)/python -c "from ttlearn.images import Pretrained; Pretrained(download=True).network()"
	$(QUIET_THREADS) $(BIN)/python -m pytest -m torch $(TORCH_TESTS) $(ARGS)

# The lowest version of each dependency that pyproject.toml allows, in an environment of its own.
test-oldest: .venv/ready
	$(PIP) uv
	$(BIN)/uv venv --quiet --allow-existing --python $(PYTHON) .venv-oldest
	$(BIN)/uv pip install --quiet --python .venv-oldest --resolution lowest-direct --upgrade \
		--editable ".[test,dask,onnx,slurm]"
	$(MAKE) test BIN=.venv-oldest/bin

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Any warning, such as a broken link, fails the build.
docs: .venv/ready
	$(QUIET_THREADS) $(BIN)/sphinx-build --quiet --fail-on-warning --keep-going --conf-dir docs . site
	@echo "Open site/docs/index.html"

headline: .venv/ready
	$(BIN)/python experiments/report.py --run headline $(ARGS)

paper: .venv/ready
	$(BIN)/python experiments/report.py --run paper kernels spread alpha dmrg $(ARGS)

benchmark: .venv/ready
	$(BIN)/python experiments/benchmark.py $(ARGS)

lock: .venv/ready
	$(PIP) uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header \
		$(foreach name,dask onnx optuna slurm test docs lint,--extra $(name)) \
		--no-annotate --output-file requirements.lock pyproject.toml

# uv installs several times faster than pip, but does not read pip's settings, such as its mirror.
.venv/ready: pyproject.toml requirements.lock
	@test -n "$(PYTHON)" || { echo "ttlearn needs Python 3.11, 3.12 or 3.13: make PYTHON=/path/to/it"; exit 1; }
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	{ $(PIP) uv && $(BIN)/uv pip install --quiet --python .venv $(LOCKED); } || $(PIP) $(LOCKED)
	touch $@
