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
# # 14. Monday's clinic
#
# **Use, 15 minutes.** Who is due for a biopsy on Monday?
#
# **Answer.** `plan_cohort` lists everyone under surveillance on a day, with those who
# are due first, and `plot.sheet` makes a page for each. Before that, the clinic must
# choose a policy. We take the cost-optimal one that has its protocol's mean delay.
#
# By default the hospital is **simulated**. For your own files, run `make clinic
# COHORT=folder FIT=fit.nc ON=2026-03-02`, or set the parameters below.

# %% tags=["parameters"]
profile = "standard"
seed = 1
cohort = ""  # a folder, whole or from the project's folder
fit = ""  # a published fit's name or a saved fit's path; by default, a new fit
on = ""  # a date, or years since entry; by default, the end of each one's follow-up
protocol = "1 2 4 6 8 10"  # the years of the clinic's fixed tests
required = []  # years at which everyone has a test, such as a confirmatory one
max_gap = None  # the most years between tests
kind = ""  # of the planned tests, if the model has kinds; by default its first
pages = 300  # the most urgent patients get a page, and so does anyone who is due

# %% jupyter={"source_hidden": true} tags=["set-up"]
import numpy as np
import pandas as pd
from matplotlib.backends.backend_pdf import PdfPages
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.report import Workspace, plain, say, show, show_versions

work = Workspace(profile, cohort)
rng = np.random.default_rng([seed, 1])
if isinstance(protocol, str):
    protocol = protocol.replace(",", " ").split()
if isinstance(on, str) and on.replace(".", "", 1).isdecimal():
    on = float(on)
on = (None if cohort else "2026-03-02") if on == "" else on

# %% [markdown]
# ## A hospital's export
#
# We draw men from the published ICJM 1, and write down what a hospital would export on
# Friday 27 February 2026. It has dates and its own column names. One man in six starts
# finasteride, which halves his PSA. One in five came from another hospital, with his
# earlier records. Some stopped coming.


# %%
def hospital_export(n):
    men = icjm.SimulatedPatients(icjm.published("icjm1"), n, seed)
    records = men.record()
    people, psa, biopsies = records.patients, records.measurements, records.tests

    lost_for = np.where(rng.random(n) < 0.04, rng.uniform(1, 4, n), 0)
    days = (365.25 * (men.patients.censoring_time + lost_for)).round()
    entry = pd.Timestamp("2026-02-27") - pd.to_timedelta(days, "D")
    entry.index = people.patient_id

    def dated(table, column):
        days = pd.to_timedelta((365.25 * table[column]).round(), "D")
        return (table.patient_id.map(entry) + days).dt.strftime("%d/%m/%Y")

    starts = np.where(rng.random(n) < 1 / 6, rng.uniform(0.5, 4, n), np.inf)
    on_drug = psa.time > psa.patient_id.map(pd.Series(starts, entry.index))
    lab = {
        "MRN": psa.patient_id,
        "Date": dated(psa, "time"),
        "Finasteride": 1 * on_drug,
    }
    lab["PSA"] = psa.psa.where(~on_drug, psa.psa / 2).clip(0.01).round(2)
    results = {"MRN": biopsies.patient_id, "Date": dated(biopsies, "time")}
    results["Result"] = biopsies.result

    people["joined"] = np.where(rng.random(n) < 0.2, rng.uniform(1, 3, n), 0)
    register = {
        "MRN": people.patient_id,
        "Diagnosed": entry.dt.strftime("%d/%m/%Y").to_numpy(),
        "Came to us": dated(people, "joined"),
        "Last seen": dated(people, "exit_time"),
        "Status": people.status.map({0: "censored", 1: "progressed", 2: "treated"}),
        "Age": people.age.round(),
        "PSA density": people.psa_density.round(3),
    }
    arrived = people.patient_id[people.exit_time > people.joined + 0.01]
    tables = map(pd.DataFrame, (register, lab, results))
    return [table[table.MRN.isin(arrived)] for table in tables]


given = work.given_fit(fit) if fit else None
if cohort:
    spec = given.spec if given else work.read_model("")
    data = work.read_cohort("", None if given else spec)
