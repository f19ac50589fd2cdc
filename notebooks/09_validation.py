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
# Beyond the paper. We score the model's forecasts on the real PBC cohort, take a published model to another centre
# and recalibrate it there, and test the measures themselves where the truth is known. Last, we measure what the usual
# shortcuts for interval censoring cost.

# %% tags=["parameters"]
profile = "standard"
seed = 1
truth = "icjm1"
replicates = None
workers = None
scheduler = ""

# %% tags=["set-up"]
import arviz as az
import numpy as np

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.report import Workspace, say, show, show_versions

work = Workspace(profile)
studies = work.studies(replicates, seed=seed, truth=truth, workers=workers, scheduler=scheduler)
pbc, spec = work.read_cohort("pbc"), work.read_model("pbc")  # as icjm.read_cohort and icjm.load_spec do

# %% [markdown]
# ## The measures
#
# At a landmark $s$, the forecast $p_i$ is the chance of the primary event within a window and before the
# competing one (equation 8), from the markers up to $s$. A patient is *at risk* if truly free of both events
# at $s$, and a *case* if that then happens. With indicators $A_i$ and $Y_i$, and $N_i = A_i - Y_i$,
#
# $$\mathrm{AUC} = \frac{\sum_{i \ne j} Y_i N_j\,\mathbf 1(p_i > p_j)}{\sum_{i \ne j} Y_i N_j}, \qquad
# \mathrm{Brier} = \frac{\sum_i Y_i (1 - p_i)^2 + N_i\,p_i^2}{\sum_i A_i},$$
#
# $$\text{log score} = -\frac{\sum_i Y_i \log p_i + N_i \log(1 - p_i)}{\sum_i A_i}, \qquad
# \frac{\text{observed}}{\text{expected}} = \frac{\sum_i Y_i}{\sum_i A_i\,p_i}.$$
#
# Neither indicator is always seen. A patient whose last negative test is before $s$ may have had the event already,
# and one whose interval crosses an end of the window may or may not be a case. So each is replaced by its expectation
# given the patient's whole record. For one found in $(L, R]$, say, with the window ending at $e$,
#
# $$E(Y) = \frac{S_1\{\max(L, s)\} - S_1\{\min(R, e)\}}{S_1(L) - S_1(R)}.$$
#
# That takes a model. It must not be the one under test, which would fill in the outcomes that it predicted and hide its
# own miscalibration. So the weights come from a new fit to the validation cohort. Yang et al.
# ([arXiv 2501.01280](https://arxiv.org/abs/2501.01280)) treat the first three measures too.
#
# ## PBC by cross-validation
#
# Each patient is forecast by a fit to the other folds. Beside the model stand two logistic regressions on these very
# outcomes: one on the covariates, and one on the latest bilirubin value.

# %%
result = icjm.cross_validate(
    pbc, spec, landmarks=[1, 3, 5], window=3, folds=2 if work.smoke else 5, seed=seed, **work.sampling
)
figure = icjm.plot.accuracy(result)
work.keep(figure, "validation_pbc", "Three-year accuracy, with 95% intervals.")

# %% [markdown]
# Those intervals overlap widely, but the three forecasts are for the same patients. The paired differences say more.

# %%
raw, blind = (
    result.comparators[result.comparators.comparator == name] for name in ("latest bilirubin", "covariates")
)
auc, raw_auc, brier = (
    result.accuracy.query("measure == 'auc'"),
    raw.query("measure == 'auc'"),
    raw.query("measure == 'brier'"),
)
better = np.where(raw.measure == "auc", raw.difference_lower > 0, raw.difference_upper < 0)
work.keep(
    result.accuracy, "validation_pbc", "Three-year accuracy of the joint model.", result.label, shown=False
)
work.keep(
    result.comparators,
    "validation_comparators",
    "Simpler forecasts, and the joint model less each.",
    result.label,
    shown=False,
)
show(
    raw.drop(columns=["comparator", "lower", "upper"]),
    f"The latest bilirubin alone, and the joint model less it. {result.label}.",
)
work.finding(
    "On the real PBC cohort, the latest bilirubin alone ranks patients about as well as the joint model.",
    f"""The cross-validated three-year AUC is {auc.estimate.min():.2f} to {auc.estimate.max():.2f} for the model,
    {raw_auc.estimate.min():.2f} to {raw_auc.estimate.max():.2f} for the latest value, and
    {blind.query("measure == 'auc'").estimate.min():.2f} to {blind.query("measure == 'auc'").estimate.max():.2f} for age. The model
    changes the Brier score by {brier.difference.min():+.3f} to {brier.difference.max():+.3f}. Of the {len(raw)} paired
    differences in AUC, Brier and log score, {better.sum()} favour it by a 95% interval.""",
    "validation_pbc",
    "validation_comparators",
)

