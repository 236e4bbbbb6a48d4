PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
# The theme warns of MkDocs 2, which the docs extra rules out.
MKDOCS := NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs
# pip writes bytecode on one core, and this on all. Like pip, pass over files for other Pythons.
BYTECODE := $(BIN)/python -W ignore -m compileall -qq -j 0 -x '/tests/' .venv/lib diaggym agents benchmarks || true
# The tests import few of the installed files, so there Python writes the bytecode as it goes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: check lint types kernels benchmark test setup format speed leaderboard recipes browser docs serve-docs

setup: .venv/.agents

benchmark: setup
	$(BIN)/diaggym benchmark --track standard

test:
	$(MAKE) --jobs 3 --no-print-directory kernels browser lint types
	$(BIN)/pytest --numprocesses auto --dist worksteal

check: lint
	$(BIN)/pytest --quiet --numprocesses auto --dist worksteal -m "not slow" tests/core tests/test_layout.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: .venv/.dev
	$(BIN)/mypy

kernels: .venv/.numba
	PYTHONPATH=. $(BIN)/python tests/warm_up.py

format: .venv/.dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

speed: .venv/.dev
	$(BIN)/diaggym speed --page docs/performance.md

leaderboard: setup
	$(BIN)/python -m diaggym_bench.leaderboard $(TRACK) $(if $(ADD),--add "$(ADD)")

docs: .venv/.docs
	$(MKDOCS) build

serve-docs: .venv/.docs
	$(MKDOCS) serve

recipes: setup
	$(MAKE) -C recipes

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "DiagGym needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.agents: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[agents]"
	@$(BYTECODE)
	touch $@

.venv/.docs: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[docs]"
	touch $@

# What the kernels need comes first, so that they compile while the rest is installed.
.venv/.numba: constraints.txt | $(BIN)/python
	$(INSTALL) gymnasium numba scipy
	touch $@

.venv/.dev: pyproject.toml .venv/.numba
	@# The peers have no wheels for some platforms, and their tests are then skipped.
	$(INSTALL) --editable ".[agents,cluster,dev,peers]" || $(INSTALL) --editable ".[agents,cluster,dev]"
	touch .venv/.agents $@

# The report's tests drive Chromium. Install it where that needs no password; elsewhere they skip.
browser:
	@command -v chromium >/dev/null || [ "$$(id -u)" != 0 ] || ! command -v apt-get >/dev/null \
		|| { apt-get update -qq && apt-get install -qq --yes --no-install-recommends chromium >/dev/null; }
