# Every target sets up what it needs. ARGS is passed on, as in: make demo ARGS="--size 100000"
PYTHON = .venv/bin/python

.PHONY: setup demo test test-long test-debian test-packages bench paper docs

setup: .venv/.ready

.venv/.ready: pyproject.toml scripts/setup.sh
	scripts/setup.sh .venv dev
	touch $@

.venv-debian/.ready: pyproject.toml scripts/setup.sh
	scripts/system-packages.sh python3-dolfinx python3-dolfin python3-venv
	scripts/setup.sh .venv-debian test /usr/bin/python3
	touch $@

demo: setup
	$(PYTHON) demos/castle.py $(ARGS)

test: setup
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	$(PYTHON) -m mypy
	scripts/test.sh $(PYTHON) tests short

test-long: setup
	scripts/test.sh $(PYTHON) tests long

test-debian: .venv-debian/.ready
	scripts/test.sh .venv-debian/bin/python
	scripts/test.sh .venv-debian/bin/python tests/legacy

test-packages: setup
	scripts/test-packages.sh $(PYTHON)

.venv-peers/.ready: scripts/peers.sh | setup
	scripts/peers.sh $(PYTHON) .venv-peers
	touch $@

bench: setup .venv-peers/.ready
	$(PYTHON) -m benchmarks.run $(ARGS)

paper: setup
	OMP_NUM_THREADS=1 $(PYTHON) -m benchmarks.paper $(ARGS)

docs: setup
	$(PYTHON) -m sphinx -W -q docs site
