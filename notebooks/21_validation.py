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
# # 21. How well does it predict?
#
# **Beyond it, 25 minutes.** How accurate are the forecasts, and does acting on them help?
#
# **Answer.** On the real PBC cohort the forecasts are useful, but not clearly better
# than the latest bilirubin value alone. At a simulated centre, the measures recover
# their true values closely, and recalibration corrects a model whose hazard is too low.
#
# We score the model's forecasts on the real PBC cohort. Then we take a published model
# to a simulated centre, and test the measures themselves where the truth is known.
# Last, we measure the bias of the usual shortcuts for interval censoring. An MCSE is a
# Monte Carlo standard error.

# %% tags=["parameters"]
profile = "standard"
seed = 1
truth = "icjm1"
replicates = None
workers = None
scheduler = ""

# %% jupyter={"source_hidden": true} tags=["set-up"]
import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.report import Workspace, say, show, show_versions

work = Workspace(profile)
studies = work.studies(replicates, seed=seed, workers=workers, scheduler=scheduler)
published = icjm.published(truth)
pbc = work.read_cohort("pbc")  # as icjm.read_cohort(folder) does
spec = work.read_model("pbc")  # as icjm.load_spec(path) does


def span(values, form=".2f"):
    return f"{values.min():{form}} to {values.max():{form}}"


# %% [markdown]
# ## The measures
#
# At a landmark $s$, the forecast $p_i$ is the chance of the primary event within a
# window and before the competing event (equation 8). It uses the markers up to $s$. A
# patient is *at risk* if he is truly free of both events at $s$. He is a *case* if the
# forecast event then happens. Among those at risk, with $Y_i = 1$ for a case:
#
# | measure | definition | best value |
# |---|---|---|
# | AUC | The chance that a case has a higher forecast than a non-case | 1 |
# | Brier score | The mean of $(Y_i - p_i)^2$ | 0 |
# | Scaled Brier score | 1 minus its ratio to the Brier score of forecasting the mean for everyone | 1 |
# | Observed over expected | $\sum Y_i / \sum p_i$ | 1 |
# | Calibration intercept and slope | From a regression of $Y_i$ on the forecast, on the complementary log-log scale | 0 and 1 |
# | Net benefit at a threshold $c$ | The mean of $\mathbf 1(p_i > c)\{Y_i - (1 - Y_i)\,c/(1 - c)\}$ | the share of cases |
#
# Net benefit asks whether testing those above the threshold does more good than testing
# everyone or nobody. A threshold of 10% says that finding one case is worth nine
# needless tests.
#
# ## Filling in an unknown outcome
#
# With interval censoring, we often do not know who was at risk or who was a case. Take
# a simulated centre whose men progress at twice the published hazard, and validate the
# published model there.

# %%
centre = paper.means_of(published)  # its parameters, as lists of numbers
centre["baseline"][0][0] = (centre["baseline"][0][0] + np.log(2)).tolist()
records = icjm.simulate_cohort(
    paper.fit_from(centre), 150 if work.smoke else 400, seed=seed
)
before = icjm.validate(
    published, records, [1, 2.5], window=3, seed=seed, **work.sampling
)

# %% [markdown]
# One of these men had a negative biopsy at about year 2 and a positive one at about
# year 4. In the window from 2.5 to 5.5 he is a case only if his onset came after 2.5.
# Otherwise he was not at risk. With $F$ his risk since the negative biopsy, given all
# his PSA values, he counts as this much of a case:
#
# $$E(Y) = \frac{F(R) - F(2.5)}{F(R)}, \qquad R \approx 4.$$
#
# $F$ must not come from the model under test, which would fill in the outcomes that it
# predicted. It comes from a new fit to the validation cohort.

# %%
local = icjm.fit_model(records, "icjm1", seed, **work.sampling)
open_cases = records.patients.query(
    "status == 1 and last_negative < 2.5 < exit_time"
).head(4)


def share_of_a_case(man):
    rows = records.measurements[records.measurements.patient_id == man.patient_id]
    forecast = local.predict(
        rows, man, last_negative=man.last_negative, now=man.exit_time, seed=seed
    )
    by_landmark, by_exit = forecast.cumulative_incidence([2.5, man.exit_time])["mean"]
    return (by_exit - by_landmark) / by_exit


