"""Make and the notebooks, in a copy of the project, on the smoke profile."""

import datetime as dt
import functools
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time
from urllib.parse import unquote, urlsplit

import matplotlib
import openpyxl
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from conftest import ROOT
from pypdf import PdfReader
from rough import rough

import icjm_utils as icjm
from icjm_utils.files import write_file
from icjm_utils.report import Workspace
from icjm_utils.report.folders import Folders
from scripts.report.execute import write_pairs

pytestmark = pytest.mark.xdist_group("make")
RUNS = 21  # of notebooks, in `make all`
FIGURES = ["1", "2", "3a", "3b", "4", "5", *(f"s{number}" for number in range(1, 10))]
ENVIRONMENT = {
    name: value for name, value in os.environ.items() if not name.startswith(("MAKE", "ICJM", "MFLAGS"))
}
MAKE = [
    "make",
    "PROFILE=smoke",
    f"BIN={shlex.quote(os.path.dirname(sys.executable))}",
    f"VENV={shlex.quote(sys.prefix)}",
    "INSTALLED=",
    "SEED=1",
]


def make(project, *arguments, succeeds=True):
    done = subprocess.run([*MAKE, *arguments], cwd=project, env=ENVIRONMENT, capture_output=True, text=True)
    assert (done.returncode == 0) == succeeds, done.stdout + done.stderr
    return done.stdout + done.stderr


def pending(project, *arguments):
    return sorted(re.findall(r"Running (\w+)", make(project, "--dry-run", "all", *arguments)))


def clone_into(folder):
    project = folder / "a {clone}"
    for name in ("notebooks", "data", "docs", "scripts", "src", "tests"):
        unwanted = shutil.ignore_patterns("private", "__pycache__", "*.ipynb", "cases", "reference")
        shutil.copytree(ROOT / name, project / name, ignore=unwanted)
    for name in ("Makefile", "requirements.lock"):
        shutil.copy2(ROOT / name, project)
    for name in ("data/pbc", "src/icjm_utils/resources", "notebooks"):  # as JupyterLab leaves them
        (project / name / ".ipynb_checkpoints").mkdir(exist_ok=True)
    return project


@pytest.fixture
def clone(tmp_path):
    return clone_into(tmp_path)


@pytest.fixture(scope="module")
def built(tmp_path_factory, scheduler, warm_bin):
    project = clone_into(tmp_path_factory.mktemp("make"))
    with rough():  # for the scheduler's worker, which is in this process
        said = make(project, "all", f"SCHEDULER={scheduler}", f"BIN={warm_bin}")
    assert len(re.findall(r"Finished \w+ in \d+ s", said)) == RUNS
    return project


@pytest.fixture
def project(built, tmp_path):
    return shutil.copytree(built, tmp_path / "a {clone}")


def test_git_stages_no_notebook_that_could_hold_outputs(clone):
    shutil.copy(ROOT / ".gitignore", clone)
    write_pairs(Folders(clone, "smoke", None))
    assert len(list(clone.glob("notebooks/*.ipynb"))) == len(list(clone.glob("notebooks/*.py")))
    write_file(clone / "reports/paper/notebooks/00_overview.ipynb", "{}")
    subprocess.run("git init -q && git add -A", shell=True, cwd=clone, check=True)
    staged = subprocess.check_output(["git", "ls-files", "*.ipynb"], cwd=clone, text=True)
    assert staged == "reports/paper/notebooks/00_overview.ipynb\n"


@pytest.mark.parametrize(
    "ending",
    [
        "raise ValueError('on purpose')",
        "open('waiting', 'w'); import time; time.sleep(300)",
        "import os; os.kill(os.getpid(), 9)",
    ],
    ids=["failed", "interrupted", "killed"],
)
def test_an_unfinished_notebook_leaves_nothing_that_looks_finished(clone, ending):
    source, executed = clone / "notebooks/00_overview.py", "reports/smoke/notebooks/00_overview.ipynb"
    start = source.read_text().partition("# ## What is real")[0]
    if not ending.startswith("raise"):  # these two stage a file without the wait for the imports
        figure = "results/smoke/unfinished/00_overview/reports/smoke/figures/overview.png"
        start = start.partition("import")[0]
        start += f"from icjm_utils.files import Path, write_file\nwrite_file(Path('../{figure}'), '')\n"
    source.write_text(f"{start}\n# %%\n{ending}\n")
    write_file(clone / executed, "An earlier run")
    running = subprocess.Popen(
        [*MAKE, executed], cwd=clone, env=ENVIRONMENT, start_new_session=True, stderr=subprocess.PIPE
    )
    while running.poll() is None and not (clone / "notebooks/waiting").exists():
        time.sleep(0.1)
    if running.poll() is None:
        os.killpg(running.pid, signal.SIGINT)
    said = running.communicate(timeout=120)[1].decode()
    assert "Traceback" not in said, said
    assert running.returncode != 0
    assert len(list(clone.glob("results/smoke/unfinished/**/overview.png"))) == 1
    assert not list(clone.glob("reports/**/*.*"))
    assert "Running 00_overview" in make(clone, "--dry-run", executed)


