# Each target sets up the virtual environment by itself. PYTHON names an interpreter of version 3.11 or later.
PYTHON ?= $(shell for name in python3.11 python3 python; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$name && break; done)
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint clean

demo: $(VENV)/.installed
	mkdir -p demo
	"$(BIN)/mpirun" -n 2 "$(BIN)/sparsemd" run examples/water-100.xyz --solver sparse --temperature 300 --seed 1 \
		--timestep 0.5 --steps 240 --frame-every 2 --output demo/water.h5 --overwrite
	"$(BIN)/sparsemd" report demo/water.h5 --output demo/report.html --overwrite
	@echo "Open demo/report.html in a browser."

test: $(VENV)/.installed-test
	"$(BIN)/python" -m pytest --numprocesses auto --dist worksteal $(PYTEST_FLAGS)

lint: $(VENV)/.installed-test
	"$(BIN)/ruff" check .
	"$(BIN)/mypy"

clean:
	rm -rf "$(VENV)" demo build dist *.egg-info

$(VENV)/.installed: setup.cfg pyproject.toml
	@test -n "$(PYTHON)" || { echo "No Python 3.11 or later found. Name one: make PYTHON=/path/to/python3.11" >&2; exit 1; }
	test -x "$(BIN)/pip" || "$(PYTHON)" -m venv "$(VENV)"
	"$(BIN)/python" -m pip install --quiet --editable ".[mpich]"
	touch $@

$(VENV)/.installed-test: $(VENV)/.installed
	"$(BIN)/python" -m pip install --quiet --editable ".[mpich,hartree-fock,test]"
	touch $@