table = open_cases[["patient_id", "last_negative", "exit_time"]]
table = table.assign(by_hand=open_cases.apply(share_of_a_case, axis=1))
table = table.merge(before.forecasts.query("landmark == 2.5")[["patient_id", "case"]])
assert work.smoke or np.allclose(table.by_hand, table.case, atol=0.06)

# %% jupyter={"source_hidden": true} tags=["prose"]
show(table, f"{records.label}.", 2)
say(
    f"""`case` is the weight that `validate` used. It comes from another run of the same
    fit, and differs from ours by at most
    {(table.by_hand - table.case).abs().max():.3f}. Such weights supply
    {span(before.landmarks.filled_in, ".0%")} of the cases here. Every measure is then a
    weighted sum."""
)

# %%
figure = icjm.plot.calibration(before)
ratio = before.accuracy.query("measure == 'observed_expected'").estimate

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "The published model at a simulated centre with twice its hazard."
work.keep(figure, "validation_before", caption)
say(
    f"""There are {span(ratio)} times as many cases as the published model expects. The
    ratio is under two because a risk, unlike a hazard, cannot pass 100%.
    `published.recalibrate(records)` would estimate new baseline hazards and keep the
    rest. We test that below."""
)

# %% [markdown]
# ## The real PBC cohort, by cross-validation
#
# Each patient is forecast by a fit to the other folds. We compare the model with two
# logistic regressions, on the covariates and on the latest bilirubin value. Those are
# fitted to the very outcomes that they are scored on, which favours them slightly.

# %%
folds = 2 if work.smoke else 5
result = icjm.cross_validate(pbc, spec, [1, 3, 5], 3, folds, seed, **work.sampling)
figure = icjm.plot.accuracy(result)

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(figure, "validation_pbc", "Three-year accuracy, with 95% intervals.")
caption = f"Three-year accuracy of the joint model. {result.accuracy.attrs['note']}"
work.keep(result.accuracy, "validation_pbc", caption, result.label, shown=False)
caption = "Calibration, with 95% bands and intervals."
work.keep(icjm.plot.calibration(result), "validation_calibration", caption)
caption = "Decision curves, with 95% bands."
work.keep(icjm.plot.net_benefit(result), "validation_net_benefit", caption)

# %% [markdown]
# The forecasts are for the same patients, so paired differences say more than separate
# intervals do. We give the difference in net benefit as tests avoided for each hundred
# patients.

# %%
latest = result.comparators.query("comparator == 'latest bilirubin'")
better = np.where(
    latest.measure == "auc", latest.difference_lower > 0, latest.difference_upper < 0
)
avoided = result.tests_avoided.query(
    "threshold in [0.1, 0.2, 0.3] and comparator != 'covariates'"
)
on_latest, on_all = (
    avoided[avoided.comparator == name] for name in ("latest bilirubin", "all")
)

auc = result.accuracy.query("measure == 'auc'").estimate
clear = (on_latest.lower > 0).sum()

# %% jupyter={"source_hidden": true} tags=["prose"]
verdict = "has some" if clear > len(on_latest) / 3 else "has no clear"
worse = (on_latest.upper < 0).sum()
differences = "None of the nine shows a clear difference from the latest value."
if clear or worse:
    differences = f"""The model is clearly better than the latest value in
    {clear or "none"}, and clearly worse in {worse or "none"}."""
work.keep(
    result.comparators,
    "validation_comparators",
    "Simpler forecasts, and the joint model less each.",
    result.label,
    shown=False,
)
work.keep(
    avoided,
    "validation_tests_avoided",
    "Tests that the joint model avoids for each hundred patients, net of missed cases.",
    result.label,
    digits=1,
)
work.finding(
    f"On the real PBC cohort, the joint model {verdict} net benefit over the latest "
    "bilirubin value.",
    f"""Its cross-validated three-year AUC is {span(auc)}, against
    {span(latest.query("measure == 'auc'").estimate)} for the latest value alone. We
    compare net benefit at three landmarks and three thresholds. {differences} The model
    is clearly better than testing everyone in {(on_all.lower > 0).sum()} of the nine.
    The records leave many outcomes open, so {span(result.landmarks.filled_in, ".0%")}
    of the cases are filled in by a model, and the result depends on its form.""",
    "validation_net_benefit",
    "validation_tests_avoided",
)
say(
    f"""Of the {len(latest)} paired differences in AUC, Brier score and log score,
    {better.sum() or "none"} favour the model by a 95% interval. With
    {span(result.landmarks.cases, ".0f")} cases at a landmark, a small gain could not be
    seen. What the joint model adds is one fit for every landmark and window, and a
    whole risk curve, which a schedule needs."""
)

