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
# # 10. The audit
#
# **The paper, 20 minutes.** Which of the paper's numbers hold, and where is each
# equation?
#
# **Answer.** The paper's simulation results hold, and its stated effects follow from
# its released estimates. The appendix prints true values that differ a little
# from the code's, and the released planner differs from the text. The fit to PASS
# cannot be checked, as the records are not public.
#
# We set each number in the paper's results beside this run's, where public material can
# check it. Then we list where the paper and its released material differ, and our own
# departures. Last comes a map from each equation to its cell, function and test.
#
# It reads the tables of [notebook 07](07_simulation.ipynb): from your own report if
# you have built one, and otherwise from the committed report.

# %% tags=["parameters"]
profile = "standard"
seed = 1
replicates = None
workers = None
scheduler = ""

# %% jupyter={"source_hidden": true} tags=["set-up"]
import pkgutil
from decimal import Decimal

import numpy as np
import pandas as pd

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.report import Workspace, say, show, show_versions

work = Workspace(profile)
studies = work.studies(replicates, seed=seed, workers=workers, scheduler=scheduler)


# %% [markdown]
# ## The claims
#
# | verdict | meaning |
# |---|---|
# | `reproduced` | Our simulation, under the paper's observation scheme and released planner, gives it within tolerance. |
# | `derived_from_published` | It follows from the authors' released estimates. That checks arithmetic and transcription, not the fit. |
# | `differs` | One of those two checks puts it outside tolerance. |
# | `needs_pass_data` | Only the PASS records could check it. The stand-in cohort is never used as evidence. |
#
# The tolerance is half a unit of the last printed digit. For a simulated number it adds
# 2.58 standard errors of the difference between two studies: ours, and one of 200
# replicates like it. Fewer replicates therefore make a looser test. Table S2's shares
# are judged against their exact expectation, with the standard error of one such study.
# For a derived number it adds the rounding of the released summaries. A number that the
# text repeats from a table has one row, and the made-up example of Web Appendix 5 has
# none.


# %% tags=["audit"]
def published_evidence():
    """What follows from the released estimates: each value, and its rounding error."""
    found, limits = {}, ["mean", "lower", "upper"]
    rounding = 5e-5  # the released summaries have four decimals
    for model in ("icjm1", "icjm2"):
        for row in paper.published_estimates(model).itertuples():
            for limit in limits:
                name, value = (
                    f"{model}/{row.submodel}/{row.term}/{limit}",
                    getattr(row, limit),
                )
                found[name] = value, rounding
                found[f"ratio/{name}"] = np.exp(value), np.exp(value) * rounding

    for name, contrast in paper.CONTRASTS.items():
        values = np.array([2, 0.5]) * contrast.reference
        ratios = contrast.hazard_ratio(paper.published_estimates("icjm2"), values)
        for limit, opposite in zip(limits, ["mean", "upper", "lower"], strict=True):
            doubled, halved = ratios[limit][0], ratios[opposite][1]
            found[f"doubled/{name}/{limit}"] = doubled, doubled * rounding
            found[f"doubled_excess/{name}/{limit}"] = doubled - 1, doubled * rounding
            found[f"halved_percent/{name}/{limit}"] = 100 * (1 - halved), 100 * rounding

    means = icjm.published("icjm1").idata["posterior"].isel(chain=0, draw=0)
    arrays = {
        "beta": means.beta,
        "covariance": means.covariance,
        "precision": means.sigma**-2,
    }
    for cause in ("primary", "competing"):
        arrays[f"{cause}_baseline"] = means.baseline.sel(cause=cause)
        arrays[f"{cause}_log_ratio"] = means.log_hazard_ratio.sel(cause=cause)
    for name, array in arrays.items():
        for place, value in np.ndenumerate(array):
            found["/".join(["means", name, *map(str, place)])] = value, 0
    return found


