# Each command makes .venv and builds the kernels if it has to. See CONTRIBUTING.md.
PYTHON ?= python3
BIN := .venv/bin
# cython-lint runs pycodestyle from the path.
lint-kernels: export PATH := $(abspath $(BIN)):$(PATH)

.DEFAULT_GOAL := demo
.PHONY: demo test test-all coverage lint lint-kernels hooks docs figures bench peers fuzz sanitize installs oldest newest free-threaded emulate phy windows clean

demo: .venv/built
	$(BIN)/fdem demo

# Two processes share the cores, and BLAS threads would only spin.
QUICK := -m "not slow" --hypothesis-profile quick
test: OPTIONS = $(QUICK)
coverage: OPTIONS = $(QUICK) --cov --cov-report term --cov-report html
coverage: .venv/group-coverage
test test-all coverage: .venv/every-target .venv/group-test .venv/extras
	OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile $(OPTIONS)

lint: .venv/group-lint lint-kernels
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lint-kernels: .venv/group-lint
	$(BIN)/cython-lint src_cython/*.pyx src_cython/*/*.pxi

hooks: .venv/group-hooks
	$(BIN)/pre-commit install

# Warnings are errors. The site is build/docs/index.html.
docs: .venv/group-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

figures: .venv/extras
	$(BIN)/python docs/tutorials/run.py
	$(BIN)/python docs/drift.py

bench: .venv/group-bench
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/cores.py

peers: .venv/group-peers
	$(BIN)/python benchmarks/sorters.py

fuzz: .venv/group-test
	$(BIN)/python tests/support/fuzz.py

sanitize: .venv/group-test .venv/extras
	PYTHON=$(abspath $(BIN))/python .ci/sanitize

emulate windows: .venv/every-target
installs oldest newest free-threaded emulate phy windows: .venv/built
	PYTHON=$(abspath $(BIN))/python .ci/$@

clean:
	rm -rf .venv build *.egg-info fdem/_kernels/*.so fdem/_kernels/builds.pyi

$(BIN)/pip:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "pip>=25.1"

# Only what changed is compiled again. The demo needs one vector target, and the tests all of them.
.venv/built: pyproject.toml setup.py $(wildcard src_cython/*.* src_cython/*/*) | $(BIN)/pip
	@echo "Installing fdem and compiling its kernels; this takes a minute or two."
	FDEM_BUILD=widest $(BIN)/pip install --quiet --editable .
	@touch $@

.venv/every-target: .venv/built
	@echo "Compiling the kernels for the narrower vector targets."
	$(BIN)/pip install --quiet --editable .
	@touch $@

# By name, the project counts as installed, and is not compiled again.
.venv/extras: .venv/built
	$(BIN)/pip install --quiet 'fdem-spectral[ephys,nwb,pynapple,parquet,dask,examples]'
	@touch $@

.venv/group-%: .venv/built
	$(BIN)/pip install --quiet --group $*
	@touch $@
