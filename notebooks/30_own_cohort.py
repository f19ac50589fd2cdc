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
# # 30. The whole method on any cohort
#
# **Your own data, 20 minutes.** Does it work on my own data?
#
# **Answer.** It can, if the cohort has an event and markers measured along the way.
# This notebook fits it, validates the forecasts, and asks what personalised testing
# could gain. [The next one](31_own_model.ipynb) checks the model's form.
#
# To run it on your own files, set `cohort` below or run `make cohort COHORT=folder`;
# `docs/cohort.md` describes the folder. With `fit` as well, it validates and
# recalibrates that model in place of fitting one.
#
# By default it reads `data/pbc/`: **real** patients with primary biliary cholangitis at
# the Mayo Clinic (Murtaugh et al. 1994). The primary event is first ascites, found at
# examinations. Death or transplant competes with it, and the marker is serum bilirubin.

# %% tags=["parameters"]
profile = "standard"
seed = 1
cohort = ""  # a folder, whole or from the project's folder
model = ""  # by default, the folder's model.yml
fit = ""  # a published fit's name or a saved fit's path, to validate and recalibrate
patient = ""  # by default, the one with the latest negative test
now = None  # by default, a visit about a quarter of the way to the horizon
horizon = None  # by default, the year by which nine in ten patients have left
visit_interval = 0.5
max_delay = 1.5
landmarks = None  # by default, a tenth and a quarter of the way to the horizon
window = None  # by default, a quarter of the horizon
protocol = None  # the years of your fixed tests; by default, at the cohort's usual gap
by = ""  # a column of the patients, to describe and validate each level too
kind = ""  # of the planned tests, if the model has kinds; by default its first
group = ""  # a covariate of the model, whose values are compared; by default its first

# %% jupyter={"source_hidden": true} tags=["set-up"]
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import yaml

import icjm_utils as icjm
from icjm_utils.report import Workspace, plain, say, show, show_versions

work = Workspace(profile, cohort)
warnings.filterwarnings("ignore", ".* is missing, and is")  # the fit says so once
given = work.given_fit(fit) if fit else None
spec = given.spec if given else work.read_model("pbc", model)
data = work.read_cohort("pbc", None if given else spec)
kind = kind or next(iter(spec.kind_names), None)
patients, measurements = data.patients, data.measurements
# Each patient's covariates. For one that changes, that is its first value.
names = list(dict.fromkeys(work.column(entry.column) for entry in spec.covariates))
at_entry = patients.set_index("patient_id")
at_entry = at_entry.combine_first(measurements.groupby("patient_id").first())[names]


def conclude(heading, words, figure="", table=""):
    """A conclusion on the user's own cohort goes on the report's first page too."""
    if cohort:
        work.finding(heading, words, figure, table)
    else:
        say(f"**{heading}** {words}")


def rounded(years):
    return float(round(years) if years >= 1 else f"{years:.1g}")


last_exit = patients.exit_time.max()
horizon = horizon or float(min(np.ceil(patients.exit_time.quantile(0.9)), last_exit))
landmarks = landmarks or [rounded(horizon / 10), rounded(horizon / 4)]
window = window or rounded(horizon / 4)
gaps = (patients.exit_time - patients.last_negative)[patients.status == 1]
found_by_tests = bool((gaps > 0).any())

# %% [markdown]
# ## The cohort

# %%
table = data.describe(spec, by=by or None)
has_left = patients.get("has_left", 0 * patients.status) == 1
endings = {
    "In the cohort": patients.status >= 0,
    "Ended by the primary event": patients.status == 1,
    "Ended by the competing event": patients.status == 2,
    "Left or died, with neither": (patients.status == 0) & has_left,
    "Still followed, or not known to have left": (patients.status == 0) & ~has_left,
}
flow = pd.DataFrame({"patients": list(endings), "n": map(sum, endings.values())})

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(flow, "cohort_flow", "Why each patient's follow-up ended.", data.label)
work.keep(table, "cohort_description", "The cohort.", data.label)
say(f"""Check these against what you know of the data: the counts, the units, and the
length of follow-up, which is in years. It is the {(patients.status == 1).sum():,}
primary events, more than the {len(data):,} patients, that limit how many hazard terms
can be estimated.""")