# %% [markdown]
# ## Comparing two models
#
# Would bilirubin's slope help? Leaving out each patient in turn answers that with no
# landmark to choose. The patients' own effects are integrated out, since a new
# patient's are not known.

# %%
with_slope = spec.to_dict()
with_slope["markers"]["bilirubin"]["association"] = ["value", "slope"]
specs = {"value": spec, "value and slope": with_slope}
fits = {
    name: icjm.fit_model(pbc, each, seed, **work.sampling)
    for name, each in specs.items()
}
scores = {name: fit.loo(pbc, seed=seed) for name, fit in fits.items()}

table = az.compare(scores, round_to="none")[["elpd", "se", "elpd_diff", "dse"]]
table["largest_pareto_k"] = [scores[name].pareto_k.max().item() for name in table.index]
table = table.reset_index(names="association")

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(
    table,
    "validation_loo",
    "Leave-one-out scores of the events given the markers.",
    " and ".join({fit.label for fit in fits.values()}),
    digits=2,
)
say(
    f"""The better score is that of `{table.association[0]}`, by
    {abs(table.elpd_diff[1]):.1f}. That is
    {paper.judge_difference(table.elpd_diff[1], table.dse[1])}. This scores the events
    given *all* of a patient's markers, so it measures association and not
    forecasting."""
)

# %% [markdown]
# ## Do the measures work, even if the weights' model is wrong?
#
# We repeat the simulated centre many times, with 400 men each, or 150 in a short run.
# The true event times are known there, so each estimate can be set beside the value
# that they give. The window from year 1 to 4 has its ends on biopsies. The window from
# 2.5 to 5.5 has them between biopsies.
#
# The option `weights` takes the form of the model that fills in the outcomes. We try
# the right form, three wrong ones, the default for a table of forecasts, and the right
# form with a weaker smoothing prior. We also try the usual shortcut, which takes the
# time of detection as exact.

# %%
right = icjm.load_spec("icjm1").to_dict()
psa = right["markers"]["psa"]
line = {"time": {"basis": "polynomial", "degree": 1}, "association": ["value"]}
stiff = {"units": "paper", "smoothing": {"shape": 1000, "rate": 0.1}}
weaker = {"units": "paper", "smoothing": {"shape": 5, "rate": 5}}
forms = {
    "right form": right,
    "PSA as a line, level only": right | {"markers": {"psa": psa | line}},
    "no PSA in the hazard": right
    | {"markers": {"psa": psa | line | {"association": []}}},
    "nearly log-linear baseline": right | {"priors": stiff},
    "forecast as the marker": "model",
    "weaker smoothing": right | {"priors": weaker},
}
size = max(studies.men(400), 150)
external = {
    name: studies.run(
        paper.centre_measures,
        studies.fewer(80 if form is right else 16),
        model=truth,
        truth=centre,
        men=size,
        weights=form,
    )
    for name, form in forms.items()
}
same_cohorts = {"name": "external", "truth": centre, "patients": size}
recalibrations = studies.run(
    paper.fit_replicate,
    studies.fewer(16),
    model=truth,
    recalibrate=True,
    **same_cohorts,
)
count = 25 if work.smoke else studies.men(1000)
models = {
    "published": [{"model": truth, "patients": 4 * count}] * len(recalibrations),
    "recalibrated": [{"model": r["draws"], "patients": count} for r in recalibrations],
}
new_men = {
    name: studies.run(paper.true_measures, dict(enumerate(own)), truth=centre)
    for name, own in models.items()
}


# %%
def stacked(results, part):
    return pd.concat(
        pd.DataFrame(result[part]).assign(replicate=result["replicate"])
        for result in results
    )


# The centre's own value of each measure, from the true times of many new men.
on_new_men = pd.concat(
    stacked(own, "measures").assign(model=name) for name, own in new_men.items()
)
on_new_men = paper.with_error(on_new_men, ["measure", "landmark", "model"], "estimate")
own_value = on_new_men.query("model == 'published'").rename(
    columns={"estimate": "centre"}
)

