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
# # 31. Checking the model on your cohort
#
# **Your own data, 10 minutes.** Does the model describe my cohort?
#
# **Answer.** It does if its hazard ratios do not change with time, and if it reproduces
# the cohort's markers and events. Each check below says what to change if it fails.
#
# It checks the fit of [the last notebook](30_own_cohort.ipynb), and `make cohort` runs
# both. By default the patients are the **real** ones of the Mayo Clinic's PBC cohort.

# %% tags=["parameters"]
profile = "standard"
seed = 1
cohort = ""  # a folder, whole or from the project's folder
model = ""  # by default, the folder's model.yml
fit = ""  # a published fit's name or a saved fit's path, which is recalibrated

# %% jupyter={"source_hidden": true} tags=["set-up"]
import numpy as np
import pandas as pd
from scipy import stats

import icjm_utils as icjm
from icjm_utils.report import Workspace, plain, say, show_versions

work = Workspace(profile, cohort)
given = work.given_fit(fit) if fit else None
spec = given.spec if given else work.read_model("pbc", model)
data = work.read_cohort("pbc", None if given else spec)


def conclude(heading, words, figure="", table=""):
    """A conclusion on the user's own cohort goes on the report's first page too."""
    if cohort:
        work.finding(heading, words, figure, table)
    else:
        say(f"**{heading}** {words}")


# %%
if work.batch:  # Make has just saved the fit
    fitted = work.load_fit("cohort")
elif given:
    fitted = given.recalibrate(data, seed)
else:
    fitted = icjm.fit_model(data, spec, seed, **work.sampling)
summary = fitted.summary()

# %% [markdown]
# ## Are the hazards proportional?
#
# The model takes each hazard ratio to be the same at all times. To check that, we fit
# it again with each log hazard ratio linear in time. One Wald test of all the new
# slopes gives the verdict, so that more terms do not bring more false alarms. Of a
# marker's associations, only its `value` can be checked in this way.


# %% tags=["proportional"]
def changed(listed, change):
    """A model's list is for both causes, or is given for each."""
    if isinstance(listed, dict):
        return {cause: change(own) for cause, own in listed.items()}
    return change(listed)


def with_time_slopes(spec):
    model = spec.to_dict()
    priors = model["priors"] if isinstance(model["priors"], dict) else {}
    model["priors"] = priors | {"units": "scaled"}  # so that no origin matters
    model["hazard"]["covariates"] = changed(
        model["hazard"]["covariates"],
        lambda entries: [entry | {"over_time": True} for entry in entries],
    )
    for marker in model["markers"].values():
        marker["association"] = changed(
            marker["association"],
            lambda kinds: kinds + ["value_by_time"] * ("value" in kinds),
        )
    return model


def wald_test(wider, summary):
    """The terms that `summary` lacks, and the p-value that all of them are zero."""
    rows = wider.summary().set_index(["submodel", "term"])
    rows = rows.drop(zip(summary.submodel, summary.term, strict=True), errors="ignore")
    rows = rows[rows.index.get_level_values("term").str.endswith("time")]
    if rows.empty:
        return rows, np.nan
    ratios = wider.idata["posterior"]["log_hazard_ratio"]
    draws = [ratios.sel(cause=k, hazard_term=t).values.ravel() for k, t in rows.index]
    covariance = np.atleast_2d(np.cov(draws))
    distance = rows["mean"] @ np.linalg.solve(covariance, rows["mean"])
    return rows, stats.chi2.sf(distance, len(rows))


# %%
try:
    wider = icjm.fit_model(data, with_time_slopes(spec), seed, **work.sampling)
    slopes, p_value = wald_test(wider, summary)
except icjm.InputError as error:  # a given model may not be one that this cohort fits
    slopes = pd.DataFrame()
    say(f"Proportional hazards could not be checked. {plain(error)}")

