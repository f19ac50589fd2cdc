# Written for GNU Make 3.81, which macOS ships.
PROFILE ?= standard
SEED ?= 1

.DEFAULT_GOAL := help
.PHONY: help all fits study cohort replicate lab test lint bench data sync install clean
.DELETE_ON_ERROR:
.NOTPARALLEL:
.SUFFIXES:
MAKEFLAGS += --no-print-directory

help: ## list the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## /{printf "make %-10s %s\n", $$1, $$2}' Makefile
	@echo
	@echo 'PROFILE=smoke|standard|paper  SEED=1  COHORT=folder  PYTHON=python3.12'
	@echo 'For studies: REPLICATES=n  WORKERS=n  SCHEDULER=tcp://host:port'

# ---- The environment

VENV ?= .venv
INSTALLED := $(VENV)/installed
BIN := $(VENV)/bin
REPORT := $(BIN)/python -m icjm_utils.report --profile $(PROFILE)

install: $(INSTALLED) ## build .venv from the pinned list (the other targets do so when needed)

$(INSTALLED): requirements.lock pyproject.toml
	@sh scripts/install.sh $(VENV)
	@touch $@

# ---- The notebooks

# The folder travels in the environment, where spaces and quotes are safe.
ifneq ($(value COHORT),)
export ICJM_COHORT := $(value COHORT)
unexport COHORT
REPORT += --cohort "$$ICJM_COHORT"
endif

RUN := $(PROFILE)
NOTEBOOKS := reports/$(RUN)/notebooks
RESULTS := results/$(RUN)
PACKAGE := src/icjm_utils
executed = $(patsubst %,$(NOTEBOOKS)/%.ipynb,$1)
code = $(wildcard $(foreach part,$1,$(PACKAGE)/$(part)/*.py $(PACKAGE)/$(part)/*/*.py))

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

