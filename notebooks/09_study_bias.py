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
# # 09. The bias of the study's fits
#
# **The paper, 15 minutes.** Are the study's fits biased, and why?
#
# **Answer.** They overestimate the late hazard, as the paper found. The cause is how
# its simulator records progression, and not the knots. With the right recording, a
# smaller bias remains in the early hazard, from the smoothing prior.
#
# This is Web Appendix 3 of the paper. It reuses the replicates of
# [the simulation study](07_simulation.ipynb), which explains the two schemes of
# recording, `paper` and `clinic`. Every patient is simulated. An MCSE is a Monte Carlo
# standard error.

# %% tags=["parameters"]
profile = "standard"
seed = 1
truth = "icjm1"  # or "appendix", for the values that the appendix prints
replicates = None
workers = None
scheduler = ""

# %% jupyter={"source_hidden": true} tags=["set-up"]
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.report import Workspace, say, show_versions

work = Workspace(profile)
studies = work.studies(replicates, seed=seed, workers=workers, scheduler=scheduler)
true_model = icjm.published(truth)
simulated = "Simulated data from the published ICJM 1"
claims = paper.paper_claims()
printed = claims[claims.check != ""].set_index("check").published

# %% [markdown]
# ## The fits
#
# Some training sets are fitted again, on the true knots or with a weaker smoothing
# prior. The paper's study has ICJM 1 only. We add ICJM 2, on cohorts of 833 men.


# %%
def run(numbers, scheme, **change):
    return studies.run(paper.simulation, numbers, scheme=scheme, truth=truth, **change)


schemes, every, some = ["paper", "clinic"], range(studies.replicates), studies.fewer(40)
main = {scheme: run(every, scheme) for scheme in schemes}
variants = {
    f"{scheme}, true knots": run(some, scheme, true_knots=True) for scheme in schemes
}
variants["clinic, weaker prior"] = run(some, "clinic", weaker_prior=True)
cohorts = range(300) if len(every) >= 200 else studies.fewer(100)
two_markers = studies.run(
    paper.fit_replicate, cohorts, name="two markers", truth="icjm2", patients=833
)
work.finish(studies)
each = paper.replicate_table([*main["paper"], *main["clinic"]])

# %% jupyter={"source_hidden": true} tags=["prose"]
origin = f"{simulated}; {studies.replicates} replicates of each scheme"
work.keep(
    paper.convergence_table(main | variants | {"ICJM 2": two_markers}),
    "study_bias_convergence",
    "Convergence: the limits are R-hat 1.02 and bulk ESS 200. No fit is left out.",
    "Simulated data",
)

# %% [markdown]
# ## Table S2: what the training sets record
#
# `expected` is the share under the `paper` scheme with the event times integrated out,
# so it has almost no Monte Carlo error.

# %%
statuses = ["progressed", "treated", "censored"]
shares = each.rename(columns=lambda name: name.removeprefix("percent_"))
shares = shares.melt("scheme", statuses, var_name="status")
shares = paper.with_error(shares, ["scheme", "status"], "value")

exact = paper.expected_shares(truth).assign(scheme="paper")
exact["published_simulated"] = [printed[f"share/{status}"] for status in statuses]
shares = shares.merge(exact.drop(columns=["mcse", "study_se"]), how="left")
in_pass = claims.set_index("claim").published
shares["published_observed"] = [
    in_pass[f"Percentage {status}, observed"] for status in shares.status
]

progressed, expected = (
    shares[shares.status == "progressed"].set_index("scheme"),
    exact.iloc[0],
)

