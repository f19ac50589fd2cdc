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
# # 09. How well does it predict?
#
# Beyond the paper. We derive accuracy measures that respect interval censoring and the competing event, test
# them where the truth is known, and apply them to the real PBC cohort. Then we check that fit against its own
# data, and measure what the usual shortcuts cost.
#
# Reads the PBC fit of [notebook 07](07_own_cohort.ipynb) (`make all` runs it) and reuses the fits of
# [notebook 06](06_simulation.ipynb). Writes the figures and tables named `validation_*`.

# %% tags=["parameters"]
profile = "standard"
seed = 1
truth = "icjm1"
replicates = None
workers = None
scheduler = ""

# %%
import numpy as np
import pandas as pd

from icjm_utils import figures
from icjm_utils.cohort.cohort import event_names
from icjm_utils.report.display import say, show_versions
from icjm_utils.report.workspace import Workspace
from icjm_utils.study import predictive
from icjm_utils.study import validation_summary as tables
from icjm_utils.study.summary import convergence_table

work = Workspace(profile)
studies = work.studies(replicates, seed=seed, truth=truth, workers=workers, scheduler=scheduler)
pbc, pbc_fit = work.read_cohort("pbc"), work.load_fit("cohort")

# %% [markdown]
# ## The measures
#
# At a landmark $s$, the forecast $p_i$ is the chance of the primary event within three years and before the
# competing one (equation 8), from the markers up to $s$. A patient is *at risk* if truly free of both events
# at $s$, and a *case* if that then happens. With indicators $A_i$ and $Y_i$, and $N_i = A_i - Y_i$,
#
# $$\mathrm{AUC} = \frac{\sum_{i \ne j} Y_i N_j\,\mathbf 1(p_i > p_j)}{\sum_{i \ne j} Y_i N_j}, \qquad
# \mathrm{Brier} = \frac{\sum_i Y_i (1 - p_i)^2 + N_i\,p_i^2}{\sum_i A_i},$$
#
# $$\text{log score} = -\frac{\sum_i Y_i \log p_i + N_i \log(1 - p_i)}{\sum_i A_i}.$$
#
# Ties count half. A competing event makes a non-case. Higher is better for AUC, and lower for the others.
#
# Neither indicator is always seen. A patient whose last negative test $L$ is before $s$ may have had the event
# already, and one whose interval $(L, R]$ crosses an end of the window may or may not be a case. So, for
# everyone still followed at $s$, we replace each indicator by its expectation given the whole record. With
# $a = \max(L, s)$, $e = s + 3$, and $(\cdot)_+$ the positive part:
#
# | record | $E(A)$ | $E(Y)$ |
# |---|---|---|
# | found in $(L, R]$ | $\dfrac{S_1(a) - S_1(R)}{S_1(L) - S_1(R)}$ | $\dfrac{\{S_1(a) - S_1(\min(R, e))\}_+}{S_1(L) - S_1(R)}$ |
# | competing event at $R$ | $\dfrac{S_1(a)}{S_1(L)}$ | $\dfrac{\{S_1(a) - S_1(\min(R, e))\}_+}{S_1(L)}$ |
# | censored at $R$ | $\dfrac{S_1(a)}{S_1(L)}$ | as the row above, plus $\displaystyle\int_R^{\max(R, e)} \frac{h_1 S_1 S_2}{S_1(L)\,S_2(R)}$ |
#
# Each is averaged over the patient's coefficients given all markers and the outcome. Dividing by
# $\sum E(A_i)$ makes the measures conditional on being event-free at the landmark. Yang et al.
# ([arXiv 2501.01280](https://arxiv.org/abs/2501.01280)) treat these three measures too; the weights here are
# derived from the likelihood of notebook 02.
#
# **Assumptions.** Tests never err. Testing depends only on what was recorded, and censoring before the
# landmark is unrelated to risk. The model behind the weights is right: it fills in only what the record leaves
# open, but to that extent it marks its own work, and its faults are partly hidden.
#
# ## Do the estimators work?
#
# The study's fits forecast new simulated patients, and each estimator is compared with the value from the same
# patients' true times. The weights come from the true model, which tests the derivation, or from the fitted
# one, as they would in practice. The usual alternative takes the detection time as exact and weights by the
# inverse chance of censoring. Landmark 1 is at a biopsy, and landmark 3 between two.

# %%
scored = studies.estimators()
origin = f"Simulated data: {len(scored)} fits, each with {scored[0]['settings']['patients']} new patients"
table = tables.estimator_table(scored)
work.table(
    table, "validation_estimators", "Bias of each estimator, with its Monte Carlo error.", origin, digits=4
)

for weights, rows in table.groupby("weights", sort=False):
    worst = rows.loc[rows.bias.abs().idxmax()]
    say(f"""Weights by **{weights}**: {(rows.bias.abs() <= 2.58 * rows.mcse).sum()} of {len(rows)} measures are within
    Monte Carlo error (2.58 MCSE). The largest bias is {worst.bias:+.3f}, in `{worst.measure}` at year
    {worst.landmark}.""")

# %% [markdown]
# The six rows of one kind share their patients, so their errors move together. A real bias can arise in two
# ways. Fitted weights inherit the fit's error and agree with its forecasts wherever
# the record is silent, which tends to flatter them. Detection times count a man as a case only once he is
# found, so they answer another question: they miss late cases, and include men who progressed before the
# landmark.
#
# ## PBC by cross-validation
#
# The patients are split into folds. Each is forecast by a fit to the other folds, from the bilirubin up to the
# landmark, so nobody's outcome informs their own forecast. The comparator has age but no marker in its
# hazards. One set of weights, from the fold's model with the marker, scores both.