# %%
figure = icjm.plot.timelines(data, patients=40, seed=seed)

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(figure, "cohort_timelines", "Follow-up of patients picked at random.")
if found_by_tests:
    say(f"""Each line is a patient. A primary event is known only to lie in an interval,
    whose median length is {gaps.median():.2g} years. The longer these are, the more it
    matters that the model takes them as intervals.""")
else:
    say(
        "Each line is a patient. The primary event is seen when it happens, so there "
        "are no tests to schedule."
    )

# %%
figure = icjm.plot.incidence(data)

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Aalen-Johansen cumulative incidence of each recorded event, with 95% bands."
work.keep(figure, "cohort_incidence", caption)

# %% [markdown]
# These curves use no model. An event that tests find is dated here by its detection, so
# it is somewhat late. Where the bands are wide, few patients remain, and any forecast
# that far rests on the model's shape.
#
# ## The fit
#
# The notebooks numbered 02 explain the model. This is its file, with the defaults
# filled in.

# %%
print(
    yaml.safe_dump(
        spec.to_dict(), sort_keys=False, default_flow_style=None, allow_unicode=True
    )
)

# %%
fitted = (
    given.recalibrate(data, seed)
    if given
    else icjm.fit_model(data, spec, seed, **work.sampling)
)
work.keep_fit(fitted, "cohort")

# %% jupyter={"source_hidden": true} tags=["prose"]
say(f"The sampler's verdict: {plain(fitted.diagnostics)}.")
if given:
    say(
        "Only its baseline hazards are this cohort's. Every estimate below is the "
        "given model's own."
    )
for note in fitted.notes:
    work.finding("A note on the data.", plain(note))

# %% [markdown]
# With a given model, first compare its risk curve with this cohort's own. Both curves
# are for patients with this cohort's covariates and no measurements, with the competing
# event set aside. The cohort's curve is the recalibrated model's, which allows for the
# intervals between tests.

# %%
if given:
    years = np.linspace(0, min(horizon, last_exit), 41)
    some = at_entry.sample(min(len(patients), 40), random_state=seed)
    curves = {}
    for name, each in {"The given model": given, "This cohort": fitted}.items():
        risks = [
            each.predict(None, row, last_negative=0, now=0, seed=seed).risk(years)[
                "mean"
            ]
            for _, row in some.iterrows()
        ]
        curves[name] = 100 * np.mean(risks, axis=0)

# %% jupyter={"source_hidden": true} tags=["prose"]
if given:
    figure, axes = plt.subplots(layout="constrained")
    for (name, curve), form in zip(curves.items(), ("C3--", "k-"), strict=True):
        axes.plot(years, curve, form, label=name)
    axes.set(xlabel="Years since entry", ylabel="Cumulative risk (%)", ylim=(0, None))
    axes.legend()
    theirs, ours = curves.values()
    worst = np.abs(theirs - ours).argmax()
    advice = "They are close."
    if abs(theirs[worst] - ours[worst]) > 5:
        advice = "Do not plan with the given model as it is: use the recalibrated one."
    caption = "The given model's risk curve, over this cohort's own."
    work.keep(figure, "cohort_given_risk", caption, fitted.label)
    work.finding(
        "The given model's risk beside this cohort's.",
        f"""The curves differ most at year {years[worst]:.2g}, where the given model has
        {theirs[worst]:.0f}% and this cohort {ours[worst]:.0f}%. {advice} A required
        early test and a longest gap limit the harm of a wrong model.""",
        "cohort_given_risk",
    )

# %%
summary = fitted.summary()

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Posterior means and 95% credible intervals."
work.keep(summary, "cohort_estimates", caption, fitted.label)

# %% [markdown]
# A marker's rows are its mean course on its transformed scale, with time in years. The
# `primary` and `competing` rows are log hazard ratios. The `effects` rows are the SDs
# between patients of the random terms, in the markers' order.

# %%
ratios = fitted.hazard_ratios()

