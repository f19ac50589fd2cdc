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
# # 32. Monday's clinic
#
# **Your own data, 15 minutes.** Who is due for a biopsy on Monday?
#
# **Answer.** The command `icjm clinic` turns a folder of records into a spreadsheet
# that says what to do for each man, and a page for each. Its defaults are the ones that
# we advise: the fewest biopsies for your protocol's delay, with the confirmatory biopsy
# and a longest gap kept.
#
# The hospital here is **simulated**. For your own, run the command on your folder.

# %% tags=["parameters"]
profile = "standard"
seed = 1

# %% jupyter={"source_hidden": true} tags=["set-up"]
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.report import Workspace, plain, say, show, show_versions

work = Workspace(profile)
rng = np.random.default_rng([seed, 1])
fit, day = icjm.published("icjm1"), "2026-03-02"

# %% [markdown]
# ## A hospital's export
#
# We draw men from the published ICJM 1, and write down what a hospital would export on
# Friday 27 February 2026. It has dates and its own column names. One man in twenty
# starts finasteride, which halves his PSA. Some stopped coming, some died, and a few
# are waiting for a result.


# %%
def hospital_export(n):
    men = icjm.SimulatedPatients(fit, n, seed)
    records = men.record()
    people, psa, biopsies = records.patients, records.measurements, records.tests

    gone_for = np.where(rng.random(n) < 0.06, rng.uniform(1, 4, n), 0)
    days = (365.25 * (men.patients.censoring_time + gone_for)).round()
    entry = pd.Timestamp("2026-02-27") - pd.to_timedelta(days, "D")
    entry.index = people.patient_id

    def dates(table, column):
        days = pd.to_timedelta(np.floor(365.25 * table[column]), "D")
        return table.patient_id.map(entry) + days

    starts = np.where(rng.random(n) < 0.05, rng.uniform(0.5, 4, n), np.inf)
    on_drug = psa.time > psa.patient_id.map(pd.Series(starts, entry.index))
    lab = {"MRN": psa.patient_id, "Date": dates(psa, "time")}
    lab["PSA"] = psa.psa.where(~on_drug, psa.psa / 2).clip(0.01).round(2)
    lab["Finasteride"] = np.where(on_drug, "yes", "no")

    results = {"MRN": biopsies.patient_id, "Date": dates(biopsies, "time")}
    is_ready = (results["Date"] < "2026-02-10") | (biopsies.result == "positive")
    results["Result"] = biopsies.result.where(is_ready, "pending")

    status = people.status.map({0: "active", 1: "progressed", 2: "treated"})
    register = {
        "MRN": people.patient_id,
        "Hospital": rng.choice(["North", "South"], n),
        "Diagnosed": entry.to_numpy(),
        "Last seen": dates(people, "exit_time"),
        "Status": status.mask((status == "active") & (gone_for > 2.5), "died"),
        "Age": people.age.round(),
        "PSA density": people.psa_density.round(3),
    }
    return {"patients": register, "measurements": lab, "tests": results}


scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
export = hospital_export({"smoke": 40, "standard": 200, "paper": 500}[profile])
for name, table in export.items():
    pd.DataFrame(table).to_csv(folder / f"{name}.csv", index=False)
    show(pd.DataFrame(table).head(3), f"Simulated data: the first rows of {name}.csv.")

# %% [markdown]
# ## The command
#
# Two small files go beside the tables. `cohort.yml` says how to read them, and
# `clinic.yml` has the clinic's own rules. We use the published model. Before you do,
# run `make cohort FIT=icjm1` to check it on your patients.

# %%
(folder / "cohort.yml").write_text("""
origin: simulated
name: a hospital's export
columns: {patient_id: MRN, time: Date, entry_date: Diagnosed, exit_time: Last seen}
status_words: {died: left}
""")
(folder / "clinic.yml").write_text("""
fit: icjm1
protocol: [1, 2, 4, 6, 8, 10]
test_name: biopsy
show: [Hospital]
sheets: 2
""")
command = [Path(sys.executable).with_name("icjm"), "clinic", folder, "--on", day]
subprocess.run(command, capture_output=True, check=True)
sheets = pd.read_excel(folder / "lists" / day / "list.xlsx", sheet_name=None)

