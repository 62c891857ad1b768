# Each target installs what it needs into .venv. Choose another Python with `make PYTHON=python3.12`.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
INSTALL := "$(BIN)/python" -m pip install --quiet --disable-pip-version-check --editable

.PHONY: run test lint imports typecheck bench differential fuzz calibration examples docs platforms

run: $(VENV)/run.stamp
	@"$(BIN)/epiloom" cea ceacov

test: $(VENV)/dev.stamp
	"$(BIN)/pytest" -n 2

lint: $(VENV)/dev.stamp
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	@$(MAKE) --no-print-directory imports typecheck

# mypy, import-linter and mkdocstrings do not follow setuptools' package-dir, so they read a tree of links laid out as
# the installed package is. Each call has its own tree, and the cache is plain files, so that two can run at once.
IN_PACKAGE_TREE = set -e; mkdir -p build; tree=$$(mktemp -d "$(CURDIR)/build/tree.XXXXXX"); \
	trap 'rm -rf "$$tree"' EXIT; trap 'exit 130' INT TERM; \
	mkdir "$$tree/epiloom"; \
	ln -s "$(CURDIR)"/epiloom/* "$(CURDIR)/compiler" "$(CURDIR)/runtime" "$(CURDIR)/specs" "$$tree/epiloom"; \
	cd "$$tree";

typecheck: | $(VENV)/bin/mypy
	@$(IN_PACKAGE_TREE) "$(BIN)/mypy" --config-file "$(CURDIR)/pyproject.toml" \
		--cache-dir "$(CURDIR)/.mypy_cache" --no-sqlite-cache -p epiloom

imports: $(VENV)/dev.stamp
	@$(IN_PACKAGE_TREE) "$(BIN)/lint-imports" --no-logo --no-cache "$(CURDIR)/pyproject.toml"

# Builds the website in build/site. A broken link or anchor fails the build.
docs: $(VENV)/docs.stamp
	@$(IN_PACKAGE_TREE) EPILOOM_PACKAGE_TREE="$$tree" PATH="$(BIN):$$PATH" \
		mkdocs build --config-file "$(CURDIR)/mkdocs.yml"

# Every property on generated specs: over an hour of CPU for 1,000, on an empty cache.
SPECS ?= 1000
differential: $(VENV)/dev.stamp
	EPILOOM_SPECS=$(SPECS) "$(BIN)/pytest" -n 2 tests/differential/test_long.py

INPUTS ?= 100000
fuzz: $(VENV)/dev.stamp
	EPILOOM_FUZZ_INPUTS=$(INPUTS) "$(BIN)/pytest" -n 2 --dist loadfile -rP tests/fuzz

# Simulation-based calibration of each method of fitting, with this many whole fits for each.
FITS ?= 200
calibration: $(VENV)/dev.stamp
	EPILOOM_CALIBRATION_FITS=$(FITS) "$(BIN)/pytest" -n 2 -rP tests/inference/test_calibration.py

# Runs the docs' slow examples too.
examples: $(VENV)/dev.stamp
	EPILOOM_DOCS_ALL=1 "$(BIN)/pytest" -n 2 tests/test_docs.py

# Tries the wheel under Wine and qemu, and with the oldest and newest dependencies. See docs/reference/platforms.md.
PLATFORMS_DIR ?= build/platforms
platforms:
	$(PYTHON) platforms/run.py "$(PLATFORMS_DIR)" $(PLATFORMS_OPTIONS)

# All of them run even if one misses a target. docs/performance.md lists the further ones.
# SINDH_DATA and NCEM_DATA name folders of the authors' tables. Without them, the specs use their stand-ins.
BENCHMARKS := workloads without_avx512 single_run exact startup lsp log_posterior particle_filter fitting
BENCHMARKS += stiff sparse limits scaling
TABLES = $(if $(SINDH_DATA),--sindh-data "$(SINDH_DATA)") $(if $(NCEM_DATA),--ncem-data "$(NCEM_DATA)")
bench: $(VENV)/bench.stamp
	@status=0; run() { "$(BIN)/python" "$$@" || status=1; }; \
	for name in $(BENCHMARKS); do run benchmarks/$$name.py; done; \
	run benchmarks/large_models.py sindh stochastic ncem compile sindh-report ncem-report $(TABLES); \
	$(if $(SINDH_DATA),run benchmarks/fit.py --data "$(SINDH_DATA)";) exit $$status

$(VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit("Epiloom needs Python 3.11 or later: name one with make PYTHON=..." if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv "$(VENV)"

$(VENV)/bin/mypy:
	@rm -f "$(VENV)/dev.stamp"
	@$(MAKE) --no-print-directory $(VENV)/dev.stamp

$(VENV)/run.stamp: pyproject.toml | $(VENV)/bin/pip
	$(INSTALL) .
	@touch $@

$(VENV)/dev.stamp: pyproject.toml | $(VENV)/bin/pip
	$(INSTALL) ".[all,dev]"
	@touch $@ $(VENV)/run.stamp

$(VENV)/docs.stamp: pyproject.toml | $(VENV)/bin/pip
	$(INSTALL) ".[docs]"
	@touch $@ $(VENV)/run.stamp

$(VENV)/bench.stamp: pyproject.toml | $(VENV)/bin/pip
	$(INSTALL) ".[bench]"
	@touch $@ $(VENV)/run.stamp