# %% jupyter={"source_hidden": true} tags=["prose"]
if len(ratios):
    caption = "Hazard ratios with 95% credible intervals."
    work.keep(icjm.plot.hazard_ratios(fitted), "cohort_hazard_ratios", caption)
    table = ratios.drop(columns="term")
    work.keep(table, "cohort_hazard_ratios", caption, fitted.label, shown=False)
    say("""Each ratio is for the step written above it, so a term in small units, such
    as a year of age, has a ratio near one however much it matters.""")

# %% [markdown]
# If a covariate has gaps, the fit uses every patient. Here it is beside a fit to the
# complete cases. If they differ much, ask why the values are missing.

# %% jupyter={"source_hidden": true} tags=["prose"]
whole = at_entry.dropna().index
if len(whole) < len(at_entry) and not given:
    try:
        cases = icjm.fit_model(data.subset(whole), spec, seed, **work.sampling)
        both = [ratios.assign(patients=len(data))]
        both += [cases.hazard_ratios().assign(patients=len(whole))]
        table = pd.concat(both).sort_values(["event", "term"]).drop(columns="term")
        caption = "Hazard ratios from all patients, and from the complete cases."
        work.keep(table, "cohort_complete_cases", caption, cases.label)
    except icjm.InputError as error:
        say(f"The complete cases cannot be fitted. {plain(error)}")

# %% [markdown]
# ## Incidence by group
#
# A hazard ratio does not say how many more patients have the event. So we give the same
# patients each value of one covariate in turn, from entry on, and average their
# cumulative incidence. Their other covariates stay as they are. `Forecast.draws` has
# the same parameter draws for everyone, so the difference gets an interval. The curves
# are causal only if the model holds every confounder.

# %%
if len(at_entry.columns):
    group = work.column(group or (by if by in at_entry else at_entry.columns[0]))
    if group not in at_entry:
        raise icjm.InputError(f"group is {group!r}. Give one of {list(at_entry)}.")
    seen = pd.concat([at_entry[group], measurements.get(group)]).dropna()
    values = sorted(seen.value_counts().index[:4])
    if seen.dtype != object and seen.nunique() > 4:
        values = [float(f"{value:.3g}") for value in seen.quantile([0.25, 0.75])]
    count = min(len(at_entry), 3 if work.smoke else 50)
    sample = at_entry.sample(count, random_state=seed).to_dict("records")
    years = np.linspace(0, min(horizon, last_exit), 21)

    def standardised(value):
        forecasts = (
            fitted.predict(None, row | {group: value}, last_negative=0, now=0, seed=k)
            for k, row in enumerate(sample, start=seed)
        )
        return np.mean([each.draws(years, competing=True) for each in forecasts], 0)

    incidence = {value: 100 * standardised(value) for value in values}
    first, *others = incidence
    differences = {value: incidence[value] - incidence[first] for value in others}

# %% jupyter={"source_hidden": true} tags=["prose"]
if len(at_entry.columns) and others:
    figure, panels = plt.subplots(1, 2, layout="constrained")
    bands = []
    for axes, curves in zip(panels, (incidence, differences), strict=True):
        for value, draws in curves.items():
            lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
            name = f"{group} = {value}" + f", less {first}" * (curves is differences)
            colour = f"C{list(incidence).index(value)}"
            axes.fill_between(years, lower, upper, color=colour, alpha=0.18, lw=0)
            axes.plot(years, draws.mean(axis=0), colour, label=name)
            band = {"percent": draws.mean(axis=0), "lower": lower, "upper": upper}
            bands.append(pd.DataFrame({"curve": name, "year": years} | band))
        axes.set_xlabel("Years since entry")
        for text in axes.legend().get_texts():
            text.set_parse_math(False)
    panels[0].set_ylabel("Cumulative incidence (%)")
    panels[1].set_ylabel("Difference (percentage points)")
    panels[1].axhline(0, color="grey", linewidth=0.7)
    caption = f"The primary event, standardised to {count} patients, with 95% bands."
    work.keep(figure, "cohort_standardised", caption, fitted.label)
    bands = pd.concat(bands, ignore_index=True)
    work.keep(bands, "cohort_standardised", caption, fitted.label, shown=False)
    last = bands.iloc[-1]
    say(f"""By year {last.year:.3g}, the difference for {plain(last.curve)} is
    {last.percent:+.1f} percentage points (95% interval {last.lower:+.1f} to
    {last.upper:+.1f}).""")