def study_evidence(study, shares):
    """From the paper's scheme and planner: each value, and its room for chance."""
    study = study[(study.scheme == "paper") & (study.schedule != "personalised")]
    found = {}
    for row in study[~study.measure.str.endswith("saved")].itertuples():
        schedule = row.schedule.replace("as_released", "personalised")
        name = (
            f"study/{row.group}/{schedule}/{row.measure.removesuffix('_as_released')}"
        )
        # The paper's figure has Monte Carlo error too: ours, scaled to 200 replicates.
        error = np.nan_to_num(row.mcse) * np.sqrt(1 + row.replicates / 200)
        found[name] = row.estimate, paper.STANDARD_ERRORS * error
    savings = sorted(
        value for name, value in found.items() if name.endswith("percent_saved")
    )
    found |= {"study/least_saved": savings[0], "study/most_saved": savings[-1]}
    for row in shares.itertuples():
        error = np.hypot(row.mcse, row.study_se)
        found[f"share/{row.status}"] = row.expected, paper.STANDARD_ERRORS * error
    return found


def audit(claims, study, shares):
    simulated = study_evidence(study, shares)
    evidence, rows = published_evidence() | simulated, []
    for claim in claims.itertuples():
        value, tolerance, verdict = np.nan, np.nan, "needs_pass_data"
        if claim.check:
            value, allowance = evidence[claim.check]
            last_digit = 10.0 ** Decimal(claim.published).as_tuple().exponent
            tolerance = last_digit / 2 + allowance
            verdict = (
                "reproduced" if claim.check in simulated else "derived_from_published"
            )
            if abs(value - float(claim.published)) > tolerance:
                verdict = "differs"
        rows.append(
            (
                claim.claim,
                claim.source,
                float(claim.published),
                value,
                tolerance,
                verdict,
            )
        )
    columns = ["claim", "source", "published", "reproduced", "tolerance", "verdict"]
    return pd.DataFrame(rows, columns=columns)


# %%
study = work.read_table("study_summary", "study")
table = audit(paper.paper_claims(), study, paper.expected_shares())
origin = (
    f"Published estimates, and simulated data with {study.replicates.min()} replicates"
)
counts = table.verdict.value_counts().reindex(
    ["reproduced", "derived_from_published", "differs", "needs_pass_data"], fill_value=0
)
appendix = (table.verdict == "differs") & (table.source == "Web Appendix 3.1")

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Each number in the paper's results, with its verdict."
work.keep(table, "claims", caption, origin, shown=False, origin_column=False)
show(
    pd.crosstab(table.source, table.verdict).rename_axis(columns=None).reset_index(),
    f"Verdicts by source. {origin}.",
)
work.finding(
    f"Of the paper's {len(table)} numbers, simulation reproduces {counts.reproduced}, "
    f"and {counts.differs} differ.",
    f"""Another {counts.derived_from_published} follow from the released estimates,
    which checks only their arithmetic, and {counts.needs_pass_data} need the PASS
    records. The simulation's true values make up {appendix.sum()} of the differences:
    the appendix prints slightly different ones from those in the authors' code.""",
    table="claims",
)

# %% [markdown]
# ### The simulation study

# %%
simulated = paper.paper_claims().check.str.match("study|share")
show(table[simulated], f"{origin}.")

missed = table[simulated & (table.verdict == "differs")]

# %% jupyter={"source_hidden": true} tags=["prose"]
say(f"{simulated.sum() - len(missed)} of these {simulated.sum()} are within tolerance.")
for row in missed.itertuples():
    say(
        f"*{row.claim}* differs: {row.reproduced:.2f} here, against {row.published:g} "
        "in the paper."
    )

# %% [markdown]
# The fixed schedules involve no fit and no planning, so a difference there lies in the
# simulated patients or in chance. With so many claims at 2.58 standard errors, about
# one run in six will show one by chance alone.
#
# ### The effects stated in Section 5

# %% jupyter={"source_hidden": true} tags=["prose"]
show(
    table[(table.source == "Section 5") & (table.verdict != "needs_pass_data")],
    "Published estimates.",
)

# %% [markdown]
# Each of these follows from one released coefficient and its interval, by the formulas
# of notebook 04.
#
# ### Printed numbers that differ from the released estimates

# %%
differing = table[~simulated & (table.verdict == "differs")]