# %% jupyter={"source_hidden": true} tags=["prose"]
if len(slopes):
    caption = "The yearly change in each log hazard ratio, with 95% credible intervals."
    work.keep(slopes.reset_index(), "cohort_proportional_hazards", caption, wider.label)
    cause, term = (slopes["mean"] / slopes.sd).abs().idxmax()
    p_text = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
    if not wider.converged:
        verdict = "The check of proportional hazards gives no verdict."
        words = "The fit with time slopes did not converge. Check fewer terms at once."
    elif p_value < 0.05:
        verdict = "The hazards are not proportional."
        remedy = "`over_time: true` to that covariate"
        if term.endswith(":value_by_time"):
            remedy = "`value_by_time` to that marker's association"
        words = f"""The hazard ratios change with time ({p_text}). The clearest change
        is {plain(term)}, for the {cause} event. Add {remedy} in the model file."""
    else:
        verdict = "There is no clear evidence against proportional hazards."
        words = f"""The joint test of the time slopes gives {p_text}. Their intervals
        show how large a change the data still allow."""
    conclude(verdict, words, table="cohort_proportional_hazards")

# %% [markdown]
# ## Does it reproduce the cohort?

# %%
figure = icjm.plot.trajectories(data, fitted, patients=20, seed=seed)

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(figure, "cohort_fitted", "Measurements and fitted levels, with 95% bands.")

# %% [markdown]
# Look for patients whose points bend away from their curve. If many do, the marker
# needs more time terms.

# %%
figure = icjm.plot.marker_check(fitted, data, seed)

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(
    figure, "cohort_marker_check", "The markers through time, observed and replicated."
)

# %% [markdown]
# The same patients are measured again under each posterior draw. About one point in
# twenty should be outside its band. Points that leave it together, early or late, mean
# that the mean course has the wrong shape.

# %%
figure = icjm.plot.event_check(fitted, data, seed)

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Recorded events, observed and replicated, with pointwise 95% bands."
work.keep(figure, "cohort_event_check", caption)

# %% [markdown]
# Here new patients with the cohort's covariates get new effects and event times, and
# are tested and lost as the real ones were. Both sides are then curves of *recorded*
# events. The observed one should stay mostly within the band.
#
# Every fit also tests its own baseline hazards. It compares the observed and expected
# events in each period, and advises other knots if they are clearly and widely apart.
# If it did so here, we try them.

# %%
checks = fitted.idata["sample_stats"].attrs
if checks.get("baseline_check") == "failed":
    knots = list(checks["advised_knots"])
    if given:
        retried = given.recalibrate(data, seed, knots=knots)
    else:
        with_knots = spec.to_dict()
        with_knots["hazard"]["knots"] = knots
        retried = icjm.fit_model(data, with_knots, seed, **work.sampling)

# %% jupyter={"source_hidden": true} tags=["prose"]
if checks.get("baseline_check") == "passed":
    conclude(
        "The baseline hazards reproduce the cohort's events.",
        "In no period are the observed and expected events clearly and widely apart.",
        "cohort_event_check",
    )
elif checks.get("baseline_check") == "failed":
    remedy = f"Write `knots: {knots}` under `hazard` in the model file, and run again."
    if given:
        remedy = f"Use `recalibrate(cohort, knots={knots})`."
    if retried.idata["sample_stats"].attrs.get("baseline_check") == "passed":
        words = f"With the advised knots they do. {remedy}"
    else:
        words = """The advised knots do not mend that. Look for events that are recorded
        as exact but were found at a visit, and give those their intervals."""
    conclude(
        "The baseline hazards do not reproduce the cohort's events.",
        f"{words} This report uses the first fit.",
        "cohort_event_check",
    )
else:
    say("The chains are too short or too poorly mixed for that test.")

# %%
figure = icjm.plot.residuals(fitted, data, seed)

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Residuals, with their means and 95% intervals in groups."
work.keep(figure, "cohort_residuals", caption)

# %% [markdown]
# A marker's quantile residuals are standard normal if its model is right. Ends that
# curl away from the line call for `family: student_t`, or for a count
# `negative_binomial`. A trend in the martingale residuals would mean that the log
# hazard is not linear in the first marker's level.

# %% [markdown]
# ## Comparing two models
#
# To choose between two models of this cohort, leave each patient out in turn.
# `fitted.loo` does so without refitting, and `az.compare` takes its results.

# %%
if not given:
    loo = fitted.loo(data, seed=seed)
    print(loo)
    say(f"""`elpd_loo` is the log probability of the patients' events given their
    markers, each left out of the fit. Alone it means little; a model with a clearly
    higher one is better. It can be trusted for a patient whose Pareto k is under
    {loo.good_k:.2f}, and the largest here is {loo.pareto_k.max().item():.2f}.""")

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