else:
    say("The model has no covariate whose values could be compared.")

# %% [markdown]
# ## Does it predict?
#
# A fit can reproduce its own cohort and still forecast badly. So each patient is
# forecast at a landmark, from nothing later, by a model that has not seen him: a fit to
# the other folds, or the given model before recalibration.
# [Notebook 21](21_validation.ipynb) of the compendium explains the measures.

# %%
options = work.sampling | {"by": by or None}
folds = 2 if work.smoke else 5
try:
    if given:
        result = icjm.validate(given, data, landmarks, window, seed, **options)
    else:
        result = icjm.cross_validate(
            data, spec, landmarks, window, folds, seed, **options
        )
except icjm.InputError as error:
    result = None
    work.finding("The forecasts could not be validated.", plain(error))


# %% jupyter={"source_hidden": true} tags=["prose"]
def overall(table):
    return table[table.group == "everyone"] if by else table


def span(values):
    return f"{values.min():.2f} to {values.max():.2f}"


if result:
    for name, table, caption in (
        (
            "accuracy",
            result.accuracy,
            f"Accuracy over {window:g} years. {result.accuracy.attrs['note']}",
        ),
        (
            "comparators",
            result.comparators,
            "Simpler forecasts, and the model less each.",
        ),
        ("net_benefit", result.net_benefit, "Net benefit at each threshold."),
        (
            "tests_avoided",
            result.tests_avoided,
            "Tests avoided for each hundred patients.",
        ),
    ):
        work.keep(
            table,
            f"cohort_{name}",
            caption,
            result.label,
            shown=bool(by) and name == "accuracy",
        )
    caption = "The model beside simpler forecasts, with 95% intervals."
    work.keep(icjm.plot.accuracy(result), "cohort_accuracy", caption)
    measures = overall(result.accuracy).groupby("measure")
    auc, ratio = measures.get_group("auc"), measures.get_group("observed_expected")
    others = (
        overall(result.comparators)
        .query("measure == 'auc'")
        .groupby("comparator")
        .estimate
    )
    simpler = ", ".join(
        f"{span(values)} for the {plain(name)}" for name, values in others
    )
    holds_one = ((ratio.lower <= 1) & (ratio.upper >= 1)).sum()
    words = f"""Over the next {window:g} years its AUC is {span(auc.estimate)}, against
    {simpler}. Observed over expected cases is {span(ratio.estimate)}, and its 95%
    interval holds one at {holds_one} of {len(ratio)} landmarks."""
    heading = "How well the model predicts here."
    conclude(heading, words, "cohort_accuracy", "cohort_accuracy")
    caption = "Patients and cases at each landmark."
    work.keep(result.landmarks, "cohort_landmarks", caption, result.label, digits=2)
    say(
        f"""A separate fit to this cohort fills in the cases that their records leave
        open: at most {result.landmarks.filled_in.max():.0%} of them. The larger that
        share, the more the measures depend on that fit's form. The option `weights` of
        `validate` tries another form."""
    )
    caption = "Calibration, with 95% bands and intervals."
    work.keep(icjm.plot.calibration(result), "cohort_calibration", caption)
    say("""If the curve follows the diagonal, the forecasts can be taken as risks. If it
    lies to one side, recalibrate. If it is flatter, the forecasts are too extreme, and
    recalibration would not correct that.""")
    caption = "Decision curves, with 95% bands."
    work.keep(icjm.plot.net_benefit(result), "cohort_net_benefit", caption)
    avoided = overall(result.tests_avoided).query(
        "comparator == 'all' and threshold == 0.2"
    )
    ends = dict.fromkeys(f"{n:.0f}" for n in avoided.estimate.agg(["min", "max"]))
    say(
        f"""Choose the risk above which you would test. The forecast is useful there if
        its net benefit is above both other lines. At a threshold of 20%, it avoids
        {" to ".join(ends)} tests for each hundred patients, compared with testing
        everyone and net of the cases that it misses."""
    )

