PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: demo test lint install benchmark stubs sample

demo: $(INSTALLED)
	$(BIN)/leeway demo -o out/demo --overwrite

test: $(INSTALLED)
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/buf lint protos
	$(BIN)/hadolint docker/Dockerfile

install: $(INSTALLED)

benchmark: $(INSTALLED)
	$(BIN)/python benchmarks/speed.py

stubs: $(INSTALLED)
	$(BIN)/python tools/make_stubs.py

sample: $(INSTALLED)
	$(BIN)/python -c "import pathlib, leeway.workflows.demo as demo; demo.write_sample(pathlib.Path('sample_dicom'))"

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'Leeway needs Python 3.11 or later. Try: make PYTHON=python3.12')"
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable ".[all,dev]"
	@touch $@
