# Every target installs what it needs into .venv. ARGS goes to the demo or to pytest:
#   make demo ARGS="--train a.csv --test b.csv --inputs u --outputs y"
#   make test ARGS="tests/nn -x"

PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test lint docs

demo: $(VENV)/installed-demo
	$(BIN)/python -m torch_ekf.demo $(ARGS)

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest -n 2 $(ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict

# pip is the last thing that venv writes, so an interrupted set-up starts again.
$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# One marker file for each extra of setup.cfg.
$(VENV)/installed-%: setup.cfg pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python -m pip install -c constraints.txt -e ".[$*]"
	touch $@
