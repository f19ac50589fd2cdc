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
# **The paper, 10 minutes.** What do the records look like?
#
# **Answer.** Each man has many PSA values and few biopsies. His progression is known
# only to lie between two biopsies, and some men are treated before it is found.
#
# Section 2 and Web Appendix 1 of the paper. Before any model, we look at what a
# surveillance programme records and what it leaves unknown. Unless `cohort` names your
# own folder, the patients are a **simulated stand-in** for PASS: drawn from the
# published ICJM 2, with visits and follow-up set to resemble the paper's Table S1.

# %% tags=["parameters"]
profile = "standard"
seed = 1
cohort = ""

# %% jupyter={"source_hidden": true} tags=["set-up"]
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from lifelines import AalenJohansenFitter

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.report import Workspace, say, show, show_versions

work = Workspace(profile, cohort)
# In your own code, this is icjm.read_cohort(folder).
data = work.read_cohort("pass_synthetic", icjm.load_spec("icjm2"))

# %% [markdown]
# ## What is known of each man
#
# A cohort is two tables. `measurements` has a row for each visit, and `patients` a row
# for each man.

# %%
patients, measurements = data.patients, data.measurements

# %% jupyter={"source_hidden": true} tags=["prose"]
show(patients.head(), data.label)

# %% [markdown]
# A man has two times. `last_negative` is his last biopsy that found no progression, and
# `exit_time` is when he left: at the biopsy that found it (status 1), at early
# treatment (2), or at the end of follow-up (0). His time of progression is in no
# column, because nobody knows it.

# %%
figure = icjm.plot.timelines(data, patients=40, seed=seed)
gap = patients.exit_time - patients.last_negative

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(figure, "timelines", "Follow-up of patients picked at random.")
say(f"""Each line is a man. A thick stretch is all that is known of when he progressed,
and its median length is {gap[patients.status == 1].median():.1f} years. The other men
left a median of {gap[patients.status != 1].median():.1f} years after their last biopsy,
which is the dotted stretch. They may have progressed unseen in it, so the likelihood
counts them as free of progression only up to that biopsy.""")

# %% [markdown]
# ## Table S1

# %%
biopsies = measurements.dropna(subset="positive_cores")
by_man = measurements.groupby("patient_id")


def mean_sd(values):
    return f"{values.mean():.2f} ({values.std():.2f})"


def median_iqr(values):
    return "{:.3g} ({:.3g} to {:.3g})".format(*values.quantile([0.5, 0.25, 0.75]))


def per_man(totals):
    return median_iqr(totals.reindex(patients.patient_id, fill_value=0))


ours = {
    "Patients": f"{len(patients)}",
    "Years of observation": median_iqr(patients.exit_time),
    "PSA density (ng/ml²)": mean_sd(patients.psa_density),
    "Age at entry": median_iqr(patients.age),
    "PSA measurements": f"{measurements.psa.count()}",
    "PSA measurements per patient": per_man(by_man.psa.count()),
    "PSA (ng/ml)": mean_sd(measurements.psa),
    "Positive cores per patient": per_man(by_man.positive_cores.sum()),
    "Core ratio (%)": median_iqr(100 * biopsies.positive_cores / biopsies.total_cores),
    "Biopsies per patient": per_man(by_man.positive_cores.count()),
}
for status, name in ((1, "progressed"), (2, "treated"), (0, "censored")):
    ours[f"Percentage {name}, observed"] = (
        f"{100 * (patients.status == status).mean():.2f}"
    )

# The paper prints one, two or three numbers for each item.
claims = paper.paper_claims()
printed = claims.groupby(claims.claim.str.partition(":")[0]).published.agg(list)
forms = {
    1: ("", "{}"),
    2: ("mean (SD)", "{} ({})"),
    3: ("median (IQR)", "{} ({} to {})"),
}
rows = []
for item, value in ours.items():
    summary, form = forms[len(printed[item])]
    rows.append((item, summary, form.format(*printed[item]), value))
table = pd.DataFrame(rows, columns=["item", "summary", "published", "this_cohort"])

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Table S1. The cohort beside PASS."
work.keep(table, "table_s1", caption, f"published: PASS; this cohort: {data.label}")