else:
    export = hospital_export({"smoke": 120, "standard": 300, "paper": 500}[profile])
    columns = {"patient_id": "MRN", "time": "Date", "entry_date": "Diagnosed"}
    columns |= {"observed_from": "Came to us", "exit_time": "Last seen"}
    about = {"origin": "simulated", "name": "a hospital's export"}
    data = icjm.Cohort(*export, columns=columns, date_order="dmy", **about)
    spec = icjm.load_spec("icjm1").to_dict()
    drug = {"column": "finasteride", "changes": True}
    spec["markers"]["psa"]["covariates"].append(drug)

# %% jupyter={"source_hidden": true} tags=["prose"]
for table in [] if cohort else export:
    show(table.head(3), f"{data.label}. The first rows of {len(table):,}.")
say(f"{plain(data)}.")

# %% [markdown]
# ## The fit
#
# The simulated hospital's model is ICJM 1, with a shift in PSA while a man takes the
# drug. A fit that is given is used as it is. Run `make cohort` first, to check a model
# on your patients and to replay the policies on their records.

# %%
fitted = given or icjm.fit_model(data, spec, seed, **work.sampling)
if not given:
    work.keep_fit(fitted, "clinic")
kind = kind or next(iter(fitted.spec.kind_names), None)
fitted

# %% [markdown]
# ## Choosing a policy
#
# The paper's rule hardly responds to the level of risk, so a man at low risk can be due
# while one at high risk is not. The method `cost` does respond, but it needs a price:
# how many biopsies a year of delay is worth. `compare_policies` finds the price at
# which the mean delay is the protocol's. It also finds the best fixed times, for a
# clinic that would rather not personalise.

# %%
safeguards = {"required": required, "max_gap": max_gap, "kind": kind}
count = {"smoke": 16, "standard": 200, "paper": 800}[profile]
compared = icjm.compare_policies(fitted, protocol, seed, patients=count, **safeguards)
level = compared.query("policy == 'protocol' or setting.str.startswith('at the')")
level = level[level.yardstick == "everyone"].set_index("policy")
level = level.loc[["protocol", "best_fixed", "cost"]]

price = level.delay_price["cost"]
if np.isnan(price):
    raise icjm.InputError(
        "No price of delay matches the protocol's delay. Give a protocol with wider "
        "gaps, or loosen required and max_gap."
    )
options = {"method": "cost", "delay_price": float(f"{price:.3g}")} | safeguards


# %% jupyter={"source_hidden": true} tags=["prose"]
def listed(times):
    return ", ".join(f"{time:.3g}" for time in times)


table = level[["mean_biopsies", "mean_delay", "delay_price", "delay_price_mcse"]]
table = table.assign(years=level.times.dropna().map(listed)).reset_index()
caption = "Three policies at the protocol's mean delay, with nobody leaving."
work.keep(table, "clinic_policy", caption, compared.attrs["label"], digits=2)

# %% [markdown]
# ## The list
#
# Each man's visits start on the day of the list, and come every half year for five
# years. Nothing that is dated later is used. `risk_now` is the chance that he has
# progressed and has not been found.

# %%
plans = icjm.plan_cohort(fitted, data, on, seed, **options)

# %% jupyter={"source_hidden": true} tags=["prose"]
origin = plans.attrs["label"]
written = plans.assign(
    times=[
        ", ".join(f"{t:.3g}" if data.entry_dates is None else f"{t:%F}" for t in times)
        for times in plans.times
    ],
    due=plans.due.map({True: "yes", False: "no"}).where(plans.risk_now.notna(), ""),
)
first = ["patient_id", "risk_now", "due", "next_test", "last_negative", "note"]
show(written[first].head(8), f"The top of the list. {origin}.", 2)
work.keep(written, "clinic_list", "The clinic's list.", origin, shown=False)

with (
    work.writing("tables/clinic_list.xlsx", "The clinic's list.", origin) as path,
    path.open("wb") as file,
    pd.ExcelWriter(file, "openpyxl") as book,
):
    printable = written.assign(origin=origin).replace(
        ILLEGAL_CHARACTERS_RE, " ", regex=True
    )
    printable.to_excel(book, sheet_name="list", index=False, freeze_panes=(1, 1))
    for name, cells in zip(printable, book.sheets["list"].columns, strict=True):
        width = 70 if name in ("times", "note") else 18
        book.sheets["list"].column_dimensions[cells[0].column_letter].width = width
        for cell in cells:
            if isinstance(cell.value, str):  # so that an id such as =1+1 stays text
                cell.data_type, cell.number_format = "s", "@"
            else:
                cell.number_format = "yyyy-mm-dd" if cell.is_date else "0.000"

