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
# Section 6 and Web Appendix 3 of the paper, on which its headline rests: 41 to 52% fewer biopsies. Every
# patient here is simulated. An MCSE is a Monte Carlo standard error.
#
# Stores each replicate under `results/studies/` and runs only those that are missing. Writes Table S2,
# Figures 5, S3 and S4, `study_summary` and `study_replicates`.

# %% tags=["parameters"]
profile = "standard"
seed = 1
truth = "icjm1"  # or "appendix", for the slightly different values that the appendix prints
replicates = None  # by default, the profile's
workers = None  # by default, one for each core
scheduler = ""  # the address of a running Dask scheduler

# %%
import pandas as pd

from icjm_utils import figures
from icjm_utils.report.claims import paper_claims
from icjm_utils.report.display import say, show_versions
from icjm_utils.report.workspace import Workspace
from icjm_utils.study import summary

work = Workspace(profile)
studies = work.studies(replicates, seed=seed, truth=truth, workers=workers, scheduler=scheduler)
printed = paper_claims().set_index("check").published
origin = f"Simulated data from the published ICJM 1; {studies.replicates} replicates of each scheme"

# %% [markdown]
# ## Aims
#
# 1. Reproduce the paper's comparison of personalised, PASS and annual schedules.
# 2. Find out why its fits overestimate the late hazard. The appendix attributes this to the knots.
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
# censored. It is the same under both schemes.
#
# ## Estimands
#
# Each schedule's biopsies, counting the one at entry, up to detection or leaving, and its delay. The two-year
# risk of equation 8. The progression hazard through time, and the log hazard ratios.
#
# ## Methods
#
# Each replicate fits ICJM 1 by NUTS on its own knots. A fit short of R-hat 1.02 or bulk ESS 200 on any
# population parameter, or with a divergence, is sampled again for longer, up to twice. Every half year each
# test patient's schedule is planned anew from his PSA so far, with a delay limit of 1.5 years, and he has a
# biopsy if the plan starts with one now. To test the knots, some training sets are fitted once more with the
# true model's baseline knots.
#
# ## Measures
#
# Medians of biopsies and delay; the mean over patients of biopsies saved, and of the percentage
# $100\,(\text{fixed} - \text{personalised})/\text{fixed}$; bias; and coverage of 95% intervals.

# %%
results, on_true_knots = studies.simulation(), studies.true_knots()
work.note_cpu_time(results + on_true_knots)

each = summary.replicate_table(results)
caption = "One row for each replicate, to check by `make replicate`."
work.table(each, "study_replicates", caption, origin, shown=False)
fits = pd.DataFrame(
    {"scheme": r["settings"]["scheme"], "knots": "true" if "true_knots" in r["settings"] else "quantile"}
    | r["diagnostics"]
    for r in results + on_true_knots
)
caption = "Convergence. No replicate is left out of any result."
work.table(summary.convergence_table(fits, ["knots", "scheme"]), "study_convergence", caption, origin)

# %% [markdown]
# ## Table S2: what the training sets record

# %%
shares = each.melt("scheme", ["percent_progressed", "percent_treated", "percent_censored"], "status")
shares = summary.with_error(shares.assign(status=shares.status.str[8:]), ["scheme", "status"], "value")
observed = paper_claims().set_index("claim").published
shares["published_simulated"] = [printed[f"share/{status}"] for status in shares.status]
shares["published_observed"] = [observed[f"Percentage {status}, observed"] for status in shares.status]
shares.loc[shares.scheme == "clinic", "published_simulated"] = ""
caption = "Table S2. Percentages of each status, beside the paper's simulated and PASS's observed ones."
work.table(shares, "table_s2", caption, origin, digits=2)

progressed = shares[shares.status == "progressed"].set_index("scheme").estimate
say(f"""The `paper` scheme records progression in {progressed["paper"]:.1f}% of men, and `clinic` in
{progressed["clinic"]:.1f}%. The difference is men who would have left before the biopsy that found it.""")

# %% [markdown]
# ## Figure 5: biopsies and delay

# %%
caption = "Figure 5. Test patients' biopsies and delay: median, quartiles, and 2.5th to 97.5th percentiles."
work.figure(figures.study.schedules(summary.patient_table(results)), "figure_5", caption, origin)