# %%
figure = icjm.plot.calibration(result)
ratio = result.accuracy.query("measure == 'observed_expected'")
work.keep(figure, "validation_calibration", "Calibration in fifths of the forecasts, with 95% intervals.")
say(f"""So what does the model add? Not a better ranking, here. It gives absolute risks, with observed over expected of
{ratio.estimate.min():.2f} to {ratio.estimate.max():.2f}, from one fit for every landmark and window. The regression on
bilirubin was fitted afresh to each landmark's outcomes, {result.landmarks.filled_in.min():.0%} to
{result.landmarks.filled_in.max():.0%} of whose cases a joint model had to fill in. And only a whole risk curve can be
turned into a schedule. With {result.landmarks.cases.min():.0f} to {result.landmarks.cases.max():.0f} cases at a landmark,
a small gain could not be seen in any case.""")

# %% [markdown]
# ## Comparing two models
#
# Would bilirubin's slope help? Leaving out each patient in turn answers that with no landmark to choose. The patients'
# own effects are integrated out, since a new patient's are not known.

# %%
with_slope = spec.to_dict()
with_slope["markers"]["bilirubin"]["association"] = ["value", "slope"]
fits = {
    name: icjm.fit_model(pbc, each, seed, **work.sampling)
    for name, each in (("value", spec), ("value and slope", with_slope))
}
scores = {name: fit.loo(pbc, seed=seed) for name, fit in fits.items()}
table = az.compare(scores, round_to="none")[["elpd", "se", "elpd_diff", "dse"]].reset_index(
    names="association"
)
table["largest_pareto_k"] = [scores[name].pareto_k.max().item() for name in table.association]
work.keep(
    table,
    "validation_loo",
    "Leave-one-out scores of the events given the markers.",
    " and ".join({fit.label for fit in fits.values()}),
    digits=2,
)
say(f"""The better score is that of `{table.association[0]}`, by {abs(table.elpd_diff[1]):.1f} with a standard error of
{table.dse[1]:.1f}. A difference under about two standard errors, or under four in all, is no reason to prefer the larger
model. This scores the events given *all* of a patient's markers, so it measures association, and not forecasting.""")

# %% [markdown]
# ## A published model at another centre
#
# Now a simulated centre whose men progress at twice the published hazard. Its staff have the published ICJM 1 and
# their own records.

# %%
published = icjm.published(truth)
centre, men = paper.riskier_centre(truth, factor=2), 150 if work.smoke else 833
records, next_patients = (icjm.simulate_cohort(centre, men, seed=seed + k) for k in (0, 1))

before = icjm.validate(published, records, landmarks=[1, 3], window=3, seed=seed, **work.sampling)
figure = icjm.plot.calibration(before)
ratio = before.accuracy.query("measure == 'observed_expected'")
work.keep(figure, "validation_before", "The published model at a simulated centre with twice its hazard.")
say(f"""The points lie above the line: there are {ratio.estimate.min():.2f} to {ratio.estimate.max():.2f} times as many cases
as expected. That is under two because a risk, unlike a hazard, cannot double without limit. The remedy is to keep
what the published model knows of PSA, and estimate only the baseline hazards again.""")

# %%
local = published.recalibrate(records, seed=seed)
after = icjm.validate(local, next_patients, landmarks=[1, 3], window=3, seed=seed, **work.sampling)
figure = icjm.plot.calibration(after)
ratio = after.accuracy.query("measure == 'observed_expected'")
work.keep(figure, "validation_after", "The recalibrated model, on that centre's next patients.")
say(f"""On new patients, observed over expected is now
{" and ".join(f"{row.estimate:.2f} ({row.lower:.2f} to {row.upper:.2f})" for row in ratio.itertuples())} at the two landmarks.
Those intervals leave out the chance in the first cohort, which set the baseline. Recalibration moves the level of the
forecasts. It cannot improve their ranking.""")

# %% [markdown]
# ## Do the measures work?
#
# One cohort proves little, so we repeat that experiment with 400 men at a time. In a simulation the true event times
# are known, and each estimate can be set beside the value that they give. The usual alternative takes the time of
# detection as exact, and weights by the inverse chance of censoring. Landmark 1 is at a biopsy, and 3 between two.

# %%
with studies:
    external, compared = studies.external(), studies.shortcuts()