# %%
folds = studies.cross_validation(pbc, pbc_fit.spec, landmarks=[1, 3, 5])
origin = f"{pbc.label}, {len(folds)}-fold cross-validation"
table = tables.cross_validation_table(folds)
caption = "Three-year accuracy. Standard errors resample patients, and leave out the variation of refitting."
work.table(table, "validation_pbc", caption, origin)

auc, brier = (table[table.measure == measure] for measure in ("auc", "brier"))
say(f"""Across the landmarks, the AUC is {auc.with_marker.min():.2f} to {auc.with_marker.max():.2f} with bilirubin
and {auc.without_marker.min():.2f} to {auc.without_marker.max():.2f} without. The marker changes the Brier score by
{brier.difference.min():+.3f} to {brier.difference.max():+.3f}. Each landmark has only {auc.cases.min():.0f} to
{auc.cases.max():.0f} cases, and the weights come from the model with the marker, which favours it somewhat.""")

caption = (
    "Calibration in fifths of predicted risk, with 95% intervals. On the line, forecasts match outcomes."
)
work.figure(
    figures.study.calibration(tables.calibration_table(folds)), "validation_calibration", caption, origin
)

# %% [markdown]
# ## Posterior predictive checks
#
# First the marker: the same patients, measured again at the same times under each posterior draw. Points
# outside the bands show what the model cannot reproduce.

# %%
rng = np.random.default_rng(seed)
quantiles, residuals = predictive.check_marker(pbc_fit, pbc, rng)
caption = "Observed log bilirubin (points) and its 95% posterior predictive bands."
work.figure(
    figures.model.marker_check(quantiles, residuals, "log bilirubin"),
    "validation_marker",
    caption,
    pbc_fit.label,
)

inside = [rows.observed.between(rows.lower, rows.upper) for rows in (quantiles, residuals)]
say(f"""{inside[0].sum()} of {len(quantiles)} percentiles through time are inside their bands, and {inside[1].sum()} of
{len(residuals)} residual quantiles. The residuals' outermost quantiles are
{np.ptp(residuals.observed) / np.ptp(residuals["mean"]):.2f} times as far apart as replicated. Well above one, that
would call for `family: student_t`; the Gaussian is kept here to match the JMbayes2 reference fit.""")

# %% [markdown]
# Then the events. New patients with the cohort's ages get new effects and event times, and are examined and
# censored as the real ones were. Where a real patient left early, a censored one who stayed longer lends the
# later examinations. Both sides are then curves of *recorded* events, so they are comparable.

# %%
events = predictive.check_events(pbc_fit, pbc, rng)
caption = "Observed Aalen-Johansen curves and their pointwise 95% posterior predictive bands."
work.figure(figures.model.event_check(events, event_names(pbc)), "validation_events", caption, pbc_fit.label)
inside = events.observed.between(events.lower, events.upper).groupby(events.cause).mean()
say(
    f"The observed curve is inside its band at {inside[1]:.0%} of times for ascites, and {inside[2]:.0%} for the other."
)

# %% [markdown]
# ## What the shortcuts cost
#
# Each simulated cohort is fitted three times: with its intervals, with the detection time taken as exact, and
# with the midpoint taken as exact. Both shortcuts also count men as free of progression until they leave, as
# standard software does. One minus Kaplan-Meier is given the *true* times, so its only fault is to treat the
# competing event as censoring.

# %%
compared = studies.shortcuts()
work.note_cpu_time(scored + folds + compared)
origin = f"Simulated data from the published ICJM 1: {len(compared)} cohorts under the clinic scheme"
table = tables.shortcut_table(compared)
by_year = table[table.quantity.str.startswith("incidence")]
by_year = by_year.assign(year=by_year.quantity.str.split().str[-1].astype(int))
caption = "Bias in the cumulative incidence of progression, with 95% Monte Carlo intervals."
work.figure(figures.study.shortcuts(by_year), "validation_shortcuts", caption, origin)
work.table(table, "validation_shortcuts", "Bias of each method.", origin)

last = by_year[by_year.year == by_year.year.max()].set_index("method")
say(f"""By year {last.year.max()} the true incidence is {last.truth.max():.0%}. The bias in percentage points is
{", ".join(f"{100 * row.bias:+.1f} (MCSE {100 * row.mcse:.1f}) for `{row.Index}`" for row in last.itertuples())}.""")

# %% [markdown]
# The fit with intervals has its own small bias in the first years. The true hazard rises a hundredfold by
# year 2, and the paper's smoothing prior rounds that rise off, as Figure S4 shows.

# %% [markdown]
# ## Convergence of the fits used above

# %%
fits = [{"used_for": "estimators"} | result["diagnostics"] for result in scored]
fits += [{"used_for": "PBC folds"} | each for result in folds for each in result["diagnostics"]]
fits += [
    {"used_for": f"shortcuts: {each['method']}"} | each["diagnostics"] for r in compared for each in r["fits"]
]
caption = "No fit is left out of any result."
table = convergence_table(pd.DataFrame(fits), ["used_for"])
work.table(
    table, "validation_convergence", caption, "Real data for the PBC folds, simulated data for the rest"
)
for row in table[table.still_short > 0].itertuples():
    say(f"""**{row.still_short} of the {row.fits} fits for "{row.used_for}" did not converge**, with R-hat up to
    {row.worst_r_hat:.2f}. Read those results with that in mind.""")

# %%
show_versions()