table = summary.study_summary(results)
work.table(table, "study_summary", "The study's results.", origin, shown=False, origin_column=False)
table["published"] = ("study/" + table.group + "/" + table.schedule + "/" + table.measure).map(
    printed[printed.index != ""]
)
headline = table.dropna(subset="published").pivot(
    index=["measure", "group", "schedule", "published"], columns="scheme", values=["estimate", "mcse"]
)
headline = headline[[(value, scheme) for scheme in ("paper", "clinic") for value in ("estimate", "mcse")]]
headline.columns = ["paper", "paper_mcse", "clinic", "clinic_mcse"]
work.table(headline.reset_index(), "study_headline", "The paper's results beside each scheme's.", origin)

saved, delay = headline.loc["percent_saved"], headline.loc["median_delay"].droplevel(["group", "published"])
for scheme in ("paper", "clinic"):
    say(f"""Under `{scheme}`, personalised schedules need **{saved[scheme].min():.0f} to {saved[scheme].max():.0f}%
    fewer biopsies**, at a median delay of {delay[scheme]["personalised"]:.2f} years against
    {delay[scheme]["pass"]:.2f} for PASS and {delay[scheme]["annual"]:.2f} for annual biopsies.""")

# %% [markdown]
# These schedules differ in delay as well as in biopsies. [Notebook 08](08_better_schedules.ipynb) compares
# them at equal delay.
#
# ## Figure S3: prediction error
#
# The true two-year risk, from the true parameters and the man's true effects, minus the estimate, for test
# patients still event-free and followed. Below zero is an overestimate. Half of each test set was picked for
# progressing, which lifts the early errors above what an unselected cohort would show.

# %%
errors = summary.prediction_errors(results)
caption = "Figure S3. Prediction error: median, quartiles, and 2.5th to 97.5th percentiles."
work.figure(figures.study.prediction_errors(errors), "figure_s3", caption, origin)
means = errors.groupby(["landmark", "scheme", "replicate"], as_index=False).error.mean()
means = summary.with_error(means, ["landmark", "scheme"], "error")
work.table(means, "study_prediction_error", "Mean prediction error.", origin)

# %% [markdown]
# ## Figure S4: the late hazard
#
# The baseline is the hazard at a PSA of 0 and a density of 1, far from any patient, so it is noisy. The lower
# row shows the hazard of a man with average covariates and random effects of zero.

# %%
hazards = summary.hazard_table(results + on_true_knots)
caption = (
    "Figure S4. The progression hazard: each fit's posterior mean on the log scale (grey), and the truth."
)
work.figure(figures.study.hazards(hazards[hazards.knots == "quantile"]), "figure_s4", caption, origin)

late = summary.late_hazard_table(hazards)
caption = "Error in the log progression hazard at year 7. Effects are paired differences."
work.table(late, "study_late_hazard", caption, origin)

rows = late[late.curve == "average_patient"].set_index("quantity")
for cause, quantity in (("simulator", "scheme: paper - clinic"), ("knot rule", "knots: quantile - true")):
    effect = rows.loc[f"effect of the {quantity}"]
    verdict = "beyond" if abs(effect.estimate) > 2.58 * effect.mcse else "within"
    say(f"""The **{cause}** adds {effect.estimate:+.3f} (MCSE {effect.mcse:.3f}) to the average man's log hazard
    at year 7, which is {verdict} Monte Carlo error.""")
paper, clinic = (rows.loc[f"bias: {scheme} scheme, quantile knots"] for scheme in ("paper", "clinic"))
say(f"""With the same knot rule, the bias is {paper.estimate:+.2f} ({paper.mcse:.3f}) under `paper` and
{clinic.estimate:+.2f} ({clinic.mcse:.3f}) under `clinic`. The larger part of the overestimate comes from the
**{"simulator" if rows.estimate.iloc[-2] > rows.estimate.iloc[-1] else "knots"}**.""")

# %% [markdown]
# Why would the scheme matter? Under `paper`, a man about to leave gets one more biopsy only if it will be
# positive. Leaving then depends on his unseen state, which the likelihood assumes it does not. That adds
# events without adding time at risk, and adds most where biopsies are far apart and many men leave: late.
#
# ## The hazard ratios

# %%
caption = "Bias of the log hazard ratios, and the percentage of 95% intervals that cover the truth."
work.table(summary.hazard_ratio_table(results), "study_hazard_ratios", caption, origin)

# %%
show_versions()
