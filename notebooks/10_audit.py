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
# The numbers in the paper's results, each beside what this run found where public material can check it. Then the
# places where the paper and its released material differ, our own departures, and where each equation lives.
#
# Reads the tables of [notebook 06](06_simulation.ipynb) (`make study`). Writes `claims`.

# %% tags=["parameters"]
profile = "standard"
seed = 1  # nothing here is random

# %% tags=["set-up"]
import pkgutil

import pandas as pd

from icjm_utils import paper
from icjm_utils.report import Workspace, say, show, show_versions

work = Workspace(profile)
study = work.read_table("study_summary", "study")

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
# The tolerance is half a unit of the last printed digit. For a simulated number it adds 2.58 standard errors
# of the difference between two studies: ours, and one of 200 replicates like it. Fewer replicates therefore
# make a looser test. Table S2's shares are judged against their exact expectation, with the standard error of
# one such study. For a derived number it adds the rounding of the released summaries. A number that the
# text repeats from a table has one row, and the made-up example of Web Appendix 5 has none.

# %%
evidence = paper.published_evidence() | paper.study_evidence(study, paper.expected_shares())
table = paper.audit(paper.paper_claims(), evidence)
origin = f"Published estimates, and simulated data with {study.replicates.min()} replicates"
counts = table.verdict.value_counts().reindex(
    ["reproduced", "derived_from_published", "differs", "needs_pass_data"], fill_value=0
)
appendix = (table.verdict == "differs") & (table.source == "Web Appendix 3.1")
work.keep(
    table,
    "claims",
    "Each number in the paper's results, with its verdict.",
    origin,
    shown=False,
    origin_column=False,
)
show(
    pd.crosstab(table.source, table.verdict).rename_axis(columns=None).reset_index(),
    f"Verdicts by source. {origin}.",
)
work.finding(
    f"Of the paper's {len(table)} numbers, {len(table) - counts.needs_pass_data} can be checked without the PASS records.",
    f"""{counts.reproduced} are reproduced by simulation, and {counts.derived_from_published} follow from the released estimates.
    The other {counts.differs} differ, and {"all" if appendix.sum() == counts.differs else appendix.sum()} of them are the simulation's true values as the appendix prints them, which are not the
    ones that the authors' generator loads.""",
    table="claims",
)

# %% [markdown]
# ### The simulation study

# %%
simulated = paper.paper_claims().check.str.match("study|share")
show(table[simulated], f"{origin}.")

missed = table[simulated & (table.verdict == "differs")]
say(f"{simulated.sum() - len(missed)} of these {simulated.sum()} are within tolerance.")
for row in missed.itertuples():
    say(f"*{row.claim}* differs: {row.reproduced:.2f} here, against {row.published:g} in the paper.")

# %% [markdown]
# The fixed schedules involve no fit and no planning, so a difference there lies in the simulated patients or in chance.
# With so many claims at 2.58 standard errors, about one run in six will show one by chance alone.
#
# ### The effects stated in Section 5

# %%
show(table[(table.source == "Section 5") & (table.verdict != "needs_pass_data")], "Published estimates.")

# %% [markdown]
# Each of these follows from one released coefficient and its interval, by the formulas of notebook 03.
#
# ### Printed numbers that differ from the released estimates

# %%
differing = table[~simulated & (table.verdict == "differs")]
show(differing, "Published estimates.")
say(f"""{appendix.sum()} are among the simulation's true values as Web Appendix 3.1 prints them, and
{len(differing) - appendix.sum()} are elsewhere. The appendix's values are not the means behind Table S3, which are the
ones that the authors' generator loads. The study uses the latter, unless its `truth` is set otherwise.""")

# %% [markdown]
# ## Where the paper and its released material differ
#
# The released material is `github.com/ZhenweiYang96/ICJM_Precision_Medicine` at commit 76be142, and the
# authors' package PCaASSim 0.1.0. We follow it unless the next section says otherwise.
#
# | topic | the paper | the released material |
# |---|---|---|
# | The simulation's truth | Web Appendix 3.1 prints one set of values. | The generator loads the slightly different means behind Table S3. Notebook 06 takes either. |
# | Baseline hazard | 11 knots and an intercept | 12 cubic B-splines on 8 interior knots, and no separate intercept |
# | Age | Section 5 reads as if it were in the hazard. | It acts only through the PSA trajectory. |
# | Prior of $\Omega$ | Its scale is $4/\tau_u$. | Its scale is $4\,\mathrm{diag}(a)$, with one Gamma variable for each effect. |
# | Training biopsies | Months 12 and 24, then every second year | Also month 6 |
# | Recording of progression | The likelihood assumes that a biopsy finds it before the man leaves. | A man who progresses first is always followed to his next biopsy. Notebook 06 measures the effect. |
# | Test sets | 100 with progression and 100 without | The latter are 30 treated and 70 censored. |
# | "41% fewer" | An average decrease | The mean of each patient's percentage, not a ratio of means |
# | Risk after a planned biopsy | A ratio of posterior-mean curves, over the survival since the last real biopsy | The mean of each draw's ratio, over the survival since entry. Notebook 06 measures the effect. |
# | Expected biopsies and delay | From the mean curve | Within each draw, then averaged |
# | Equation 4 | $d\nu$ stands inside the exponential. | It belongs outside. |
# | Bands of Figure S6 | Drawn around the curves | Made from each coefficient's own quantile, so not credible bands |
# | ICJM 2's chains | 10,000 iterations thinned by 10 | 15,000 thinned by 50 |
#
# The released chains mix slowly for PSA's coefficients and for the covariance, where one ICJM 2 entry has
# R-hat 1.52 and bulk ESS 6. The hazard ratios, on which the paper's conclusions rest, mix much better:

# %%
released = pd.concat([paper.published_estimates(name).assign(model=name) for name in ("icjm1", "icjm2")])
worst = released.groupby(["model", "submodel"], sort=False).agg(
    worst_r_hat=("r_hat", "max"), least_ess=("ess_bulk", "min")
)
show(worst.reset_index(), "Published estimates: diagnostics of the authors' released draws.")

# %% [markdown]
# So the slow mixing is no reason to doubt Table 1, but PSA's published intervals are rough.
#
# ## Our departures
#
# | what | why |
# |---|---|
# | NUTS on whitened coordinates, not Gibbs sampling in JAGS | The same posterior, mixing far faster |
# | The Wishart's scales integrated out | Exact, with fewer parameters |
# | The interval's double integral in closed form, and Gauss-Legendre for Gauss-Kronrod | Exact, with 30 hazard evaluations in place of 240 |
# | Importance sampling of a new patient's effects, not Metropolis | The same target in milliseconds, with a reported Monte Carlo error |
# | The risk restarts as a ratio of mean curves | It is what Section 4.2 writes. |
# | Tied quantiles give way to quantiles of the distinct times | Protocol visits would otherwise break the basis. |
# | The baseline hazard is held past the last knot, with a warning | The data say nothing there. |
# | A plan sees no PSA dated after its visit, even by days | Nobody's plan may use a later measurement. |
# | Prediction error is for men still event-free and followed | Equation 8 conditions on that. |
# | The `clinic` scheme, exact events, `min_gap`, tests that can miss, and the `exact` and `cost` searches | Additions; the paper's choices remain the defaults of the study. |
#
# ## From equation to code to test

# %%
places = [
    ("1, 2: markers", "inference.graph:marker_likelihood", "test_density:test_pymc_likelihood_equals_numpy"),
    ("1: natural spline", "model.basis:natural_spline", "test_likelihood:test_natural_spline_matches_r"),
    (
        "Section 3.2: hazard",
        "model.parameters:Parameters.hazard",
        "test_likelihood:test_log_likelihood_matches_reference",
    ),
    (
        "Section 3.3: events",
        "model.likelihood:event_factors",
        "test_likelihood:test_event_likelihood_matches_the_double_integral",
    ),
    ("Priors: covariance", "inference.graph:covariance_prior", "test_density:test_priors_are_the_papers"),
    ("Priors: P-splines", "inference.graph:baseline_prior", "test_density:test_priors_are_the_papers"),
    (
        "Whole posterior",
        "inference.kernel.density:log_density",
        "test_density:test_kernel_equals_the_pymc_model",
    ),
    (
        "3, 4: incidence",
        "prediction.forecast:Forecast.cumulative_incidence",
        "test_prediction:test_risks_match_reference",
    ),
    (
        "5, 7: effects",
        "prediction.effects:sample_effects",
        "test_prediction:test_awkward_histories_match_brute_force",
    ),
    ("6: risk", "prediction.forecast:Forecast.risk", "test_prediction:test_risks_match_reference"),
    (
        "8: window",
        "prediction.curves:predict_window",
        "test_prediction:test_constant_hazards_give_the_closed_forms",
    ),
    (
        "Section 4.2: rule",
        "schedule.search:threshold_schedules",
        "test_schedule:test_risk_restarts_at_each_planned_biopsy",
    ),
    (
        "Section 4.2: E(Nb), E(Dd)",
        "schedule.risk_at_visits:RiskAtVisits.costs",
        "test_schedule:test_expectations_match_their_definitions",
    ),
    ("Section 4.2: loss", "schedule.search:Rule.loss", "test_prediction:test_schedules_match_reference"),
]
for _, function, test in places:  # so that the map cannot outlive the code
    file, name = test.split(":")
    assert callable(pkgutil.resolve_name(f"icjm_utils.{function}"))
    assert f"def {name}(" in (work.root / "tests" / f"{file}.py").read_text(encoding="utf-8")
show(
    pd.DataFrame(places, columns=["equation", "in icjm_utils", "in tests"]),
    "Equations count the paper's numbered displays.",
)

# %% [markdown]
# Each test checks its code against something independent of it: a closed form, brute force or an outside reference.

# %% tags=["set-up"]
show_versions()