# %% jupyter={"source_hidden": true} tags=["prose"]
our_gap = progressed.estimate["paper"] - expected.expected
their_gap = float(expected.published_simulated) - expected.expected
caption = "Table S2. Percentages of each status, beside the paper's and PASS's."
work.keep(shares, "table_s2", caption, origin, digits=2)
say(
    f"""The `paper` scheme records progression in {progressed.estimate["paper"]:.1f}% of
    men, and `clinic` in {progressed.estimate["clinic"]:.1f}%. The expected share under
    `paper` is {expected.expected:.2f}%. Ours is
    {abs(our_gap) / progressed.mcse["paper"]:.1f} standard errors from it, and the
    paper's {abs(their_gap) / expected.study_se:.1f}. With seed 1, our gap is chance:
    3,800 further replicates give the expected share (`docs/study.md`)."""
)

# %% [markdown]
# ## Figure S3: prediction error
#
# The error is the true two-year risk minus the estimated one (equation 8), for the test
# patients who are still free of both events. The true risk uses the true parameters and
# the man's true effects. A negative error is an overestimate.

# %%
errors = pd.concat(
    pd.DataFrame(
        {
            "landmark": int(year),
            "error": values,
            "scheme": scheme,
            "replicate": result["replicate"],
        }
    )
    for scheme in schemes
    for result in main[scheme]
    for year, values in result["prediction_errors"].items()
).reset_index(drop=True)
means = errors.groupby(["landmark", "scheme", "replicate"], as_index=False).mean()
means = paper.with_error(means, ["landmark", "scheme"], "error")
last = means[means.landmark == means.landmark.max()].set_index("scheme").estimate

# %% jupyter={"source_hidden": true} tags=["prose"]
figure, axes = plt.subplots(layout="constrained")
axes.axhline(0, color="k", linewidth=0.7)
boxes = {"whis": (2.5, 97.5), "showfliers": False, "width": 0.6, "gap": 0.15}
sns.boxplot(errors, x="landmark", y="error", hue="scheme", ax=axes, **boxes)
axes.set(xlabel="Year of the forecast", ylabel="True minus estimated two-year risk")
axes.legend(title="Scheme", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)

work.keep(
    figure,
    "figure_s3",
    "Figure S3. Prediction error: median, quartiles, and 2.5th to 97.5th percentiles.",
    origin,
)
work.keep(
    means, "study_prediction_error", "Mean prediction error.", origin, shown=False
)
say(
    f"""The boxes are wide because PSA leaves a man's own effects uncertain. A bias
    would show in their centres. At year {means.landmark.max()} the mean error is
    {last["paper"]:+.3f} under `paper` and {last["clinic"]:+.3f} under `clinic`. Half of
    each test set was picked for progressing, so the errors are higher than an
    unselected cohort would show."""
)

# %% [markdown]
# ## Figure S4: the late hazard

# %%
curves = paper.curve_table(main | variants, true_model)

# %% jupyter={"source_hidden": true} tags=["prose"]
figure, grid = plt.subplots(
    2, 2, figsize=(7.5, 5.8), sharex=True, sharey="row", layout="constrained"
)
for (top, bottom), scheme in zip(grid.T, schemes, strict=True):
    own = curves[curves.fit == scheme]
    baseline = own[own.curve == "baseline"]
    logs = baseline.pivot(index="time", columns="replicate", values="estimate")
    top.semilogy(np.exp(logs), color="grey", linewidth=0.4, alpha=0.3, rasterized=True)
    top.plot(np.exp(logs.mean(axis=1)), "k", label="Mean of the fits")
    top.plot(np.exp(baseline.groupby("time").truth.first()), "C3--", label="Truth")
    top.set_title(f"{scheme} scheme")
    paper.draw_mean_error(bottom, own[own.curve == "average_patient"])
    bottom.set_xlabel("Years since entry")
grid[0, 0].set_ylabel("Baseline hazard (per year)")
grid[0, 0].legend(loc="lower right")
grid[1, 0].set_ylabel("Average man's log hazard,\nfitted less true")

work.keep(
    figure,
    "figure_s4",
    "Figure S4. Above, each fit's baseline (grey) and the truth. Below, the mean "
    "error with its 95% Monte Carlo band.",
    origin,
)