origin = f"Simulated data: {len(external)} cohorts of a centre with twice the published hazard"
table = paper.estimator_table(external)
ours, usual = (table[table.weights == name] for name in ("fit to the cohort", "detection time"))
ratio, usual_ratio = (
    each.query("measure == 'observed_expected'").set_index("landmark") for each in (ours, usual)
)
work.note_cpu_time(external + compared)
work.keep(
    table, "validation_estimators", "Bias of each estimator, and the coverage of 95% intervals.", origin
)
say(f"""With weights from a fit to the cohort, {(ours.bias.abs() <= paper.STANDARD_ERRORS * ours.mcse).sum()} of the {len(ours)}
measures are within Monte Carlo error of their value from the true times, and the intervals cover the centre's own value
{ours.coverage.mean():.0f}% of the time. Observed over expected is off by {ratio.bias[1]:+.2f} (MCSE {ratio.mcse[1]:.2f}) at
landmark 1 and by {ratio.bias[3]:+.2f} ({ratio.mcse[3]:.2f}) at 3. Between two biopsies the weights rest on the shape of the
fitted hazard, so our guess is that any bias there is the smoothing prior's. With detection times it is off by
{usual_ratio.bias[1]:+.2f} and {usual_ratio.bias[3]:+.2f}. Those answer another question: they miss the cases found after the
window, and include men who progressed before the landmark. Of the {2 * len(external)} fits and recalibrations behind this table and the next,
{sum(not flag for result in external for flag in result["converged"].values())} did not converge.""")

# %%
table = paper.new_patient_table(external)
ratio = table.query("measure == 'observed_expected' and landmark == 1").set_index("model")
work.keep(table, "validation_recalibration", "Each model on new patients, by their true event times.", origin)
work.finding(
    "Recalibration carries a published model to another centre.",
    f"""At a simulated centre with twice the hazard, observed over expected cases in years 1 to 4 is
    {ratio.estimate["published"]:.2f} (MCSE {ratio.mcse["published"]:.2f}) for the published model. After new baseline hazards from
    400 local men, it is {ratio.estimate["recalibrated"]:.2f} ({ratio.mcse["recalibrated"]:.2f}) on new ones.""",
    table="validation_recalibration",
)

# %% [markdown]
# ## What the shortcuts cost
#
# Standard software wants an exact time. So each simulated cohort is fitted with its intervals, and then as analysts
# often do: with the detection time as exact, or with the interval's midpoint. Done carelessly, these also count a man as
# free of progression until he leaves, though nobody looked after his last biopsy. The midpoint's proper form censors him
# at that biopsy. One minus Kaplan-Meier is given the *true* times, so its only fault is to treat the competing event as
# censoring.

# %%
origin = f"Simulated data from the published ICJM 1: {len(compared)} cohorts under the clinic scheme"
table = paper.shortcut_table(compared)
figure = paper.figures.shortcuts(table)
last = table[table.quantity == "incidence by year 8"]
work.keep(table, "validation_shortcuts", "Bias of each method.", origin, shown=False)
work.keep(
    figure,
    "validation_shortcuts",
    "Bias in the cumulative incidence of progression, with 95% Monte Carlo intervals.",
    origin,
)
say(f"""By year 8 the true incidence is {last.truth.max():.0%}. The bias in percentage points is
{"; ".join(f"{100 * row.bias:+.1f} (MCSE {100 * row.mcse:.1f}) for *{row.method}*" for row in last.itertuples())}. Compare the
two midpoint lines: the gap between them is the cost of crediting men with time that nobody checked, and is no fault of the
midpoint itself.""")

# %%
table = paper.convergence_table(compared).drop(columns="scheme")
work.keep(table, "validation_convergence", "Convergence of the shortcuts' fits. None is left out.", origin)
say(f"{table.still_short.sum()} of these {table.fits.sum()} fits fell short of the study's limits.")

# %% [markdown]
# That count can flatter a shortcut. It heaps the events on a few dates, and a hazard can follow such heaps if its
# smoothing parameter drops below one, which the prior all but forbids. That would be a second mode, which two short
# chains may never find. So we take the cohort with the most such draws, if there is one, and run many long chains.

# %%
share, number = max(
    (np.mean(fit["rough_share"]), result["replicate"]) for result in compared for fit in result["fits"]
)
if share > 0.02 and not work.smoke:
    midpoint, interval = studies.long_chains(number, ["midpoint, censored at exit", "interval"])
    if "rough" in midpoint:
        caption = f"Cohort {number} by the midpoint, censored at exit."
        work.keep(paper.figures.modes(midpoint), "validation_modes", caption, "Simulated data: one cohort")
    say(f"""Under the midpoint, {len(midpoint["rough_share"])} chains spent from {min(midpoint["rough_share"]):.0%} to
    {max(midpoint["rough_share"]):.0%} of their draws on a rough baseline, and R-hat is {midpoint["diagnostics"]["r_hat"]:.2f}.
    Shares far apart mean two modes, between which chains seldom cross: a short fit then fails or passes by luck. With the same
    men's intervals, no chain spent over {max(interval["rough_share"]):.1%} there, and R-hat is
    {interval["diagnostics"]["r_hat"]:.3f}.""")

# %% tags=["set-up"]
show_versions()