def test_every_item_of_the_paper_is_made_and_labelled(built):
    reports = built / "reports/smoke"
    for name in FIGURES:
        assert (reports / f"figures/figure_{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (reports / f"figures/figure_{name}.pdf").read_bytes().startswith(b"%PDF")
    for name in ("table_1", "table_s1", "table_s2", "table_s3", "policy_frontier"):
        assert pd.read_csv(reports / f"tables/{name}.csv").origin.str.startswith("SMOKE TEST").all()
    assert "NOT CONVERGED" in pd.read_csv(reports / "tables/table_1.csv").origin[0]
    assert set(pd.read_csv(reports / "tables/policy_frontier.csv").policy) >= {
        "threshold_min_gap",
        "cost_leaving",
        "true_curve",
        "threshold",
        "exact",
        "cost",
        "best_fixed",
        "pass",
        "annual",
    }
    assert list(pd.read_csv(reports / "tables/claims.csv")) == [
        "claim",
        "source",
        "published",
        "reproduced",
        "tolerance",
        "verdict",
    ]
    men = pd.read_parquet(reports / "tables/study_men.parquet")
    means = men.query("scheme == 'paper' and schedule == 'pass' and group == 'progressed'").biopsies.mean()
    assert means == pytest.approx(
        pd.read_csv(reports / "tables/study_replicates.csv").pass_biopsies_progressed[0]
    )
    assert len(json.loads((reports / "manifest.json").read_text())["notebooks"]) == RUNS


def test_html_needs_nothing_from_outside_and_holds_no_path(built):
    for page in (built / "reports/smoke/html").rglob("*.html"):
        text = page.read_text()
        assert str(built) not in text
        assert sys.prefix not in text
        for tag in BeautifulSoup(text, "html.parser").find_all(["a", "img", "script", "link"]):
            address = urlsplit(tag.get("href") or tag.get("src") or "")
            assert tag.name == "a" if address.scheme else (page.parent / unquote(address.path)).exists(), (
                page,
                tag,
            )


@pytest.mark.parametrize(
    ("touched", "rerun"),
    [
        ("Makefile", []),
        ("notebooks/05_prediction.py", ["05_prediction"]),
        ("notebooks/03_fit.py", ["03_fit_icjm1", "03_fit_icjm2", "04_effects", "05_prediction"]),
        ("data/pbc/model.yml", None),
        ("src/icjm_utils/clinic/sheet.py", None),
    ],
)
def test_a_change_reruns_what_depends_on_it(project, touched, rerun):
    assert "Nothing to be done" in make(project, "all")
    (project / touched).touch()
    assert len(pending(project)) == RUNS if rerun is None else pending(project) == rerun


def test_a_lost_output_or_a_new_setting_reruns(project):
    assert len(pending(project, "SEED=2")) == RUNS
    assert pending(project, "REPLICATES=2") == [
        "07_simulation",
        "08_headline",
        "09_study_bias",
        "10_audit",
        "20_better_schedules",
        "21_validation",
        "22_missed_biopsies",
        "24_other_cohorts",
    ]
    (project / "reports/smoke/figures/figure_3a.pdf").unlink()
    assert pending(project) == ["04_effects"]


def test_a_workspace_finds_a_users_model_and_fit(clone, monkeypatch):
    monkeypatch.chdir(clone / "notebooks")
    with matplotlib.rc_context():
        work = Workspace("paper", "data/template")
    assert work.read_model("pbc") == icjm.load_spec(clone / "data/template/model.yml")
    assert work.given_fit("icjm1").label.startswith("Published estimates")
    saved = shutil.copy(ROOT / "tests/stored/fit_v3.nc", clone / "an old fit.nc")
    with pytest.warns(icjm.ConvergenceWarning):
        assert work.given_fit("an old fit.nc").label == icjm.load_fit(saved).label


def test_outside_make_a_workspace_makes_a_missing_fit_and_touches_no_report(clone, monkeypatch):
    monkeypatch.chdir(clone / "notebooks")
    with matplotlib.rc_context(), pytest.warns(icjm.ConvergenceWarning):
        work = Workspace("smoke")
        fit = work.load_fit("icjm1")
        work.keep(fit.summary(), "estimates", "Estimates.", fit.label)
        assert work.load_fit("icjm1").summary().equals(fit.summary())
    assert not (clone / "reports").exists()
    assert [path.name for path in (clone / "results/smoke").iterdir()] == ["scratch"]


def test_a_replicate_can_be_checked(built, warm_bin):
    said = make(built, "replicate", "SCHEME=clinic", "NUMBER=0", f"BIN={warm_bin}")
    assert "The same to six digits" in said


def test_own_cohort_runs_privately_from_a_workbook(clone, tmp_path, pbc, warm_bin):
    first = pbc.patients[:90]
    first = first.drop(first.query("status == 0").index[5:])  # each censored patient gets a page to draw
    folder, pbc = tmp_path / "Anna's $1 cohort", pbc.subset(first.patient_id)
    folder.mkdir()
    with pd.ExcelWriter(folder / "clinic.xlsx") as book:
        for name, table in (
            ("patients", pbc.patients.assign(entry_date=dt.date(1980, 1, 1))),
            ("measurements", pbc.measurements),
            ("tests", pbc.tests),
        ):
            for column in {"last_negative", "exit_time", "time"} & set(table):
                table[column] = [
                    dt.date(1980, 1, 1) + dt.timedelta(round(365.25 * years)) for years in table[column]
                ]
            table["patient_id"] = "=<b>$x_$" + table.patient_id
            table.rename(columns={"patient_id": "Case", "age": "$x_<b>$"}).to_excel(
                book, sheet_name=name, index=False
            )
    (folder / "cohort.yml").write_text("columns: {patient_id: Case}\nname: <b>$x_$\nprimary_event: <b>$x_$")
    (folder / "model.yml").write_text((ROOT / "data/pbc/model.yml").read_text().replace("age", "$x_<b>$"))
    options = f"COHORT={folder}", f"BIN={warm_bin}"
    assert "Running 30_own_cohort" in make(clone, "cohort", *options)
    assert "Running" not in make(clone, "cohort", *options)
    (folder / "clinic.yml").write_text("fit: icjm1")
    assert "decimals" in make(clone, "clinic", *options, "PROTOCOL=0,5 1 2 4", succeeds=False)
    assert "Name the folder" in make(clone, "clinic", "ON=1990-01-01", succeeds=False)
    [saved] = clone.glob("results/private/*/smoke/cohort.nc")
    make(clone, "clinic", *options, "ON=1990-01-01", "PROTOCOL=1, 3, 5", f"FIT={saved}")
    private = [*clone.glob("re*/private/**/*"), *clone.glob("re*/private")]
    assert [path for path in private if path.stat().st_mode & 0o077] == []
    assert [path.name for top in ("reports", "results") for path in (clone / top).iterdir()] == [
        "private"
    ] * 2
    [reports] = (clone / "reports/private").glob("*/smoke")
    assert "$x_<b>$" in set(pd.read_csv(reports / "tables/cohort_estimates.csv").term)
    assert "risk" in set(pd.read_csv(reports / "tables/cohort_replay.csv").policy)
    [made] = clone.glob("reports/private/*/lists/1990-01-01")
    ids = openpyxl.load_workbook(made / "list.xlsx").active["A"][1:]
    assert {(cell.data_type, cell.value[:8]) for cell in ids} == {("s", "=<b>$x_$")}
    assert f"Patient {ids[0].value}, on 1990-01-01" in PdfReader(made / "sheets.pdf").pages[0].extract_text()
    assert "=<b>$x_$" not in (reports / "notebooks/30_own_cohort.ipynb").read_text()
    for page in ("index", "gallery", "tables", "notebooks/30_own_cohort"):
        soup = BeautifulSoup((reports / f"html/{page}.html").read_text(), "html.parser")
        assert "<b>$x_$" in soup.text
        assert not soup.select("article b, article .math")

    # The pages can be built again from the report alone.
    for made in (clone / "results", reports / "html"):
        shutil.rmtree(made)
    assert "Running" not in make(clone, "html", *options)
    assert (reports / "html/notebooks/30_own_cohort.html").is_file()


def test_a_published_model_is_validated_and_recalibrated_on_a_cohort(clone, tmp_path, warm_bin):
    icjm.simulate_cohort(icjm.published("icjm1"), 80, seed=1).save(tmp_path / "centre")
    options = f"COHORT={tmp_path / 'centre'}", f"BIN={warm_bin}"
    make(clone, "cohort", *options, "FIT=icjm1")
    [reports] = clone.glob("reports/private/*/smoke")
    validated = pd.read_csv(reports / "tables/cohort_accuracy.csv").origin[0]
    assert "Published estimates" in validated
    assert "recalibrated" not in validated
    assert "recalibrated" in pd.read_csv(reports / "tables/cohort_estimates.csv").origin[0]
    executed = (reports / "notebooks/30_own_cohort.ipynb").read_text()
    assert executed.index("The given model's risk curve") < executed.index("planned tests.")
    for other in ([], ["FIT=appendix"]):
        assert "Running" in make(clone, "--dry-run", "cohort", *options, *other)


def test_a_pass_shaped_cohort_gets_the_papers_notebooks(clone, tmp_path, warm_bin):
    icjm.simulate_cohort(icjm.published("icjm2"), 60, seed=1).save(tmp_path / "my data")
    said = make(clone, "all", f"COHORT={tmp_path / 'my data'}", f"BIN={warm_bin}")
    assert re.findall(r"Running (\d\d)", said) == ["01", "03", "03", "04", "05", "06"]
    [table] = clone.glob("reports/private/*/smoke/tables/table_s1.csv")
    assert pd.read_csv(table).this_cohort[0] == "60"


def test_the_report_folds_its_wording_away_and_leads_with_five_findings(built):
    page = BeautifulSoup(
        (built / "reports/smoke/html/notebooks/05_prediction.html").read_text(), "html.parser"
    )
    folded = [
        code.find_parent("details") is not None for code in page.select(".cell_input") if "work." in code.text
    ]
    assert folded == [True] * len(folded) != []
    first_page = (built / "reports/smoke/README.md").read_text()
    assert first_page.partition("## Further findings")[0].count("### ") == 5


def test_each_finding_leads_to_its_section_and_each_figure_to_its_full_size(built):
    site = built / "reports/smoke/html"

    @functools.cache
    def page(name):
        return BeautifulSoup((site / name).read_text(), "html.parser")

    links = page("index.html").select("section[id$=findings] a[href^=notebooks]")
    assert len(links) >= 12
    for link in links:
        name, section = link["href"].split("#")
        heading = link.find_parent("section").h3.text.removesuffix("¶").replace("’", "'")
        assert heading in page(name).find(id=section).text.replace("’", "'")
    for name in ("index.html", "gallery.html", "notebooks/07_simulation.html"):
        pictures = page(name).select("article img")
        assert pictures
        assert all(len(each["alt"]) > 20 and each.parent["href"] == each["src"] for each in pictures)
    assert page("tables.html").select("#table-s2 table")


def test_make_uses_an_active_conda_environment_and_notices_another_python(tmp_path):
    for name in ("Makefile", "requirements.lock", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "conda/lib/python3.12/site-packages/icjm_utils-1.dist-info").mkdir(parents=True)

    def commands(*arguments, **settings):
        plain = {
            name: value
            for name, value in ENVIRONMENT.items()
            if name not in ("CONDA_PREFIX", "PYTHON", "VENV")
        }
        return subprocess.check_output(
            ["make", "-n", "lint", *arguments], cwd=tmp_path, env=plain | settings, text=True
        )

    assert commands(CONDA_PREFIX="conda").startswith("conda/bin/ruff")
    (tmp_path / ".venv").mkdir()
    (tmp_path / ".venv/installed").write_text("python3.12\n")
    assert ["install.sh" in commands(f"PYTHON=python3.{minor}") for minor in (12, 13)] == [False, True]
