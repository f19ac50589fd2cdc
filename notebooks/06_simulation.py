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
# # 06. The simulation study
#
# Section 6 and Web Appendix 3 of the paper, on which its headline rests: 41 to 52% fewer biopsies. A schedule
# cannot be judged on real patients, whose time of progression is never known. So every patient here is
# simulated. An MCSE is a Monte Carlo standard error.
#
# Each replicate runs on Dask and is stored under `results/studies/`, so only those that are missing are run.

# %% tags=["parameters"]
profile = "standard"
seed = 1
truth = "icjm1"  # or "appendix", for the slightly different values that the appendix prints
replicates = None  # by default, the profile's
workers = None  # by default, one for each core that the memory allows
scheduler = ""  # the address of a running Dask scheduler

# %% tags=["set-up"]
import pandas as pd

from icjm_utils import paper
from icjm_utils.report import Workspace, say, show_versions

work = Workspace(profile)
studies = work.studies(replicates, seed=seed, truth=truth, workers=workers, scheduler=scheduler)
claims = paper.paper_claims()
printed = claims[claims.check != ""].set_index("check").published
origin = f"Simulated data from the published ICJM 1; {studies.replicates} replicates of each scheme"

# %% [markdown]
# ## Aims
#
# 1. Reproduce the paper's comparison of personalised, PASS and annual schedules.
# 2. Find out why its fits overestimate the late hazard. The appendix attributes this to the knots.
# 3. Measure what bias remains when the data are recorded as the likelihood assumes.
#
# ## Data-generating mechanism
#
# Patients are drawn from the published ICJM 1. Age is $N(61.9, 6.87^2)$, log PSA density is
# $N(-2.27, 0.60^2)$, and censoring is uniform up to 10.2 years. PSA is measured about every three months.
#
# A **training set** has 300 men, with biopsies at years 0, 0.5, 1, 2 and then every second year. The same
# men are recorded under two schemes:
#
# - `paper`, as the authors' simulator does: a man who progresses before treatment and censoring is always
#   followed to his next biopsy, even if he would have left before it.
# - `clinic`, as the likelihood assumes: progression is recorded only if a biopsy finds it before he leaves.
#
# A **test set** has 100 men who progress before year 10 and before leaving, 30 who are treated and 70 who are
# censored. It is the same under both schemes, so the scheme changes only what the model is trained on.
#
# ## Estimands
#
# Each schedule's biopsies, counting the one at entry, up to detection or leaving, and its delay. The two-year
# risk of equation 8. The progression hazard and risk through time, and the log hazard ratios.
#
# ## Methods
#
# Each replicate fits ICJM 1 on its own knots, sampling until it has converged. Every half year each test
# patient's schedule is planned anew from his PSA so far, with a delay limit of 1.5 years, and he has a biopsy if
# the plan starts with one now. There are two planners. `personalised` is Section 4.2 as written. `as_released`
# follows the authors' released code, which differs from it in ways that we come to. Some training sets are also
# fitted with the true knots, or with a weaker prior.
#
# ## Measures
#
# Medians of biopsies and delay; the mean over patients of biopsies saved, and of the percentage
# $100\,(\text{fixed} - \text{personalised})/\text{fixed}$; bias; and coverage of 95% intervals.

# %%
with studies:
    results, variants = studies.simulation(), studies.variants()
    planners, two_markers = studies.planners(), studies.two_markers()

each, convergence = paper.replicate_table(results), paper.convergence_table(results + variants + two_markers)
work.note_cpu_time(results + variants + planners + two_markers)
work.keep(
    each, "study_replicates", "One row for each replicate, to check by make replicate.", origin, shown=False
)
work.keep(convergence, "study_convergence", "Convergence of every fit below.", "Simulated data")
say(f"""A study averages over its fits, so each is held to looser limits than a single analysis: R-hat 1.02 and bulk
ESS 200. Of {convergence.fits.sum()} fits, {convergence.with_smaller_steps.sum()} were run again with smaller steps
after a divergence, and {convergence.still_short.sum()} are still short. None is left out of any result.""")

# %% [markdown]
# ## Table S2: what the training sets record