# %% jupyter={"source_hidden": true} tags=["prose"]
show(differing, "Published estimates.")
which = "All" if appendix.sum() == len(differing) else f"{appendix.sum()} of these"
say(f"""{which} are true values of the simulation as Web Appendix 3.1 prints them. They
are not the means behind Table S3, which the authors' generator loads. The study uses
the latter, unless its `truth` is set otherwise.""")

# %% [markdown]
# ## Where the paper and its released material differ
#
# The released material is `github.com/ZhenweiYang96/ICJM_Precision_Medicine` at commit
# 76be142, and the authors' package PCaASSim 0.1.0. We follow it unless the next section
# says otherwise.
#
# | topic | the paper | the released material |
# |---|---|---|
# | The simulation's truth | Web Appendix 3.1 prints one set of values. | The generator loads the slightly different means behind Table S3. Notebook 07 takes either. |
# | Baseline hazard | 11 knots and an intercept | 12 cubic B-splines on 8 interior knots, and no separate intercept |
# | Age | Section 5 reads as if it were in the hazard. | It acts only through the PSA trajectory. |
# | Prior of $\Omega$ | Its scale is $4/\tau_u$. | Its scale is $4\,\mathrm{diag}(a)$, with one Gamma variable for each effect. |
# | Training biopsies | Months 12 and 24, then every second year | Also month 6 |
# | Recording of progression | The likelihood assumes that a biopsy finds it before the man leaves. | A man who progresses first is always followed to his next biopsy. Notebook 09 measures the effect. |
# | Test sets | 100 with progression and 100 without | The latter are 30 treated and 70 censored. |
# | "41% fewer" | An average decrease | The mean of each patient's percentage, not a ratio of means |
# | Risk after a planned biopsy | A ratio of posterior-mean curves, over the survival since the last real biopsy | The mean of each draw's ratio, over the survival since entry. The next section measures the effect. |
# | Expected biopsies and delay | From the mean curve | Within each draw, then averaged |
# | Equation 4 | $d\nu$ stands inside the exponential. | It belongs outside. |
# | Bands of Figure S6 | Drawn around the curves | Made from each coefficient's own quantile, so not credible bands |
# | ICJM 2's chains | 10,000 iterations thinned by 10 | 15,000 thinned by 50 |
#
# The released chains mix slowly for PSA's coefficients and for the covariance, where
# one ICJM 2 entry has R-hat 1.52 and bulk ESS 6. The hazard ratios, on which the
# paper's conclusions rest, mix much better:

# %%
released = pd.concat(
    [paper.published_estimates(name).assign(model=name) for name in ("icjm1", "icjm2")]
)
worst = released.groupby(["model", "submodel"], sort=False).agg(
    worst_r_hat=("r_hat", "max"), least_ess=("ess_bulk", "min")
)

# %% jupyter={"source_hidden": true} tags=["prose"]
show(
    worst.reset_index(),
    "Published estimates: diagnostics of the authors' released draws.",
)

# %% [markdown]
# So the slow mixing is no reason to doubt Table 1, but PSA's published intervals are
# rough.
#
# ## The released planner
#
# The authors' code differs from Section 4.2 in three ways:
#
# 1. It restarts the risk within each Monte Carlo draw, and averages afterwards.
# 2. It takes the expected biopsies and delay within each draw too.
# 3. After a planned biopsy at $a$, it divides the further risk by the survival from
#    entry to $a$. The formula has the survival from the last real biopsy to $a$. So its
#    restarted risks are too high.
#
# To separate these, `within_draws` plans for the same patients with the first two
# differences only.

# %%
fits = studies.run(paper.simulation, studies.fewer(20), scheme="paper", truth="icjm1")
draws = {fit["replicate"]: {"planner": fit["draws"]} for fit in fits}
results = studies.run(paper.planners, draws, truth="icjm1", released=True)
men = paper.patient_table(results)
work.finish(studies)
men = men[~men.schedule.isin(["pass", "annual"])]
medians = men.groupby(["schedule", "replicate"], sort=False).delay.median()
delays = paper.with_error(medians.reset_index(), ["schedule"], "delay")
median = delays.set_index("schedule").estimate
whole = study.query("scheme == 'paper' and measure == 'median_delay'")
whole = whole.set_index("schedule")

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(
    delays,
    "study_planners",
    "The mean of the median delays under each planner, for the same fits and patients.",
    "Simulated data",
)


