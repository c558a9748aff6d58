# Everything that make builds goes to build/.

SHELL := bash
.SHELLFLAGS := -e -o pipefail -c
.DELETE_ON_ERROR:
.PHONY: demo test test-long test-oldest lint bench figures paper-figures verify man docs wheel install uninstall clean

PYTHON ?= python3
PREFIX ?= $(HOME)/.local
VENV := build/venv
BIN := $(VENV)/bin
TOOLS := lhmc $(addprefix lhmc-,matrix exact simulate measure acf fit plot)

export PATH := $(CURDIR)/$(BIN):$(PATH)
export HYPOTHESIS_STORAGE_DIRECTORY := $(CURDIR)/build/cache/hypothesis

demo: $(VENV)/tools
	lhmc-matrix -L 16,24,32,48,64 -m 0.25 -z c -s lex | lhmc-exact -o mag2 | \
	  lhmc-simulate -n 200000 --seed 1 | lhmc-acf | lhmc-fit

test: $(VENV)/dev
	$(BIN)/pytest -q -n auto --dist worksteal -m 'not long'

test-long: $(VENV)/dev
	$(BIN)/pytest -q -n auto --dist worksteal -m long

# All tests, with every dependency at the lower bound that pyproject.toml states.
test-oldest:
	$(PYTHON) -m venv --clear build/oldest
	sed -n '/^dev =/d; /^bench =/d; /^requires/d; p' pyproject.toml | grep -oE '[a-z0-9-]+>=[0-9.]+' | \
	  sed 's/>=/==/' > build/oldest/bounds.txt
	build/oldest/bin/pip install -q -c build/oldest/bounds.txt -e '.[dev,cluster,formats]'
	build/oldest/bin/pytest -q -n auto --dist worksteal

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# One at a time with, say, `make bench BENCH=simulate`.
BENCH ?= startup exact simulate chains phi4 spins gauge hmc graphs estimators acf masses reweighting reading
bench: $(VENV)/bench
	for name in $(BENCH); do $(BIN)/python -m tests.bench.$$name; done

# The checks of the manual's results. `make -j2 verify` runs two at a time, and `make verify-paper` one.
CLAIMS := paper phi4 spins gauge algorithms defaults fits spectra analyses cases
verify: $(CLAIMS:%=verify-%)
verify-%: $(VENV)/dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.claims.$*

man: $(VENV)/tools
	$(BIN)/python man/options.py

# The output of the manual's examples, and its Python reference. PAGES= names the pages to refresh.
docs: $(VENV)/dev
	$(BIN)/python -m docs.refresh $(PAGES)

wheel: $(VENV)/dev
	$(BIN)/pip wheel -q --no-deps --no-build-isolation -w build/wheel .

# The tools get an environment of their own, and links in bin/.
install:
	$(PYTHON) -m venv "$(PREFIX)/lib/lhmc"
	"$(PREFIX)/lib/lhmc/bin/pip" install -q .
	mkdir -p "$(PREFIX)"/{bin,share/man/man1,share/man/man5}
	for tool in $(TOOLS); do ln -sf "../lib/lhmc/bin/$$tool" "$(PREFIX)/bin/$$tool"; done
	for page in man/man?/*; do install -m 644 "$$page" "$(PREFIX)/share/$$page"; done

uninstall:
	rm -rf "$(PREFIX)/lib/lhmc"
	for tool in $(TOOLS); do rm -f "$(PREFIX)/bin/$$tool"; done
	for page in man/man?/*; do rm -f "$(PREFIX)/share/$$page"; done

clean:
	rm -rf build

$(VENV)/tools: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("lhmc needs Python 3.11 or later; set PYTHON=" if sys.version_info < (3, 11) else 0)'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	$(BIN)/python -m compileall -q lhmc_cli
	touch $@

$(VENV)/dev: $(VENV)/tools
	$(BIN)/pip install -q -e '.[dev,cluster,formats]'
	touch $@

$(VENV)/bench: $(VENV)/dev
	$(BIN)/pip install -q -e '.[bench]'
	touch $@

include docs/figures.mk