# %% [markdown]
# The top row is the paper's figure. The baseline is the hazard at a PSA of 0 and a
# density of 1. No patient is like that, so it is poorly estimated. The bottom row is
# the error for a man with average covariates. Under `paper` it grows with time. The
# appendix attributes this to the knots. We change the knots and the scheme one at a
# time, in the same men.

# %%
at_year_7 = curves.query("time == 7 and curve == 'average_patient'")
error = at_year_7.pivot(index="replicate", columns="fit", values="error")
late = error.drop(columns="clinic, weaker prior").add_prefix("bias: ")
late["effect of the scheme"] = error["paper"] - error["clinic"]
late["effect of the knots"] = error["paper"] - error["paper, true knots"]
late = paper.with_error(late.melt(var_name="quantity"), ["quantity"], "value")

by_scheme, by_knots = late.iloc[-2], late.iloc[-1]

# %% jupyter={"source_hidden": true} tags=["prose"]
of_knots = f"add {by_knots.estimate:+.3f} (MCSE {by_knots.mcse:.3f})"
if abs(by_knots.estimate) < 0.01:
    of_knots = "make no difference (under 0.01)"
cause = "its simulator" if by_scheme.estimate > by_knots.estimate else "the knots"
work.keep(
    late,
    "study_late_hazard",
    "Error in the average man's log progression hazard at year 7. Effects are paired "
    "differences.",
    origin,
)
work.finding(
    f"The paper's overestimated late hazard comes from {cause}.",
    f"""The simulator gives a man one more biopsy if he has progressed, even when he
    would have left before it. That adds {by_scheme.estimate:+.2f} (MCSE
    {by_scheme.mcse:.2f}) to the fitted log hazard at year 7. The knots, which the
    paper's appendix gives as the cause, {of_knots}.""",
    "figure_s4",
    "study_late_hazard",
)

# %% [markdown]
# Under `paper`, whether a man gets his next biopsy depends on his unseen state. The
# likelihood assumes that it does not. The scheme adds events without adding time at
# risk. It adds most where biopsies are far apart and many men leave, which is late in
# follow-up.
#
# ## The bias that remains
#
# Under `clinic` the likelihood is right, but with 300 men the prior still matters. The
# true hazard rises about a hundredfold by year 2, and the smoothing prior penalises
# such a bend. To test this, we refit with a smoothing parameter whose prior mean is 1
# in place of 10. We also report the cumulative risk, which is what a man would be told.

# %%
priors = {"clinic": "as in the paper", "clinic, weaker prior": "weaker prior"}
paired = curves[curves.fit.isin(priors)].replace({"fit": priors})
figure = paper.plot_biases(paired)

chosen = paired.query("time in [0.5, 1, 2, 3, 5, 10] and curve != 'baseline'").copy()
chosen.loc[chosen.curve == "risk", ["truth", "error"]] *= 100
chosen["quantity"] = chosen.curve.map(
    {"risk": "risk (%)", "average_patient": "log hazard"}
)
bias = paper.with_error(chosen, ["quantity", "fit", "time", "truth"], "error")
bias = bias.rename(columns={"estimate": "bias"})

early = bias.query("quantity == 'log hazard' and time == 0.5").set_index("fit")
tenth = bias.query("quantity == 'risk (%)' and time == 10").set_index("fit")
risk = bias.query("quantity == 'risk (%)' and fit == 'as in the paper'")
worst = risk.loc[risk.bias.abs().idxmax()]