# %% jupyter={"source_hidden": true} tags=["prose"]
listed, key = sheets["List"], sheets["Key"].set_axis(["item", "says"], axis=1)
origin = f"Simulated data, planned with {fit.label}"
examples = listed.groupby("What to do", sort=False).head(2).iloc[:, :7]
examples["By when"] = examples["By when"].dt.strftime("%Y-%m-%d")
show(examples, f"Two rows for each action. {origin}.", 2)
show(key.head(5), "The top of the spreadsheet's key.")
work.keep(listed, "clinic_list", "The clinic's list.", origin, shown=False)
say(plain(key.set_index("item").says["Listed"]))

# %% [markdown]
# A man is for review if a person must look first. Here most are men whose finasteride
# the model knows nothing of, and men who seem lost. Where the model does not describe a
# man, he is biopsied no later than the protocol says.
#
# The command keeps the price of delay that it found, so next month's list has the same
# policy. Each run gets a dated folder that only its owner can read.
#
# ## The same in Python
#
# `plan_cohort` gives the list as a table, and `plot.sheet` one man's page.

# %%
register = icjm.read_cohort(folder)
price = float((folder / "lists" / "prices.yml").read_text().split(":")[1])
plans = icjm.plan_cohort(fit, register, day, delay_price=price)
patient = plans.sort_values("action", key=lambda a: a != "book").patient_id.iloc[0]
sheet = icjm.plot.sheet(fit, register, patient, day, delay_price=price)

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "One man's page: the advice, its reason, his records and two schedules."
work.keep(sheet, "clinic_sheet", caption)
scratch.cleanup()

# %% [markdown]
# ## Does the list deliver the protocol's delay?
#
# We draw new men, make the list every half year, and do the biopsies that it asks for.
# Each man's biopsies are scored under his true risk curve, to year 10.


# %%
def biopsies_by_list(men):
    people = men.patients[["patient_id", "age", "psa_density"]]
    done = people[["patient_id"]].assign(time=0.0, result="negative")
    for now in np.arange(0.5, 10, 0.5):
        lab = men.measurements[men.measurements.time <= now]
        records = icjm.Cohort(people, lab, done)
        plans = icjm.plan_cohort(fit, records, now, delay_price=price, progress=False)
        new = plans.loc[plans.due, ["patient_id"]].assign(time=now, result="negative")
        done = pd.concat([done, new]) if len(new) else done
    return [[*times, 10] for _, times in done.groupby("patient_id").time]


def score(risk, path):
    found = np.interp(path[:-1], grid, risk)  # before each biopsy
    waiting = (risk[1:] + risk[:-1]) / 2 - found[np.searchsorted(path, grid[1:]) - 1]
    return {"biopsies": np.sum(1 - found), "delay": np.sum(waiting) * grid[1]}


count = {"smoke": 3, "standard": 40, "paper": 400}[profile]
men = icjm.SimulatedPatients(fit, count, rng)
grid = np.linspace(0, 10, 201)
risks = men.true_risk(grid)
by_list = pd.DataFrame(map(score, risks, biopsies_by_list(men)))
by_protocol = pd.DataFrame(score(risk, [0, 1, 2, 4, 6, 8, 10]) for risk in risks)

# %% jupyter={"source_hidden": true} tags=["prose"]
delays = [each.delay / risks[:, -1].mean() for each in (by_list, by_protocol)]
difference = delays[0] - delays[1]
say(f"""For {len(risks)} simulated men, the list gives {by_list.biopsies.mean():.2f}
biopsies each, and the protocol {by_protocol.biopsies.mean():.2f}. Their mean delays
are {delays[0].mean():.2f} and {delays[1].mean():.2f} years, and differ by
{paper.judge_difference(difference.mean(), difference.sem())}. That holds if the model
is right, and every man comes when he is called.""")

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