# %% [markdown]
# ## One patient's risk
#
# We go back to an early visit of one patient, suppose that there was no sign of the
# event that day, and use only the measurements up to then. The patient is also in the
# fit, so this shows the method and is no test of it.

# %%
patient = patient or patients.patient_id[patients.last_negative.idxmax()]
if patient not in set(patients.patient_id):
    raise icjm.InputError(
        f"There is no patient {patient!r}. Give his running number, as text."
    )
covariates = at_entry.loc[patient]
history = measurements[measurements.patient_id == patient]
if now is None:
    now = next(
        iter(history.time[history.time.between(horizon / 4, horizon / 2)]), horizon / 4
    )

negatives = {kind: [now]}
if data.tests is not None:
    for test in data.tests.query(
        "patient_id == @patient and 0 <= time < @now - 1e-6 and result == 'negative'"
    ).itertuples():
        negatives.setdefault(test.kind if kind else None, []).append(test.time)
known = history[history.time <= now]
forecast = fitted.predict(
    known,
    covariates,
    negative_tests=negatives if kind else negatives[None],
    now=now,
    seed=seed,
)
figure = icjm.plot.risk(forecast, horizon, competing=True)
aside, competing = (
    curve([horizon])["mean"].item()
    for curve in (forecast.risk, forecast.cumulative_incidence)
)

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = f"Patient {patient}'s risk from year {now:.2g}, with 95% bands."
work.keep(figure, "cohort_risk", caption)
if (patients.status == 2).any():
    say(f"""By year {horizon:.3g} the risk is {aside:.0%} with the competing event set
    aside, and {competing:.0%} with it competing. The second is the chance that it
    really happens. A schedule uses the first, as it is made for a patient who
    stays.""")
else:
    say(
        f"By year {horizon:.3g} the risk is {aside:.0%}. The band holds what is "
        "unknown of this patient's own course."
    )

# %% [markdown]
# ## That patient's schedule
#
# The paper's rule counts one test as equal to one year of delay. That was chosen for
# biopsies. For a cheaper test or a more urgent event, lower `max_delay`.

# %%
visits = np.arange(horizon, now + visit_interval / 2, -visit_interval)[::-1]
plan = icjm.plan_schedule(
    forecast, visits if len(visits) else [horizon], max_delay, kind=kind
)
yearly = icjm.evaluate_schedule(forecast, np.arange(horizon, now, -1), kind=kind)
plans = {"Personalised": plan, "Yearly": yearly}
rows = [
    (
        name,
        ", ".join(f"{t:.3g}" for t in p.times),
        p.expected_biopsies,
        p.expected_delay,
    )
    for name, p in plans.items()
]
columns = ["schedule", "years", "expected_examinations", "expected_delay"]
table = pd.DataFrame(rows, columns=columns)

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = f"Patient {patient}'s markers, risk and planned tests."
work.keep(icjm.plot.plan(forecast, plan, "test"), "cohort_schedule", caption)
caption = "Expected costs, given the event by the horizon."
work.keep(table, "cohort_schedule", caption, fitted.label, digits=2)
if found_by_tests:
    say("""The two differ in both costs, so this alone does not say which is better. The
    last section compares them at equal delay.""")
else:
    say(
        "This event needs no test to be seen, so the plan only shows what a schedule "
        "would be if it did."
    )

# %% [markdown]
# ## Each policy, replayed on the recorded tests
#
# Each policy decides which of a patient's recorded tests to do. A case is late if it
# skips the test that found him. This needs no simulated patient, so weigh it above the
# next section. It runs here only for your own cohort.
# [Notebook 25](25_real_patients.ipynb) explains it, and does it for PBC.

# %%
replay = None
try:
    if cohort:
        replay = icjm.replay_policies(given or spec, data, seed, folds, **work.sampling)
