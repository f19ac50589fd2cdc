# ---
# jupyter:
#   jupytext:
#     formats: ipynb,py:percent
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 01. The data
#
# Section 2 and Web Appendix 1 of the paper. Unless `cohort` names your own folder, the patients are a
# **simulated stand-in** for PASS: drawn from the published ICJM 2, with visits and follow-up set to resemble
# the paper's Table S1.
#
# Reads `data/pass_synthetic/`. Writes `table_s1`, `figure_s1` and `figure_s2`.

# %% tags=["parameters"]
profile = "standard"
seed = 1
cohort = ""

# %%
import numpy as np

import icjm_utils as icjm
from icjm_utils import figures
from icjm_utils.cohort.describe import aalen_johansen
from icjm_utils.fit.curves import observed_values
from icjm_utils.report.display import say, show_versions
from icjm_utils.report.pass_tables import table_s1
from icjm_utils.report.workspace import Workspace

work = Workspace(profile, cohort)
spec = icjm.load_spec("icjm2")
data = work.read_cohort("pass_synthetic", spec)
patients, causes = data.patients, ("progression", "treatment")
data

# %% [markdown]
# ## What is known of each man
#
# A man has two times. `last_negative` is his last biopsy that found no progression, and `exit_time` is when
# he left: at the biopsy that found it (status 1), at early treatment (2), or at the end of follow-up (0).

# %%
caption = "Follow-up of patients picked at random."
some = patients.sample(min(40, len(data)), random_state=seed)
work.figure(figures.cohort.timelines(some, causes), "timelines", caption, data.label)

gap = patients.exit_time - patients.last_negative
say(f"""Progression is placed only within an interval, whose median length is
{gap[patients.status == 1].median():.1f} years. The other men left a median of
{gap[patients.status != 1].median():.1f} years after their last biopsy and may have progressed unseen, so the
likelihood credits them with no progression only up to that biopsy.""")

# %% [markdown]
# ## Table S1

# %%
origin = f"published: PASS, from the paper; this_cohort: {data.label}"
work.table(table_s1(data), "table_s1", "Table S1. The cohort beside PASS.", origin)

# %% [markdown]
# The stand-in's event shares, PSA count and follow-up resemble PASS by design. Its other rows were not
# adjusted. Here the biopsies include the one at entry and positive cores are summed over a man's biopsies;
# the paper does not say how it counts either.
#
# ## Figure S1
#
# The Aalen-Johansen estimator respects the competition between the two events, but takes the time of
# *detection* for the time of progression. Its curve therefore jumps at the protocol's biopsies, and lags
# behind true progression.

# %%
times = np.linspace(0, patients.exit_time.quantile(0.99), 400)
curves = aalen_johansen(patients.exit_time.to_numpy(), patients.status.to_numpy(), times)
caption = "Figure S1. Aalen-Johansen cumulative incidence of each recorded event, with 95% confidence bands."
work.figure(figures.cohort.incidence(curves, causes), "figure_s1", caption, data.label)

# %% [markdown]
# ## Figure S2
#
# PSA is measured often, and the core ratio (the share of a biopsy's cores that hold cancer) only at
# biopsies. Men differ in both level and course, which is why every time term of the model is also a random
# effect.

# %%
ids = sorted(patients.patient_id.sample(min(20, len(data)), random_state=seed))
observed = {marker: observed_values(data.measurements, marker) for marker in spec.markers}
caption = "Figure S2. PSA and core ratio of patients picked at random. Each PSA panel has its own scale."
work.figure(figures.cohort.trajectories(observed, ids), "figure_s2", caption, data.label)

# %%
show_versions()
