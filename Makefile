PYTHON ?= python3
BIN := .venv/bin
export OMP_NUM_THREADS := 1

# The release that the figures were measured with. Where it has no wheel, pip chooses another.
TORCH ?= torch==2.13.0

# mpi4py and petsc4py have a folder of their own, so that nothing else runs with MPI.
MPI := $(CURDIR)/.venv/mpi
MPIRUN ?= mpirun --allow-run-as-root --oversubscribe --mca mpi_yield_when_idle 1 \
	--mca btl self,vader --mca oob_tcp_if_include lo
PETSC_DIR ?= /usr/lib/petsc
PETSC_VERSION ?= 3.18.5

# The environment of the oldest releases. PyPI's torch for Linux brings CUDA, so it takes 6 GB.
OLDEST ?= .venv/oldest

.PHONY: demo test test-oldest test-mpi dev bench tutorials docs

demo: .venv/.base
	$(BIN)/python examples/demo.py

test: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONWARNDEFAULTENCODING=1 $(BIN)/pytest -n 2 -q

# The tests on the lower bounds in pyproject.toml, which have wheels for Python 3.11.
test-oldest: $(OLDEST)/.done
	$(OLDEST)/bin/pytest -n 2 -q

# The OpenMDAO driver on two ranks; a test that hangs ends the job after a minute.
# On Debian 12, first: apt-get install libpetsc-real-dev openmpi-bin
test-mpi: $(MPI)/.done
	PYTHONPATH=$(MPI) OPENMDAO_USE_MPI=1 $(MPIRUN) -n 2 $(BIN)/python -m mpi4py -m pytest -q -x \
		-p no:cacheprovider -o faulthandler_timeout=60 -o faulthandler_exit_on_timeout=true \
		tests/interfaces/openmdao/on_two_ranks.py

# Run the notebooks and store their outputs.
tutorials: dev
	$(BIN)/python tutorials/store_outputs.py

# The manual as a site, in build/docs. Warnings are errors.
docs: .venv/.docs
	$(BIN)/sphinx-build -q -E -W --keep-going -c docs -d build/doctrees . build/docs
	@echo "Open build/docs/index.html"

dev: .venv/.dev

# Install the peers and the simulators that only `python -m benchmarks` needs.
bench: .venv/.dev
	$(BIN)/pip install -q -e ".[bench]"

.venv/.base: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "botorch_nlc needs Python 3.11 or later, not " + sys.version.split()[0] + ". Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q "$(TORCH)" || echo "$(TORCH) has no wheel here; taking another release."
	$(BIN)/pip install -q -e .
	touch $@

.venv/.dev: .venv/.base
	$(BIN)/pip install -q -e ".[dev]"
	touch $@

.venv/.docs: .venv/.base
	$(BIN)/pip install -q -e ".[docs]"
	touch $@

$(OLDEST)/.done: pyproject.toml tests/oldest.py
	$(PYTHON) -m venv $(OLDEST)
	$(PYTHON) tests/oldest.py > $(OLDEST)/requirements.txt
	$(OLDEST)/bin/pip install -q -r $(OLDEST)/requirements.txt -e .
	touch $@

# petsc4py must match the installed PETSc, and 3.18 builds only with these older tools.
$(MPI)/.done: | .venv/.dev
	$(BIN)/pip install -q --upgrade --target $(MPI)/tools "cython<3" "setuptools<70" wheel
	$(BIN)/pip install -q --upgrade --target $(MPI) mpi4py
	PYTHONPATH=$(MPI)/tools PETSC_DIR=$(PETSC_DIR) $(BIN)/pip install -q --upgrade --target $(MPI) \
		--no-build-isolation --no-deps petsc4py==$(PETSC_VERSION)
	touch $@