def effect(of, beside):
    years = median[of] - median[beside]
    if abs(years) < 0.01:
        return "makes no difference (under 0.01 years)"
    return f"{'adds' if years > 0 else 'takes off'} {abs(years):.2f} years"


work.finding(
    "The released planner differs from the paper's text.",
    f"""The paper's median delay is 1.42 years. We get
    {whole.estimate["as_released"]:.2f} (MCSE
    {whole.mcse["as_released"]:.2f}) with its released planner, and
    {whole.estimate["personalised"]:.2f} with Section 4.2 as written. The authors' code
    overstates the risk after a planned biopsy. That
    {effect("as_released", "within_draws")}. Working within each draw
    {effect("within_draws", "personalised")}.""",
    table="study_planners",
)

# %% [markdown]
# ## Our departures
#
# | what | why |
# |---|---|
# | NUTS on whitened coordinates, not Gibbs sampling in JAGS | The same posterior, mixing far faster |
# | The Wishart's scales integrated out | Exact, with fewer parameters |
# | The interval's double integral in closed form | Exact, and far cheaper |
# | Four Gauss-Legendre points between each pair of knots, not 15 Gauss-Kronrod points over all of follow-up | One rule can pass over a peak of early events. |
# | Importance sampling of a new patient's effects, not Metropolis | The same target in milliseconds, with a reported Monte Carlo error |
# | The risk restarts as a ratio of mean curves | It is what Section 4.2 writes. |
# | Tied quantiles give way to quantiles of the distinct times | Protocol visits would otherwise break the basis. |
# | The baseline hazard is held past the last knot, with a warning | The data say nothing there. |
# | A plan sees no PSA dated after its visit, even by days | Nobody's plan may use a later measurement. |
# | Prediction error is for men still event-free and followed | Equation 8 conditions on that. |
# | The `clinic` scheme, exact events, safeguards, tests that can miss, and the `exact` and `cost` searches | Additions; the paper's choices remain the defaults of the study. |
#
# ## From each equation and step to its cell, function and test
#
# Each row names the section of a notebook that works the step in plain code, the
# package's function, and its test. This cell checks that all three exist.