# %%
shares = each.melt("scheme", ["percent_progressed", "percent_treated", "percent_censored"], "status")
shares = paper.with_error(
    shares.assign(status=shares.status.str.removeprefix("percent_")), ["scheme", "status"], "value"
)
exact = paper.expected_shares(truth).assign(scheme="paper")
exact["published_simulated"] = [printed[f"share/{status}"] for status in exact.status]
shares = shares.merge(exact[["scheme", "status", "expected", "published_simulated"]], how="left")
shares["published_observed"] = [
    claims.set_index("claim").published[f"Percentage {status}, observed"] for status in shares.status
]
progressed = shares[shares.status == "progressed"].set_index("scheme")
work.keep(
    shares,
    "table_s2",
    "Table S2. Percentages of each status, beside the paper's and PASS's.",
    origin,
    digits=2,
)
say(f"""The `paper` scheme records progression in {progressed.estimate["paper"]:.1f}% of men, and `clinic` in
{progressed.estimate["clinic"]:.1f}%. The difference is men who would have left before the biopsy that found it.
`expected` has the event times integrated out, and is {exact.expected[0]:.2f}%. Ours is
{(progressed.estimate["paper"] - exact.expected[0]) / progressed.mcse["paper"]:+.1f} standard errors from that, and the
paper's {(float(exact.published_simulated[0]) - exact.expected[0]) / exact.study_se[0]:+.1f}: each is one draw of the
same thing.""")

# %% [markdown]
# ## Figure 5: biopsies and delay

# %%
figure = paper.figures.schedules(paper.patient_table(results))
caption = "Figure 5. Bars are shares of the test patients, and triangles means. Boxes have quartiles and 95% ranges."
work.keep(figure, "figure_5", caption, origin)

# %% [markdown]
# A personalised schedule moves the whole distribution of biopsies to the left, for the men who progress and for
# those who do not. It moves the delay to the right, and lengthens its tail. Here are the paper's numbers.

# %%
summary = paper.study_summary(results)
results_by = summary.set_index(["scheme", "group", "schedule", "measure"]).sort_index()
rows = []
for check, value in printed[printed.index.str.count("/") == 3].filter(like="study/").items():
    _, group, schedule, measure = check.split("/")
    released = (
        (schedule, f"{measure}_as_released")
        if "saved" in measure
        else (schedule.replace("personalised", "as_released"), measure)
    )
    row = {"measure": measure, "group": group, "schedule": schedule, "published": value}
    for name, key in (
        ("as_released", ("paper", group, *released)),
        ("paper", ("paper", group, schedule, measure)),
        ("clinic", ("clinic", group, schedule, measure)),
    ):
        row |= {name: results_by.estimate[key], f"{name}_mcse": results_by.mcse[key]}
    rows.append(row)
headline = pd.DataFrame(rows).sort_values("measure", kind="stable")
saved, delay = (
    headline[headline.measure == "percent_saved"],
    headline[headline.measure == "median_delay"].set_index("schedule"),
)
work.keep(summary, "study_summary", "The study's results.", origin, shown=False, origin_column=False)
work.keep(
    headline,
    "study_headline",
    "The paper's results, beside its released planner's and ours under each scheme.",
    origin,
)
work.finding(
    "The paper's savings reproduce.",
    f"""By its own yardstick, the mean over test patients of the share of biopsies saved against the PASS or annual
    schedule, the paper reports 41 to 52%. Its released planner gives us {saved.as_released.min():.0f} to
    {saved.as_released.max():.0f}%, and Section 4.2 as written {saved.paper.min():.0f} to {saved.paper.max():.0f}%
    (MCSE at most {saved.paper_mcse.max():.1f}). Training on data recorded as a clinic would gives {saved.clinic.min():.0f}
    to {saved.clinic.max():.0f}%. The price is delay: a median of {delay.paper["personalised"]:.2f} years against
    {delay.paper["pass"]:.2f} under PASS.""",
    "figure_5",
    "study_headline",
)

# %% [markdown]
# These schedules differ in delay as well as in biopsies. [Notebook 08](08_better_schedules.ipynb) compares
# them at equal delay.
#
# ## The released planner
#
# The authors' code differs from Section 4.2 in three ways. It restarts the risk within each Monte Carlo draw, and
# takes the two expectations within each draw, before it averages. And after a planned biopsy at $a$ it divides the
# further risk by the survival from entry to $a$, where the formula has the survival from the last real biopsy to
# $a$. Restarted risks are then higher by one over the survival to that last biopsy. To tell these apart, we plan
# for some replicates' test patients with the first two differences alone.

