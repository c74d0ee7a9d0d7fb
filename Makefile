# Every target makes .venv and installs what it needs. It takes Python 3.11+, and for pyqg a C compiler.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# Away from constraints.txt, the libraries use what other libraries have deprecated.
OTHER_VERSIONS := -W ignore::DeprecationWarning -W ignore::FutureWarning
# pytest would otherwise rewrite every package that offers a plugin, such as all of zarr.
IN_PARALLEL := --disable-plugin-autoload -p xdist --numprocesses 2 --dist worksteal -q
ANEMOI := tests/libraries/test_anemoi.py
HYBRIDS := hybrid_ksd, hybrid_wasserstein, hybrid_wasserstein_unlabelled, hybrid_ksd_calibrated

.PHONY: demo docs wheel-check test test-lowest test-libraries lint bench install-check pyqg

# The simulated reference is drawn from the test system itself, so it has full trust.
demo: .venv/base.done  ## Compare hybrid losses with calibration on simulated data
	@$(BIN)/dicali compare lds --output outputs/demo --set "networks=[tanh]" --set trust=1 \
		--set "methods=[raw, mean_shift, ksd, tuned, $(HYBRIDS)]"

test: .venv/dev.done .venv/pyqg.done  ## Run every test and doctest
	$(BIN)/pytest $(IN_PARALLEL)

test-lowest: .venv-lowest/done  ## Run the tests on the lowest versions that pyproject.toml allows
	.venv-lowest/bin/pytest $(IN_PARALLEL) $(OTHER_VERSIONS)

test-libraries: .venv-libraries/done .venv-anemoi/done  ## Run the callbacks on other libraries' modules (14 GB)
	.venv-libraries/bin/pytest -q $(OTHER_VERSIONS) tests/libraries --ignore $(ANEMOI)
	.venv-anemoi/bin/pytest -q $(OTHER_VERSIONS) $(ANEMOI)

lint: .venv/dev.done  ## Run ruff on everything, and mypy on the source
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev.done  ## Build the documentation into site/. A broken link is an error
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

wheel-check: .venv/dev.done  ## Check that every dependency has a wheel for each platform
	bash .ci/wheel-check

bench: .venv/dev.done  ## Measure speed and memory beside the peers
	$(BIN)/python benchmarks/speed.py

install-check: .venv/dev.done  ## Install a wheel and a git URL in new environments, and use them
	PYTHON=$(PYTHON) bash .ci/install-check

pyqg: .venv/pyqg.done  ## Add pyqg, for `dicali compare qg`

.venv/base.done: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

.venv/dev.done: .venv/base.done
	$(INSTALL) --editable ".[dev]"
	touch $@

# Those versions have wheels for Python 3.11 alone.
.venv-lowest/done: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	# The tests write Zarr's format 3, which the package's version 2 cannot.
	$(PYTHON) .ci/lowest.py | sed 's/^zarr==.*/zarr==3.0.8/' > .venv-lowest/pins.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/pins.txt --editable ".[test]"
	PIP_CONSTRAINT=.venv-lowest/pins.txt .venv-lowest/bin/dicali install-pyqg
	touch $@

# Two of the libraries need torchvision, and so a torch of their own.
.venv-libraries/done: pyproject.toml
	$(PYTHON) -m venv .venv-libraries
	.venv-libraries/bin/python -m pip install --quiet --editable . hypothesis pytest \
		"darts[torch]==0.48.1" lightning-uq-box==0.2.0 neural-lam==0.7.0 torchgeo==0.8.1 \
		torch==2.14.1 torchvision==0.29.1
	touch $@

# anemoi needs an older torch than those, and zarr 2.
.venv-anemoi/done: pyproject.toml
	$(PYTHON) -m venv .venv-anemoi
	.venv-anemoi/bin/python -m pip install --quiet --editable . hypothesis pytest \
		"anemoi-training[plotting]==0.17.1"
	touch $@

.venv/pyqg.done: .venv/base.done
	PIP_CONSTRAINT=constraints.txt $(BIN)/dicali install-pyqg
	touch $@