others = stacked(external["right form"], "others")
true = others.query("weights == 'true times'").rename(columns={"estimate": "true"})
estimates = [
    stacked(results, "accuracy").assign(weights=name)
    for name, results in external.items()
]
estimates = pd.concat([*estimates, others.query("weights == 'detection time'")])
estimates = estimates.merge(true.drop(columns="weights")).merge(
    own_value[["measure", "landmark", "centre"]]
)
estimates["error"] = estimates.estimate - estimates.true
inside = estimates.centre.between(estimates.lower, estimates.upper)
estimates["covered"] = (100 * inside).where(estimates.lower.notna())

table = (
    estimates.groupby(["weights", "measure", "landmark"], sort=False)
    .agg(
        from_true_times=("true", "mean"),
        bias=("error", "mean"),
        mcse=("error", "sem"),
        coverage=("covered", "mean"),
        replicates=("error", "size"),
    )
    .reset_index()
)

# %% jupyter={"source_hidden": true} tags=["prose"]
figure, axes = plt.subplots(figsize=(7.5, 3.6), layout="constrained")
names = list(table.weights.unique())
windows = {
    1: ("The window's ends are on biopsies", "C0o", -0.12),
    2.5: ("They are between biopsies", "C3s", 0.12),
}
for landmark, (label, form, shift) in windows.items():
    own = table[(table.measure == "observed_expected") & (table.landmark == landmark)]
    places, errors = own.weights.map(names.index) + shift, 1.96 * own.mcse.fillna(0)
    axes.errorbar(own.bias, places, xerr=errors, fmt=form, label=label)
axes.axvline(0, color="k", linewidth=0.6)
axes.set_yticks(range(len(names)), names)
axes.set(xlabel="Bias in observed over expected cases", ylim=(len(names) - 0.5, -0.5))
axes.legend(loc="upper left")

origin = f"Simulated data: cohorts of {size} men with twice the published hazard"
ours = table[table.weights == "right form"].drop(columns="weights")
within = (
    (ours.bias.abs() <= paper.STANDARD_ERRORS * ours.mcse).groupby(ours.landmark).sum()
)
ratio = (
    table.query("measure == 'observed_expected'")
    .set_index(["landmark", "weights"])
    .bias.abs()
)
wrong = ratio.drop(
    ["right form", "weaker smoothing", "detection time"], level="weights"
)
between = estimates.query("measure == 'observed_expected' and landmark == 2.5")
between = between.pivot(index="replicate", columns="weights", values="error")
by_prior = between["weaker smoothing"] - between["right form"]
everything = [
    *(result["diagnostics"] for result in recalibrations),
    *(result for results in external.values() for result in results),
]
work.keep(
    figure,
    "validation_weights",
    "Filling outcomes in by a model, even a wrong one, has far less bias than taking "
    "the time of detection as exact. The intervals are 95% Monte Carlo intervals.",
    origin,
)
caption = "Bias of each estimator, and the coverage of 95% intervals."
work.keep(table, "validation_estimators", caption, origin, shown=False)
show(ours, f"Weights of the right form. Net benefit is at a risk of 25%. {origin}.")
say(
    f"""With the right form, {within[1]} of the 8 measures are within Monte Carlo error
    of their true value in the window on the biopsies, and {within[2.5]} in the window
    between them. Their intervals cover the centre's own value
    {ours.coverage.mean():.1f}% of the time. The lowest of the 16 coverages is
    {paper.judge_coverage(ours.coverage.min(), ours.replicates.max())}."""
)
say(
    f"""Between biopsies, only the shape of the fitted hazard says on which side of a
    window's end an onset lies. With the right form, observed over expected is off there
    by {between["right form"].mean():+.3f}. In the same cohorts, a weaker smoothing
    prior changes that by {by_prior.mean():+.3f} (MCSE {by_prior.sem():.3f}). Put the
    ends of a window on the usual test times if you can."""
)
say(
    f"""Under the wrong forms and the table's default, the largest bias in observed over
    expected is {wrong[1].max():.2f} in the window on the biopsies
    (*{wrong[1].idxmax()}*), and {wrong[2.5].max():.2f} in the window between them
    (*{wrong[2.5].idxmax()}*). Of the {len(everything)} fits behind this section and the
    next, {sum(not result["converged"] for result in everything) or "none"} failed to
    converge. Every fit is counted."""
)

