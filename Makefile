# Written for GNU Make 3.81, which macOS ships.
PROFILE ?= standard
SEED ?= 1
JOBS ?= 2

# The matrices are small, so further BLAS threads would only spin. And glibc would hand each large array back
# to the system, to fetch its pages again for the next.
export OPENBLAS_NUM_THREADS ?= 1
export MALLOC_TRIM_THRESHOLD_ ?= 268435456
export MALLOC_MMAP_THRESHOLD_ ?= 33554432

.DEFAULT_GOAL := help
.PHONY: help all report html fits study cohort clinic replicate lab test lint bench data install clean
.DELETE_ON_ERROR:
.SUFFIXES:
MAKEFLAGS += --no-print-directory

help: ## list the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## /{printf "make %-10s %s\n", $$1, $$2}' Makefile
	@echo
	@echo 'PROFILE=smoke|standard|paper  SEED=1  JOBS=2  PYTHON=python3.12'
	@echo 'For your own data: COHORT=folder  FIT=icjm1|path/to/fit.nc  BY=hospital'
	@echo 'For the clinic: ON=2026-03-02  PROTOCOL="1 2 4 6 8 10"'
	@echo 'For studies: REPLICATES=n  WORKERS=n  SCHEDULER=tcp://host:port'

# ---- The environment

# An active conda environment made from environment.yml is used as it is.
CONDA_HAS_IT := $(if $(CONDA_PREFIX),$(wildcard $(CONDA_PREFIX)/lib/python3*/site-packages/icjm_utils-*.dist-info))
ifneq ($(if $(VENV)$(PYTHON),,$(CONDA_HAS_IT)),)
VENV := $(CONDA_PREFIX)
INSTALLED :=
else
VENV ?= .venv
INSTALLED := $(VENV)/installed
endif
BIN := $(VENV)/bin
REPORT := $(BIN)/python -m scripts.report --profile $(PROFILE)

install: $(INSTALLED) ## build .venv from the pinned list (the other targets do so when needed)

# That file names the Python that was asked for, so that asking for another installs again.
OTHER_PYTHON := $(if $(PYTHON),$(shell [ "$$(cat $(VENV)/installed 2>/dev/null)" = "$(PYTHON)" ] || echo FORCE))
$(INSTALLED): requirements.lock pyproject.toml $(OTHER_PYTHON)
	@PYTHON="$(PYTHON)" sh scripts/install.sh $(VENV)
	@echo "$(PYTHON)" > $@

# ---- The notebooks

# The folder travels in the environment, where spaces and quotes are safe.
ifneq ($(value COHORT),)
export ICJM_COHORT := $(value COHORT)
unexport COHORT
export ICJM_FIT := $(value FIT)
unexport FIT
export ICJM_BY := $(value BY)
unexport BY
REPORT += --cohort "$$ICJM_COHORT"
endif

RUN := $(PROFILE)
NOTEBOOKS := reports/$(RUN)/notebooks
RESULTS := results/$(RUN)
executed = $(patsubst %,$(NOTEBOOKS)/%.ipynb,$1)

# A notebook reruns if a file that it made is gone. Its run lists those files.
listing = $(RESULTS)/records/$1.outputs
made = $(listing) $(if $(wildcard $(listing)),$(shell cat $(listing)))
if_incomplete = $(if $(filter-out $(wildcard $(made)),$(made)),FORCE)
FORCE:

# A setting is a file named after its value, so that changing it reruns what depends on it.
SEED_SETTING := $(RESULTS)/settings/seed/is-$(SEED)
REPLICATES_SETTING := $(RESULTS)/settings/replicates/is-$(REPLICATES)
$(SEED_SETTING) $(REPLICATES_SETTING):
	@rm -rf $(@D) && mkdir -p $(@D) && touch $@

# Every notebook depends on all the source and all the data. A study's stored replicates outlast that.
SOURCE := $(shell find src data/pass_synthetic data/pbc data/prias -type f ! -name '.*' ! -path '*/.*' ! -name '*.pyc' ! -name '*.nb[ic]' ! -name '*.tmp*' 2>/dev/null)
INPUTS := $(INSTALLED) $(SEED_SETTING) $(SOURCE) $(if $(ICJM_COHORT),$(RESULTS)/cohort.json)
FITS := $(call executed,03_fit_icjm1 03_fit_icjm2)
STUDIES := $(call executed,07_simulation 09_study_bias 20_better_schedules 21_validation 10_audit \
	22_missed_biopsies 24_other_cohorts)

# The fit's notebook runs once for each model. The joint model that 02_build makes by hand converges only
# with more treated men than its default of 120 has.
PARAMETERS = $(if $(filter $@,$(FITS)),model=$(subst 03_fit_,,$*)) $(if $(filter paper/02_build,$(PROFILE)/$*),men=400) \
	$(if $(filter 30_own_cohort,$*),by="$$ICJM_BY") $(if $(filter 30_own_cohort 31_own_model,$*),fit="$$ICJM_FIT") \
	$(if $(filter $@,$(STUDIES)),replicates=$(REPLICATES) workers=$(WORKERS) scheduler=$(SCHEDULER))
source_of = notebooks/$(patsubst 03_fit_%,03_fit,$1).py
.SECONDEXPANSION:
$(NOTEBOOKS)/%.ipynb: $$(call source_of,$$*) $(INPUTS) $$(call if_incomplete,$$*)
	@echo "Running $*"
	@$(REPORT) execute:execute $< $* seed=$(SEED) $(PARAMETERS)