words = f"""Of {len(plans):,} patients under surveillance, {plans.due.sum():,} are due
{f"on {plain(on)}" if on is not None else "at the end of their follow-up"}, and
{(plans.note != "").sum():,} have a note. The policy counts a year of delay as
{price:.3g} tests, which gives the mean delay of a protocol with tests at years
{listed(level.times["protocol"])}."""
if unplanned := plans.risk_now.isna().sum():
    words += f" **There is no plan for {unplanned}**, who come last on the list."
if cohort:
    work.finding("The clinic's list.", words, table="clinic_list")
else:
    say(words)

# %% [markdown]
# A note needs a person's attention. It flags an overdue safeguard, a stale marker, a
# man who seems lost, a value far outside the training data, or a decision that is
# nearly a tie. A man who is lost has a high risk because he has had no biopsy, so check
# his record before you call him.
#
# ## A page for each patient


# %%
def sheet(patient):
    return icjm.plot.sheet(fitted, data, patient, on, protocol, seed, **options)


planned = plans.dropna(subset="risk_now")
chosen = planned.patient_id[: max(pages, planned.due.sum()) if cohort else 4]

# %% jupyter={"source_hidden": true} tags=["prose"]
if len(chosen):
    caption = f"A page for each of the first {len(chosen):,} patients on the list."
    with (
        work.writing("figures/clinic_sheets.pdf", caption, origin) as path,
        PdfPages(path, metadata={"CreationDate": None}) as document,
    ):
        for patient in chosen:
            document.savefig(sheet(patient))
    example = planned.patient_id[planned.note.str.len().idxmin()]
    caption = "One patient's page: his history, his risk, and two schedules."
    work.keep(sheet(example), "clinic_sheet", caption)

# %% [markdown]
# ## Does the list deliver that delay?
#
# The price was found for plans that end at year 10, and the list looks five years
# ahead. So for the simulated hospital we test it. We draw new men from the fit, make
# the list every half year, and do the biopsies that it asks for. Each man's path is
# scored under his true risk curve.


# %%
def biopsies_by_list(men):
    people = men.patients[["patient_id", "age", "psa_density"]].assign(exit_time=10)
    lab = men.measurements.assign(time=(4 * men.measurements.time).round() / 4)
    lab = lab.query("time % 0.5 == 0 and time <= 10")
    done = people[["patient_id"]].assign(time=0.0, result="negative")
    for now in np.arange(0.5, 10, 0.5):
        records = icjm.Cohort(people, lab, done)
        ahead = min(5, 10 - now)
        due = icjm.plan_cohort(
            fitted, records, now, seed, ahead, progress=False, **options
        )
        new = due.loc[due.due, ["patient_id"]].assign(time=now, result="negative")
        done = pd.concat([done, new]) if len(new) else done
    return [[*times, 10] for _, times in done.groupby("patient_id").time]


def delay_under(risk, path):
    last_biopsy = np.array(path)[np.searchsorted(path, grid[1:]) - 1]
    waiting = (risk[1:] + risk[:-1]) / 2 - np.interp(last_biopsy, grid, risk)
    return np.sum(waiting) * grid[1]


if not cohort:
    men = icjm.SimulatedPatients(fitted, 400 if profile == "paper" else count // 8, rng)
    grid, fixed = np.linspace(0, 10, 201), [0, *level.times["protocol"], 10]
    risks, paths = men.true_risk(grid), biopsies_by_list(men)
    delays = pd.DataFrame({"list": map(delay_under, risks, paths)})
    delays["protocol"] = [delay_under(risk, fixed) for risk in risks]
    delays /= risks[:, -1].mean()

# %% jupyter={"source_hidden": true} tags=["prose"]
if not cohort:
    # The delay goes roughly as one over the square root of the price.
    of_price = delays.list.mean() * level.delay_price_mcse["cost"] / price / 2
    difference = delays.list - delays.protocol
    error = np.hypot(difference.sem(), of_price)
    say(f"""For {len(delays)} simulated men, the list gives a mean delay of
    {delays.list.mean():.2f} years, and the protocol {delays.protocol.mean():.2f}. They
    differ by {paper.judge_difference(difference.mean(), error)}. That holds if the
    model is right, and every man comes to every visit.""")

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