# %%
delays = paper.study_summary([result | {"settings": {"scheme": "paper"}} for result in planners])
delays = delays.query(
    "group == 'progressed' and schedule not in ['pass', 'annual'] and measure == 'median_delay'"
)
apart = delays.set_index("schedule").estimate
caption = "The median delay under each planner, for the same fits and patients."
work.keep(delays[["schedule", "estimate", "mcse", "replicates"]], "study_planners", caption, "Simulated data")
work.finding(
    "The paper's longer delay belongs to its released planner.",
    f"""Its median delay among those who progress is 1.42 years. We get {delay.as_released["personalised"]:.2f} (MCSE
    {delay.as_released_mcse["personalised"]:.3f}) with that planner, and {delay.paper["personalised"]:.2f}
    ({delay.paper_mcse["personalised"]:.3f}) with Section 4.2 as written. On {len(planners)} replicates, working within
    draws moves the delay by {apart["within_draws"] - apart["personalised"]:+.2f} years, and a denominator in the
    restarted risk by {apart["as_released"] - apart["within_draws"]:+.2f} more.""",
    table="study_planners",
)

# %% [markdown]
# Neither planner is simply the better one: the released one saves a little more and waits a little longer. The
# package follows Section 4.2, and the [audit](10_audit.ipynb) judges the paper's numbers against its own code.
#
# ## Figure S3: prediction error
#
# The true two-year risk, from the true parameters and the man's true effects, minus the estimate, for test
# patients still event-free and followed. Below zero is an overestimate.

# %%
errors = paper.prediction_errors(results)
figure = paper.figures.prediction_errors(errors)
means = errors.groupby(["landmark", "scheme", "replicate"], as_index=False).error.mean()
means = paper.with_error(means, ["landmark", "scheme"], "error")
last = means[means.landmark == means.landmark.max()].set_index("scheme").estimate
work.keep(
    figure,
    "figure_s3",
    "Figure S3. Prediction error: median, quartiles, and 2.5th to 97.5th percentiles.",
    origin,
)
work.keep(means, "study_prediction_error", "Mean prediction error.", origin, shown=False)
say(f"""The spread is mostly what PSA cannot tell of a man's own effects. The centre is the thing to watch. By year
{means.landmark.max()} the mean error is {last["paper"]:+.3f} under `paper` and {last["clinic"]:+.3f} under `clinic`.
Half of each test set was picked for progressing, which lifts the errors above what an unselected cohort would show.""")

# %% [markdown]
# ## Figure S4: the late hazard

# %%
curves = paper.curve_table(results + variants)
figure = paper.figures.hazards(curves[curves.fit == "as in the paper"])
caption = "Figure S4. Above, each fit's baseline (grey) and the truth. Below, the mean error with its 95% Monte Carlo band."
work.keep(figure, "figure_s4", caption, origin)

# %% [markdown]
# The top row is the paper's figure. The baseline is the hazard at a PSA of 0 and a density of 1, far from any
# patient, so it is noisy, and its wide range hides the finding. The bottom row is the error for a man with average
# covariates. Under `paper` it climbs with time. Is that the knots, or the scheme? We change one at a time.

# %%
late = paper.late_hazard_table(curves)
rows = late[late.curve == "average_patient"].set_index("quantity")
scheme, knots = (
    rows.loc["effect of the scheme: paper - clinic"],
    rows.loc["effect of the knots: quantile - true"],
)
work.keep(
    late,
    "study_late_hazard",
    "Error in the log progression hazard at year 7. Effects are paired differences.",
    origin,
)
work.finding(
    f"The paper's overestimated late hazard comes from {'its simulator' if scheme.estimate > knots.estimate else 'the knots'}.",
    f"""At year 7, the way that the simulator records progression adds {scheme.estimate:+.2f} (MCSE {scheme.mcse:.3f}) to the
    average man's fitted log hazard. The knots, which the appendix blames, add {knots.estimate:+.3f} ({knots.mcse:.3f}).""",
    "figure_s4",
    "study_late_hazard",
)

