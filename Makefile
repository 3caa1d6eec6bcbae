PYTHON ?= $(firstword $(foreach name,python3 python3.14 python3.13 python3.12 python3.11,\
	$(shell $(name) -c 'import sys; sys.version_info < (3, 11) or print("$(name)")' 2>/dev/null)))
VENV ?= .venv
BIN := $(VENV)/bin
FOLDERS := actors admin protocol
INSTALL := PGBATON_NO_COMPILE=1 $(BIN)/python -m pip install --quiet --disable-pip-version-check
SYSTEM_POSTGRES := $(shell command -v initdb) $(PGBATON_POSTGRES_BIN) \
	$(wildcard /usr/lib/postgresql/*/bin/initdb $(shell pg_config --bindir 2>/dev/null)/initdb)
POSTGRES := $(if $(strip $(PG) $(SYSTEM_POSTGRES)),,$(VENV)/.extra-postgres)
ON_PG := $(if $(PG),folder=$$(.ci/find-postgres '$(PG)') && PGBATON_POSTGRES_BIN="$$folder")
# python-ldap is built from source.
LDAP := $(if $(wildcard /usr/include/sasl/sasl.h),$(if $(wildcard /usr/include/ldap.h),$(VENV)/.extra-ldap))
NODE_DRIVER := $(if $(shell command -v npm),tests/compat/node_modules)

.PHONY: help venv compile uncompile demo test lint bench soak fuzz
.NOTPARALLEL:

help:
	@echo "make demo       run clients through the pooler to a scratch PostgreSQL (ARGS=--keep)"
	@echo "make test       run the test suite (ARGS go to pytest)"
	@echo "make lint       run ruff, mypy and import-linter"
	@echo "make bench      compare with PgBouncer and direct connections (ARGS=--help)"
	@echo "make soak       ten minutes of bank transfers under faults (ARGS=--help)"
	@echo "make fuzz       run each parser under atheris (ARGS=--help)"
	@echo "make venv       install pgbaton and the development tools into $(VENV)"
	@echo "make compile    build the compiled modules beside their sources"
	@echo "make uncompile  remove them"
	@echo "PG=18           with demo, test, bench or soak: use that major version of PostgreSQL"

$(BIN)/pip:
	$(if $(PYTHON),,$(error Python 3.11 or later is needed; name it with PYTHON=/path/to/python))
	$(PYTHON) -m venv $(VENV)

$(VENV)/.extra-%: pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable '.[$*]'
	@touch $@

venv: $(VENV)/.extra-compile $(VENV)/.extra-dev $(LDAP) $(POSTGRES)

# Always runs: it rebuilds only what changed, and drops libraries that would shadow a source.
compile: $(VENV)/.extra-compile
	$(BIN)/python setup.py --quiet build_ext --inplace

uncompile:
	find $(FOLDERS) -name '*.so' -delete

demo: compile $(POSTGRES)
	$(ON_PG) $(BIN)/pgbaton demo $(ARGS)

tests/compat/node_modules: tests/compat/package.json
	cd tests/compat && npm install --no-package-lock --no-audit --no-fund --ignore-scripts
	@touch $@

test: venv compile $(NODE_DRIVER)
	$(ON_PG) $(BIN)/python -m pytest -n 2 $(ARGS)

bench: venv compile
	$(ON_PG) $(BIN)/python -m tests.bench $(ARGS)

soak: venv compile
	$(ON_PG) $(BIN)/python -m tests.chaos $(ARGS)

# Coverage guides the fuzzer, and compiled modules report none.
fuzz: $(VENV)/.extra-fuzz uncompile
	$(BIN)/python -m tests.fuzz $(ARGS)

# mypy and import-linter need the folders where their import names say they are.
lint: $(VENV)/.extra-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@mkdir -p build/typed/pgbaton
	@for folder in $(FOLDERS); do ln -sfn ../../../$$folder build/typed/pgbaton/$$folder; done
	MYPYPATH=build/typed $(BIN)/mypy $(addprefix --package pgbaton.,$(FOLDERS))
	PYTHONPATH=build/typed $(BIN)/lint-imports --no-cache --no-logo