except icjm.InputError as error:
    work.finding("The policies could not be replayed.", plain(error))

# %% jupyter={"source_hidden": true} tags=["prose"]
if replay is not None:
    caption = "Tests and late cases under each policy, with 95% intervals."
    work.keep(icjm.plot.replay(replay), "cohort_replay", caption)
    work.keep(replay, "cohort_replay", caption, shown=False)
    distance = (replay.mean_tests - replay.mean_tests[0] / 2).abs()
    half = replay.loc[distance.groupby(replay.policy).idxmin()].set_index("policy")
    risk, latest = half.loc["risk"], half.loc["latest"]
    words = f"""The patients had {replay.mean_tests[0]:.1f} tests each. A risk threshold
    of {risk.setting:.1%} takes {risk.mean_tests:.1f}, and finds
    {risk.percent_late:.0f}% of cases late. Its gain on a fixed schedule with as many
    tests is {risk.points_gained:+.0f} points (95% interval
    {risk.points_gained_lower:+.0f} to {risk.points_gained_upper:+.0f}). A rule on the
    latest marker values alone gains {latest.points_gained:+.0f} points, with
    {latest.mean_tests:.1f} tests."""
    conclude("The replay on the records.", words, "cohort_replay", "cohort_replay")

# %% [markdown]
# ## What could personalising gain here?
#
# Patients are drawn from the fit and followed under each policy. Any policy can save
# tests by waiting longer, so each is set against the best *fixed* schedule with the
# same delay. The answer depends on whose tests are counted, so it is given three ways.

# %%
if found_by_tests:
    gap = rounded(np.clip(gaps.median(), horizon / 12, horizon / 2))
    protocol = protocol or np.arange(horizon, gap / 2, -gap)[::-1]
    followed = patients.exit_time - patients.get("observed_from", 0)
    dropout = (patients.status == 0).sum() / followed.sum()
    count = 16 if work.smoke else 400 if cohort or profile == "paper" else 96
    policies = icjm.compare_policies(
        fitted, protocol, seed, dropout=dropout, patients=count, kind=kind
    )

# %% jupyter={"source_hidden": true} tags=["prose"]
if found_by_tests:
    drawn = policies.query("yardstick == 'everyone'")
    drawn = drawn[drawn.policy.isin(["protocol", "best_fixed", "cost", "threshold"])]
    caption = "Tests against delay. The dotted line is the protocol's delay."
    work.keep(icjm.plot.policies(drawn, "tests"), "cohort_policies", caption)
    caption = "Each policy's tests and delay."
    work.keep(policies, "cohort_policies", caption, shown=False)
    level = policies[
        (policies.policy == "protocol")
        | policies.setting.str.startswith("at the delay")
    ]
    tests = level.pivot(index="yardstick", columns="policy", values="mean_biopsies")
    tests = tests.loc[
        level.yardstick.unique(),
        ["protocol", "best_fixed", "cost", "cost_leaving", "true_curve"],
    ]
    show(
        tests.rename_axis(columns=None).reset_index(),
        f"Mean tests at the protocol's delay. {policies.attrs['label']}.",
        2,
    )
    best = level.set_index(["yardstick", "policy"]).loc["everyone", "cost"]
    words = f"""A protocol with tests at years
    {", ".join(f"{time:.3g}" for time in protocol)} takes
    {tests.protocol["everyone"]:.1f} a patient, counted over everyone with no dropout,
    for a mean delay of {best.mean_delay:.2f} years. At that delay the best fixed
    schedule takes {tests.best_fixed["everyone"]:.1f}, and the cost-optimal personalised
    policy {best.mean_biopsies:.1f}: a saving on that fixed one of
    {best.percent_saved:.0f}% (MCSE {best.percent_saved_mcse:.1f}). That holds if the
    model is right and the markers are measured at every visit. To adopt that policy,
    plan with `method="cost", delay_price={best.delay_price:.3g}`."""
    heading = "What personalising could gain here."
    conclude(heading, words, "cohort_policies", "cohort_policies")
else:
    say("This event is seen when it happens, so there are no tests to save.")

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