# %% [markdown]
# Why would the scheme matter? Under `paper`, a man about to leave gets one more biopsy only if it will be
# positive. Leaving then depends on his unseen state, which the likelihood assumes it does not. That adds
# events without adding time at risk, and adds most where biopsies are far apart and many men leave: late.
#
# ## The bias that remains
#
# Under `clinic` the likelihood is right, but 300 men do not overwhelm a prior. The true hazard rises about a
# hundredfold by year 2, and the paper's prior resists such a bend. To test that, we refit with a smoothing
# parameter whose prior mean is 1 in place of 10. A mean of logarithms also exaggerates an error where the hazard is
# uncertain or tiny, so we report the cumulative risk too, which is what a man would be told.

# %%
paired = curves[(curves.scheme == "clinic") & (curves.fit != "true knots")]
figure = paper.figures.biases(paired)
bias = paper.bias_table(paired, years=[0.5, 1, 2, 3, 5, 10])
early = bias[(bias.quantity == "log hazard") & (bias.time == 0.5)].set_index("fit")
risk = bias[(bias.quantity == "risk (%)") & (bias.fit == "as in the paper")]
worst = risk.loc[risk.bias.abs().idxmax()]
counted = f"Simulated data from the published ICJM 1; {' and '.join(map(str, early.replicates))} replicates"
work.keep(figure, "study_bias", "Mean errors under the clinic scheme, with 95% Monte Carlo bands.", counted)
work.keep(
    bias.drop(columns="scheme"),
    "study_bias",
    "Bias for men of average covariates, under the clinic scheme.",
    counted,
    digits=2,
)
work.finding(
    "The smoothing prior biases the early hazard.",
    f"""With 300 men the log hazard at month 6 is off by {early.bias["as in the paper"]:+.2f} (MCSE
    {early.mcse["as in the paper"]:.2f}), and by {early.bias["weaker prior"]:+.2f} ({early.mcse["weaker prior"]:.2f}) under a
    weaker prior. Of the cumulative risks at years 0.5, 1, 2, 3, 5 and 10, the furthest off is year {worst.time:g}'s:
    {worst.bias:+.1f} percentage points ({worst.mcse:.1f}) on a true {worst.truth:.0f}%.""",
    "study_bias",
    "study_bias",
)

# %% tags=["prose"]
tenth = bias[(bias.quantity == "risk (%)") & (bias.time == 10)].set_index("fit")
say(f"""A weaker prior is no free cure, since it also lets the hazard wander late, where few men remain. The ten-year risk is
off by {tenth.bias["weaker prior"]:+.1f} points (MCSE {tenth.mcse["weaker prior"]:.1f}) under it, and by
{tenth.bias["as in the paper"]:+.1f} ({tenth.mcse["as in the paper"]:.1f}) under the paper's.""")

# %% [markdown]
# ## The hazard ratios

# %%
table = paper.hazard_ratio_table(results)
work.keep(
    table,
    "study_hazard_ratios",
    "ICJM 1: bias of the log hazard ratios, and coverage of 95% intervals.",
    origin,
)
say(f"""Coverage runs from {table.coverage.min():.0f} to {table.coverage.max():.0f}%, where chance alone gives each a
standard error of {100 * (0.95 * 0.05 / studies.replicates) ** 0.5:.1f} points. Set each bias beside its MCSE and the
size of the truth. The paper studies ICJM 1 only, so we add ICJM 2, on cohorts of 833 men like PASS.""")

# %%
table = paper.hazard_ratio_table(two_markers).drop(columns="scheme")
cores = table.set_index(["submodel", "term"]).loc["primary", "positive_cores:value"]
caption = "ICJM 2: bias of the log hazard ratios, and coverage of 95% intervals."
work.keep(
    table, "study_icjm2", caption, f"Simulated data from the published ICJM 2; {len(two_markers)} cohorts"
)
say(f"""The core ratio's association with progression is off by {100 * cores.bias / cores.truth:+.1f}% of its value (MCSE
{100 * cores.bias_mcse / cores.truth:.1f}), and its intervals cover the truth {cores.coverage:.0f}% of the time. Over all
eight terms the coverage is {table.coverage.mean():.0f}%. Each term's own figure rests on {len(two_markers)} cohorts, and
is rough.""")

# %% tags=["set-up"]
show_versions()