# %% jupyter={"source_hidden": true} tags=["prose"]
counted = f"{simulated}; {len(every)} and {len(some)} replicates"
caption = "Mean errors under the clinic scheme, with 95% Monte Carlo bands."
work.keep(figure, "study_bias", caption, counted)
caption = "Bias for men of average covariates, under the clinic scheme."
work.keep(bias, "study_bias", caption, counted, digits=2)
work.finding(
    "With 300 men, the smoothing prior affects the early hazard.",
    f"""The log hazard at month 6 is off by {early.bias["as in the paper"]:+.2f} (MCSE
    {early.mcse["as in the paper"]:.2f}), and by {early.bias["weaker prior"]:+.2f} under
    a weaker prior. The largest error in the cumulative risk is at year {worst.time:g}:
    {worst.bias:+.1f} percentage points (MCSE {worst.mcse:.1f}) on a true
    {worst.truth:.0f}%.""",
    "study_bias",
    "study_bias",
)
say(
    f"""A weaker prior also lets the hazard vary more in the late years, where few men
    remain. The ten-year risk is off by {tenth.bias["weaker prior"]:+.1f} points (MCSE
    {tenth.mcse["weaker prior"]:.1f}) under it, and by
    {tenth.bias["as in the paper"]:+.1f} ({tenth.mcse["as in the paper"]:.1f}) under the
    paper's prior."""
)

# %% [markdown]
# ## The hazard ratios

# %%
table = paper.hazard_ratio_table(main, true_model).rename(columns={"fit": "scheme"})
right = table[table.scheme == "clinic"]
lowest, furthest = (
    right.loc[right.coverage.idxmin()],
    right.loc[(right.bias / right.bias_mcse).abs().fillna(0).idxmax()],
)

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "ICJM 1: bias of the log hazard ratios, and coverage of 95% intervals."
work.keep(table, "study_hazard_ratios", caption, origin)
say(
    f"""Under `clinic`, the lowest coverage is for `{lowest.submodel} {lowest.term}`:
    {paper.judge_coverage(lowest.coverage, lowest.replicates)}. The clearest bias is for
    `{furthest.submodel} {furthest.term}`: {furthest.bias:+.2f} on a true
    {furthest.truth:.2f}. That is
    {paper.judge_difference(furthest.bias, furthest.bias_mcse, furthest.replicates)}."""
)

# %% [markdown]
# ## The hazard ratios of ICJM 2

# %%
table = paper.hazard_ratio_table({"ICJM 2": two_markers}, icjm.published("icjm2"))
cores = table.set_index(["submodel", "term"]).loc["primary", "positive_cores:value"]
lowest = table.loc[table.coverage.idxmin()]

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(
    table.drop(columns="fit"),
    "study_icjm2",
    "ICJM 2: bias of the log hazard ratios, and coverage of 95% intervals.",
    f"Simulated data from the published ICJM 2; {len(two_markers)} cohorts",
)
work.finding(
    f"Under ICJM 2, the core ratio's 95% intervals cover in {cores.coverage:.0f}%.",
    f"""Its log hazard ratio for progression is off by
    {100 * cores.bias / cores.truth:+.1f}% of its value. That is
    {paper.judge_difference(cores.bias, cores.bias_mcse, cores.replicates)}.
    Its intervals cover the truth in
    {paper.judge_coverage(cores.coverage, cores.replicates)}. `docs/study.md`
    reports tests of the possible causes.""",
    table="study_icjm2",
)
say(
    f"""Over all eight terms the coverage is {table.coverage.mean():.0f}%. It is lowest
    for `{lowest.submodel} {lowest.term}`:
    {paper.judge_coverage(lowest.coverage, lowest.replicates)}."""
)
if len(two_markers) > 100:
    parts = {"first": two_markers[:100], "further": two_markers[100:]}
    split = paper.hazard_ratio_table(parts, icjm.published("icjm2"))
    low = split.loc[split[split.fit == "first"].coverage.idxmin()]
    again = split[(split.submodel == low.submodel) & (split.term == low.term)].iloc[-1]
    say(f"""The lowest of eight coverages tends to be low by chance, so we test it on
    new cohorts. In the first 100 it is {low.coverage:.0f}%, for
    `{low.submodel} {low.term}`. In the others, that term is covered in
    {paper.judge_coverage(again.coverage, again.replicates)}.""")

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