# %% jupyter={"source_hidden": true} tags=["prose"]
steps = """
1: natural spline | 02_build: Two sets of splines
    model.basis:natural_spline | test_likelihood:test_natural_spline_matches_r
1, 2: markers | 02_build: Step 1: a mixed model for PSA
    inference.graph.definition:marker_likelihood
    | test_density:test_pymc_likelihood_equals_numpy
Section 3.2: hazard | 02_build: Step 3: the joint model
    model.design:hazard_design
    | test_likelihood:test_log_likelihood_matches_reference
Section 3.3: events | 02_build: Step 2: a hazard with interval censoring
    model.likelihood:event_factors
    | test_likelihood:test_event_likelihood_matches_the_double_integral
Prior of the covariance | 02_build: Step 3: the joint model
    inference.graph.definition:covariance_prior
    | test_density:test_priors_are_the_papers
Prior of the baseline | 02_build: The priors, as pictures
    inference.graph.definition:baseline_prior | test_density:test_priors_are_the_papers
Whitening | 02_build: Whitening
    inference.graph.coordinates:patient_coefficients
    | test_density:test_parameterisations_differ_from_centred_by_their_jacobian
Whole posterior | 02_build: Is it the package's model?
    inference.kernel.density:log_density
    | test_density:test_kernel_equals_the_pymc_model
3, 4: incidence | 05_prediction: With treatment competing
    prediction.forecast:Forecast.cumulative_incidence
    | test_prediction:test_risks_match_reference
5, 7: a man's effects | 05_prediction: One forecast, by hand
    prediction.effects:sample_effects
    | test_prediction:test_awkward_histories_match_brute_force
6: risk | 05_prediction: One forecast, by hand
    prediction.forecast:Forecast.risk | test_prediction:test_risks_match_reference
8: risk in a window | 05_prediction: With treatment competing
    prediction.forecast:predict_window
    | test_prediction:test_constant_hazards_give_the_closed_forms
Section 4.2: the rule | 06_schedule: One schedule, by hand
    schedule.search:threshold_schedules
    | test_schedule:test_risk_restarts_at_each_planned_biopsy
Section 4.2: biopsies and delay | 06_schedule: One schedule, by hand
    schedule.risk_at_visits:RiskAtVisits.costs
    | test_schedule:test_expectations_match_their_definitions
Section 4.2: loss | 06_schedule: One schedule, by hand
    schedule.search:Rule.loss | test_prediction:test_schedules_match_reference
Study: drawing the men | 07_simulation: Step 1: draw the men
    model.simulate:draw_patients | test_simulate:test_event_shares
Study: the two schemes | 07_simulation: Step 2: record them
    model.simulate:record_events | test_simulate:test_what_each_scheme_records
Study: the fit | 07_simulation: Step 3: fit the model
    paper.replicate:study_fit
    | test_study:test_a_fit_that_falls_short_is_kept_and_counted
Study: the test set | 07_simulation: Step 4: draw a test set
    paper.replicate:draw_test_patients | test_study:test_test_set_has_its_three_kinds
Study: planning anew | 07_simulation: Step 5: follow one man
    policies.following:simulate_surveillance
    | test_study:test_batched_loop_takes_the_public_apis_decisions
Study: scoring | 07_simulation: Step 6: score him
    paper.replicate:schedule_outcomes
    | test_study:test_counts_include_entry_and_run_to_detection_or_leaving
Study: percentage saved | 07_simulation: Step 7: score the test set
    paper.summary:patient_table | test_study:test_percent_saved_is_a_mean_of_ratios
Study: the released planner | 10_audit: The released planner
    paper.released:ReleasedPlanner
    | test_study:test_released_planner_equals_its_description_draw_by_draw
Scoring a schedule | 20_better_schedules: Scoring a schedule
    policies.scoring:Truth.totals
    | test_study:test_scoring_by_true_curves_equals_counting_with_drawn_times
Best fixed schedule | 20_better_schedules: Tuning the best fixed schedule
    schedule.search:cheapest_schedules
    | test_schedule:test_cheapest_schedule_equals_brute_force
Unknown outcomes | 21_validation: Filling in an unknown outcome
    validation.weights:model_weights
    | test_validation:test_weights_under_constant_hazards_have_closed_forms
Missed onsets | 22_missed_biopsies: One man's stretches and weights
    model.results:Results.stretches
    | test_missed:test_likelihood_with_kinds_matches_reference
Scans | 23_scans: One man's risk, by hand
    model.results:Results.stretches | test_scans:test_likelihood_matches_reference
Another model's men | 24_other_cohorts: One man from PRIAS
    model.simulate:Patients.seen_by
    | test_travel:test_a_truth_equal_to_the_fit_changes_nothing
Replaying a policy | 25_real_patients: One patient, by hand
    policies.following:follow | test_replay:test_the_replay_agrees_with_a_plain_loop
The clinic's list | 32_clinic: The command
    clinic.listing:plan_cohort
    | test_clinic:test_on_the_day_of_a_visit_the_list_agrees_with_a_plain_loop
"""
lines = steps.replace("\n    |", " |").replace("\n    ", " | ").strip().splitlines()
columns = ["equation or step", "cell", "function", "test"]
places = pd.DataFrame([line.split(" | ") for line in lines], columns=columns)


def has(folder, place, start):
    file, _, name = place.partition(":")
    text = (work.root / folder / f"{file}.py").read_text(encoding="utf-8")
    return f"{start} {name.strip()}" in text


for row in places.itertuples():
    assert has("notebooks", row.cell, "##"), row.cell
    assert has("tests", row.test, "def"), row.test
    assert callable(pkgutil.resolve_name(f"icjm_utils.{row.function}"))
places["test"] = places.test.str.replace("_", " ").str.replace(":test", ":")
places["function"] = places.function.str.replace(":", ": ")
show(
    places,
    "Equations count the paper's numbered displays. Functions are in icjm_utils.",
)

# %% [markdown]
# Each test checks its code against something independent of it: a closed form, brute
# force or an outside reference.

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
