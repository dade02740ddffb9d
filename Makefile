PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv-oldest
# What demo-oldest leaves above its lower bound. `make demo-oldest HOLD=` leaves nothing.
HOLD ?= constraints.txt
# So that Lightning, kornia, POPPY and wandb run at their lower bounds too.
TINY_TRAINING := source=optics source.camera=acs_wfc source.n_templates=40 \
	model.n_templates=128 model.rank=24 model.network.width=4 schedule.epochs=1 \
	schedule.steps_per_epoch=3 schedule.validation_templates=8 schedule.validation_stars=1

# uv caches no bytecode. If Python may not either, every process compiles torch and astropy anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo demo-oldest paper test lint docs
install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	@# Torch comes through pip, whose settings may offer a CPU build. uv is far quicker for the rest,
	@# but does not read those settings, so pip takes over if it fails.
	$(BIN)/python -m pip install --quiet --no-compile --no-deps --constraint constraints.txt torch uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --constraint constraints.txt --editable ".[dev]" \
		|| $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	rm -rf outputs/demo
	$(BIN)/python sample.py

demo-oldest:
	rm -rf outputs/oldest
	$(PYTHON) -m venv $(OLDEST)
	$(PYTHON) scripts/lower_bounds.py $(HOLD) > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/pins.txt \
		--editable ".[download,sweep,cluster]"
	PIXELPSF_CACHE=outputs/oldest/cache $(OLDEST)/bin/python sample.py output=outputs/oldest/demo
	$(OLDEST)/bin/python train.py output=outputs/oldest/prior $(TINY_TRAINING)

# It needs the reference data that docs/benchmarks.md lists.
paper: install
	rm -rf outputs/paper
	$(BIN)/python -m benchmarks.paper

# By file, so that a run that several tests examine is made once.
test: install
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BIN)/python scripts/check_docstrings.py

docs: install
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs outputs/site
	@echo "Open outputs/site/index.html"