# %% [markdown]
# The stand-in's event shares, PSA count and follow-up resemble PASS by design, so their
# agreement proves nothing. Its other rows were not adjusted. Here the biopsies include
# the one at entry and positive cores are summed over a man's biopsies; the paper does
# not say how it counts either.
#
# ## Figure S1: the events as recorded
#
# A man who is treated can no longer be seen to progress, so one minus Kaplan-Meier
# would overstate the chance of either event. The Aalen-Johansen estimator allows for
# the competing event.
#
# Biopsies fall on protocol dates, so times can tie. lifelines would break ties at
# random, and could then put a censoring before an event of the same day. We break them
# ourselves, with the events first.

# %%
ordered = patients.sort_values(["exit_time", "status"], ascending=[True, False])
untied = ordered.exit_time + 1e-9 * np.arange(1, len(ordered) + 1)

# %% jupyter={"source_hidden": true} tags=["prose"]
figure, axes = plt.subplots(layout="constrained")
for status, name, colour in ((1, "Progression found", "C3"), (2, "Treatment", "C0")):
    fitter = AalenJohansenFitter().fit(
        untied, ordered.status, event_of_interest=status, label=name
    )
    fitter.plot(ax=axes, color=colour, ci_alpha=0.15)
axes.set(
    xlabel="Years since entry",
    ylabel="Cumulative incidence",
    xlim=(0, untied.quantile(0.99)),
)

caption = (
    "Figure S1. Aalen-Johansen cumulative incidence of each "
    "recorded event, with 95% confidence bands."
)
work.keep(figure, "figure_s1", caption, data.label)

# %% [markdown]
# Treatment accrues smoothly, since it is seen when it happens. Progression climbs in
# steps at the years of the protocol's biopsies. So this is the curve of *detection*. It
# is later than true progression, by up to the gap between biopsies. The model of the
# next notebook estimates the curve of progression itself.
#
# ## Figure S2: the markers
#
# PSA is measured often. The core ratio, the share of a biopsy's cores that hold cancer,
# is measured only at biopsies.

# %%
figure = icjm.plot.trajectories(data, patients=20, seed=seed, spec="icjm2")

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = (
    "Figure S2. PSA and core ratio of patients picked at random. "
    "Each PSA panel has its own scale."
)
work.keep(figure, "figure_s2", caption)

# %% [markdown]
# Three things here shape the model. Men differ in both level and course, so every time
# term will also be a random effect. Single values jump and fall back, so the errors
# need heavier tails than a normal's. And the scatter grows with the level, so PSA is
# modelled as $\log_2(\mathrm{PSA} + 1)$.
#
# ## Why a joint model?
#
# If PSA said nothing about the events, two separate models would do. So we look at each
# man's change in PSA since his first value, by how he came to leave.

# %%
visits = measurements.dropna(subset="psa").merge(patients).query("time < 4.25")
visits["level"] = np.log2(visits.psa + 1)
visits["change"] = visits["level"] - visits.groupby("patient_id")["level"].transform(
    "first"
)
visits["year"] = (2 * visits.time).round() / 2
visits["exit"] = visits.status.map(
    {0: "Censored", 1: "Progression found", 2: "Treatment"}
)

# %% jupyter={"source_hidden": true} tags=["prose"]
figure, axes = plt.subplots(layout="constrained")
colours = {"Censored": "grey", "Progression found": "C3", "Treatment": "C0"}
sns.lineplot(
    visits,
    x="year",
    y="change",
    hue="exit",
    hue_order=colours,
    palette=colours,
    errorbar=None,
    marker="o",
    ax=axes,
)
axes.set(xlabel="Years since entry", ylabel="Mean change in log2(PSA + 1)")
later = visits[visits.year >= 2].groupby("exit").change.mean()

caption = "The mean change in PSA since entry, among the men still followed."
work.keep(figure, "psa_by_exit", caption, data.label)
say(f"""Averaged over years 2 to 4, the change since entry is
{later.get("Progression found", np.nan):+.2f} in men who go on to progress,
{later.get("Treatment", np.nan):+.2f} in those who go on to treatment, and
{later.get("Censored", np.nan):+.2f} in the rest. A gap between those lines has two
consequences. PSA predicts the events. And the men who remain are not a random sample,
so a mixed model of PSA alone would be biased. A joint model uses the first fact and
corrects for the second.""")

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