# %% [markdown]
# ## Does recalibration correct the published model?

# %% jupyter={"source_hidden": true} tags=["prose"]
ratio = on_new_men.query("measure == 'observed_expected' and landmark == 1").set_index(
    "model"
)
corrected = abs(ratio.estimate["recalibrated"] - 1) < 0.15
caption = "Each model on new patients, by their true event times."
work.keep(on_new_men, "validation_recalibration", caption, origin, shown=False)
work.finding(
    f"Recalibration {'corrects' if corrected else 'does not correct'} a published "
    "model whose hazard is too low.",
    f"""At a simulated centre with twice the hazard, observed over expected cases in
    years 1 to 4 is {ratio.estimate["published"]:.2f} (MCSE
    {ratio.mcse["published"]:.2f}) for the published model. With new baseline hazards
    from {size} local men, it is {ratio.estimate["recalibrated"]:.2f}
    ({ratio.mcse["recalibrated"]:.2f}) on new men.""",
    table="validation_recalibration",
)

# %% [markdown]
# ## The bias of the usual shortcuts
#
# Standard software needs an exact time. So each simulated cohort is fitted with its
# intervals, and then as analysts often do: with the time of detection, or with the
# interval's midpoint. Both can also count a man as free of progression until he leaves,
# though nobody looked after his last biopsy. The better form of the midpoint censors
# him at that biopsy.
#
# One minus Kaplan-Meier is given the *true* times, so its only fault is to treat the
# competing event as censoring.

# %%
compared = studies.run(paper.shortcuts_replicate, studies.fewer(20), truth=truth)
work.finish(studies)
years, errors = [1, 2, 3, 5, 8], []
for each in compared:
    true = np.array(each["true_incidence"])
    excess = {fit["method"]: fit["incidence"] - true for fit in each["fits"]}
    excess["1 - Kaplan-Meier"] = each["kaplan_meier_excess"]
    errors.append(100 * pd.DataFrame(excess, index=pd.Index(years, name="year")))
errors = pd.concat(errors).reset_index().melt("year", var_name="method")
table = paper.with_error(errors, ["method", "year"], "value").rename(
    columns={"estimate": "bias"}
)

# %% jupyter={"source_hidden": true} tags=["prose"]
figure, axes = plt.subplots(figsize=(7.5, 4), layout="constrained")
axes.axhline(0, color="k", linewidth=0.7)
for (method, rows), form in zip(
    table.groupby("method", sort=False), "osvD^", strict=True
):
    axes.errorbar(
        rows.year, rows.bias, 1.96 * rows.mcse.fillna(0), marker=form, label=method
    )
axes.set(xlabel="Years since entry", ylabel="Bias in incidence (percentage points)")
figure.legend(loc="outside upper center", ncols=3)

all_fits = [fit for each in compared for fit in each["fits"]]
methods = dict.fromkeys(fit["method"] for fit in all_fits)
by_method = {
    name: [fit for fit in all_fits if fit["method"] == name] for name in methods
}

true_ratios = (
    published.summary().query("submodel == 'primary'").set_index("term")["mean"]
)
ratios = pd.DataFrame([fit["log_hazard_ratio"] - true_ratios for fit in all_fits])
ratios = ratios.assign(method=[fit["method"] for fit in all_fits]).melt("method")
ratios = paper.with_error(ratios, ["term", "method"], "value")

origin = (
    f"Simulated data from the published ICJM 1: {len(compared)} "
    "cohorts under the clinic scheme"
)
work.keep(
    figure,
    "validation_shortcuts",
    "Bias in the cumulative incidence of progression, with 95% Monte Carlo intervals.",
    origin,
)
caption = "Bias of each method, in percentage points."
work.keep(table, "validation_shortcuts", caption, origin, shown=False)
show(
    table[table.year == 8],
    f"Bias at year 8, where the true incidence is about {true[-1]:.0%}. {origin}.",
    1,
)
caption = "Bias in the log hazard ratios for progression."
work.keep(ratios, "validation_shortcut_ratios", caption, origin, digits=2)
caption = "Convergence of the shortcuts' fits. None is left out."
work.keep(paper.convergence_table(by_method), "validation_convergence", caption, origin)

# %% [markdown]
# The gap between the two midpoint lines comes from counting time after the last biopsy
# as free of progression.

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