CORE := $(INSTALLED) $(SEED_SETTING) $(wildcard $(PACKAGE)/*.py $(PACKAGE)/resources/icjm* $(PACKAGE)/resources/*.json) \
	$(call code,cohort model fit) $(addprefix $(PACKAGE)/,figures/style.py report/workspace.py report/display.py report/places.py)
PLANS := $(call code,prediction schedule) $(PACKAGE)/figures/patient.py $(PACKAGE)/report/explorer.py
STUDIES := $(call code,prediction schedule study) $(PACKAGE)/figures/study.py $(REPLICATES_SETTING)
DATA_FIGURES := $(PACKAGE)/figures/cohort.py $(PACKAGE)/figures/model.py
PASS_DATA := $(if $(ICJM_COHORT),$(RESULTS)/cohort.json,$(wildcard data/pass_synthetic/*))
OWN_DATA := $(if $(ICJM_COHORT),$(RESULTS)/cohort.json,$(wildcard data/pbc/*))
CLAIMS := $(PACKAGE)/report/claims.py $(PACKAGE)/resources/paper_claims.csv
FITS := $(call executed,02_fit_icjm1 02_fit_icjm2)
CLUSTER := replicates=$(REPLICATES) workers=$(WORKERS) scheduler=$(SCHEDULER)

# $(call notebook, name, source, what else it depends on, parameters)
define notebook
$(NOTEBOOKS)/$1.ipynb: notebooks/$2.py $(CORE) $3 $(call if_incomplete,$1)
	@echo "Running $1"
	@$$(REPORT) run notebooks/$2.py $1 seed=$(SEED) $4
endef
$(eval $(call notebook,00_overview,00_overview,$(PLANS)))
$(eval $(call notebook,01_data,01_data,$(PASS_DATA) $(DATA_FIGURES) $(CLAIMS) $(PACKAGE)/report/pass_tables.py))
$(eval $(call notebook,02_fit_icjm1,02_fit,$(PASS_DATA) $(DATA_FIGURES),model=icjm1))
$(eval $(call notebook,02_fit_icjm2,02_fit,$(PASS_DATA) $(DATA_FIGURES),model=icjm2))
$(eval $(call notebook,03_effects,03_effects,$(FITS) $(PACKAGE)/study/contrasts.py $(PACKAGE)/report/pass_tables.py))
$(eval $(call notebook,04_prediction,04_prediction,$(FITS) $(PLANS)))
$(eval $(call notebook,05_schedule,05_schedule,$(if $(ICJM_COHORT),$(FITS)) $(PLANS)))
$(eval $(call notebook,06_simulation,06_simulation,$(STUDIES) $(CLAIMS),$(CLUSTER)))
$(eval $(call notebook,07_own_cohort,07_own_cohort,$(OWN_DATA) $(DATA_FIGURES) $(PLANS)))
$(eval $(call notebook,08_better_schedules,08_better_schedules,$(STUDIES) $(call executed,06_simulation),$(CLUSTER)))
$(eval $(call notebook,09_validation,09_validation,$(STUDIES) $(call executed,06_simulation 07_own_cohort),$(CLUSTER)))
$(eval $(call notebook,10_audit,10_audit,$(call executed,06_simulation) $(CLAIMS)))

ON_PASS := 01_data 02_fit_icjm1 02_fit_icjm2 03_effects 04_prediction 05_schedule
EVERY := 00_overview $(ON_PASS) 06_simulation 07_own_cohort 08_better_schedules 09_validation 10_audit
SITE := reports/$(RUN)/html/index.html

ifeq ($(ICJM_COHORT),)
WANTED := $(EVERY)
cohort:
	@echo 'Name the folder: make cohort COHORT="path/to/folder"' >&2; exit 2
else
WANTED := $(if $(filter cohort,$(MAKECMDGOALS)),07_own_cohort) $(if $(filter all,$(MAKECMDGOALS)),$(ON_PASS))
endif

$(SITE): $(call executed,$(WANTED)) $(PACKAGE)/report/site.py $(PACKAGE)/report/manifest.py
	@$(REPORT) html

# With a cohort, a first pass finds its private folder and notes its checksums; a second makes the files.
ifeq ($(if $(ICJM_COHORT),$(RUN)),$(PROFILE))
all fits cohort: $(INSTALLED)
	@run=$$($(REPORT) cohort) && $(MAKE) $@ RUN=$$run
else
all: $(SITE) ## run the notebooks and build the report; with COHORT=, the paper's analysis of that cohort
fits: $(FITS) ## fit ICJM 1 and ICJM 2
cohort: $(if $(ICJM_COHORT),$(SITE)) ## run notebook 07 on COHORT=folder and its model.yml
endif

study: $(call executed,06_simulation) ## run the simulation study (PROFILE=paper for all 200 replicates)

replicate: $(INSTALLED) ## rerun SCHEME=paper NUMBER=17 and compare it with the PROFILE's report
	@$(REPORT) replicate "$(SCHEME)" "$(NUMBER)"

# ---- Everything else

lab: $(INSTALLED) ## open the notebooks in JupyterLab
	JUPYTER_PATH="$$(cd $(VENV) && pwd)/share/jupyter" $(BIN)/jupyter lab

test: $(INSTALLED) ## run the tests, which include every notebook on the smoke profile
	$(BIN)/pytest --numprocesses 2 --dist loadgroup $(TESTS)

lint: $(INSTALLED) ## run ruff and mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(INSTALLED) ## measure speed and memory (best on a quiet machine)
	$(BIN)/python benchmarks/run.py

data: $(INSTALLED) ## make the two packaged cohorts again, from their seed and their source
	$(BIN)/python data/simulate_pass.py data/pass_synthetic
	$(BIN)/python data/derive_pbc.py data/pbc

sync: $(INSTALLED) ## rewrite each notebook's .ipynb from its .py
	@$(REPORT) sync

clean: ## delete the smoke and standard reports and fits; keep reports/paper, studies and private runs
	rm -rf reports/smoke reports/standard results/smoke results/standard