$(STUDIES): $(REPLICATES_SETTING)
$(call executed,04_effects 05_prediction $(if $(ICJM_COHORT),06_schedule)): $(FITS)
$(call executed,09_study_bias 20_better_schedules 08_headline 10_audit): $(call executed,07_simulation)
$(call executed,20_better_schedules): $(call executed,09_study_bias)
$(call executed,31_own_model): $(call executed,30_own_cohort)

ON_PASS := 01_data 03_fit_icjm1 03_fit_icjm2 04_effects 05_prediction 06_schedule
# The slowest start early, and the short ones fill the gaps at the end. Two that compile the same code are
# kept apart, so that the second finds it in the cache.
EVERY := 02_build 07_simulation 06_schedule 03_fit_icjm1 21_validation 09_study_bias 03_fit_icjm2 \
	22_missed_biopsies 24_other_cohorts 30_own_cohort 20_better_schedules 25_real_patients 23_scans 32_clinic \
	31_own_model 08_headline 10_audit 05_prediction 01_data 04_effects 00_overview
INDEX := reports/$(RUN)/README.md
SITE := reports/$(RUN)/html/index.html

ifeq ($(ICJM_COHORT),)
WANTED := $(EVERY)
cohort clinic:
	@echo 'Name the folder: make $@ COHORT="path/to/folder"' >&2; exit 2
else
WANTED := $(if $(filter cohort,$(MAKECMDGOALS)),30_own_cohort 31_own_model) \
	$(if $(filter all,$(MAKECMDGOALS)),$(ON_PASS))
endif

$(INDEX): $(call executed,$(WANTED)) scripts/report/index.py
	@$(REPORT) index:write_index

$(SITE): $(INDEX) scripts/report/site.py $(wildcard docs/sphinx/*.py docs/sphinx/static/*)
	@$(REPORT) site:build_site

report: $(SITE)

# With a cohort, a first pass finds its private folder and notes its checksums; a second makes the files.
ifeq ($(if $(ICJM_COHORT),$(RUN)),$(PROFILE))
all fits cohort: $(INSTALLED)
	@run=$$($(REPORT) index:note_cohort) && $(MAKE) $@ RUN=$$run
clinic: export ICJM_ON := $(value ON)
clinic: export ICJM_PROTOCOL := $(value PROTOCOL)
clinic: $(INSTALLED) ## list who of COHORT=folder is due ON=date, with a page each; without FIT=, fit first
	@run=$$($(REPORT) index:note_cohort) && $(VENV)/bin/icjm clinic "$$ICJM_COHORT" --fit="$$ICJM_FIT" \
		--on="$$ICJM_ON" --protocol="$$ICJM_PROTOCOL" --out="reports/$${run%/*}/lists"
else
ifeq ($(ICJM_COHORT),)
# Compiling takes one core, so notebooks run side by side. If they fill the cores, a short study gains
# nothing from a second worker. The settings come first, or a notebook waiting for one would lose its turn.
SHORT := $(if $(WORKERS)$(REPLICATES)$(filter paper,$(PROFILE)),,yes)
FILLED = $(shell [ $$(nproc 2>/dev/null || getconf _NPROCESSORS_ONLN) -le $(JOBS) ] && echo yes)
all: $(INSTALLED) $(SEED_SETTING) $(REPLICATES_SETTING) ## run the notebooks and build the report; with COHORT=, the paper's analysis of that cohort
	@$(MAKE) -j$(JOBS) report $(if $(and $(SHORT),$(FILLED)),WORKERS=1)
else
all: $(SITE)
endif
fits: $(FITS) ## fit ICJM 1 and ICJM 2
cohort: $(if $(ICJM_COHORT),$(SITE)) ## fit, check, validate and replay COHORT=folder; with FIT=, validate and recalibrate that
endif

html: $(INSTALLED) ## build the HTML from a PROFILE's executed notebooks, without running any
	@$(REPORT) site:build_site

study: $(call executed,07_simulation 09_study_bias) ## run the simulation study (PROFILE=paper for all 200 replicates)

replicate: $(INSTALLED) ## rerun SCHEME=paper NUMBER=17 and compare it with the PROFILE's report
	@$(REPORT) rerun:rerun_replicate "$(SCHEME)" "$(NUMBER)"

# ---- Everything else

lab: $(INSTALLED) ## open the notebooks in JupyterLab
	@$(REPORT) execute:write_pairs
	JUPYTER_PATH="$$(cd $(VENV) && pwd)/share/jupyter" $(BIN)/jupyter lab --config=scripts/jupyter_config.py

# Two test processes run at once for minutes, so each keeps less of the memory that it has freed.
test: export MALLOC_TRIM_THRESHOLD_ = 67108864
test: $(INSTALLED) ## run the tests, which include every notebook on the smoke profile
	ICJM_TEST_SEED=$(SEED) $(BIN)/pytest --numprocesses 2 --dist loadgroup $(TESTS)

lint: $(INSTALLED) ## run ruff and mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(INSTALLED) ## measure speed and memory; with BASE=commit, as ratios to that (best on a quiet machine)
	$(BIN)/python benchmarks/run.py $(if $(BASE),--base $(BASE)) $(PARTS)

data: $(INSTALLED) ## make the two packaged cohorts again, from their seed and their source
	$(BIN)/python data/simulate_pass.py data/pass_synthetic
	$(BIN)/python data/derive_pbc.py data/pbc

clean: ## delete the smoke and standard reports and fits; keep reports/paper, studies and private runs
	rm -rf reports/smoke reports/standard results/smoke results/standard
