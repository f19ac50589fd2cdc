"""The audit's verdicts, the explorer, and users' text in pages and plots."""

import functools
import io
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from conftest import notebook_names, quick_fit
from markdown_it import MarkdownIt
from models import MODELS, awkward_cohort
from rough import rough

import icjm_utils as icjm
from icjm_utils.files import write_file
from icjm_utils.paper import claims
from icjm_utils.paper.claims import CONTRASTS, published_estimates
from icjm_utils.paper.summary import judge_coverage, judge_difference
from icjm_utils.plot.style import stamp_of
from icjm_utils.report.display import plain, table_html
from icjm_utils.report.folders import Folders
from scripts.report.index import read_records
from scripts.report.rerun import DIAGNOSTICS, within_monte_carlo_error

HOSTILE = ["=1+1", "<b>", "$x_", "$x_$", "*a* [b](c) \\(d\\)", "_a_ b__c `d` <http://e> &amp;"]


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [("psa", 10, [1.26, 1.02, 1.55]), ("change", 0.6, [1.14, 1.02, 1.26]), ("cores", 30, [2.66, 2.24, 3.13])],
)
def test_effects_are_the_papers(name, value, expected):
    assert (
        CONTRASTS[name].hazard_ratio(published_estimates("icjm2"), [value]).iloc[0, 1:].round(2).tolist()
        == expected
    )


@functools.cache
def audit():
    return notebook_names("10_audit", "audit")["audit"]


def verdicts(printed=None, shift=0.0):
    """For a study that found exactly the paper's numbers, but for `shift` in its delays."""
    listed = claims.paper_claims()
    study = [
        ("paper", *c.check.split("/")[1:], float(c.published))
        for c in listed.itertuples()
        if c.check.startswith("study/") and c.check.count("/") == 3
    ]
    study = pd.DataFrame(study, columns=["scheme", "group", "schedule", "measure", "estimate"]).assign(
        mcse=0.01, replicates=200
    )
    study.loc[study.measure == "median_delay", "estimate"] += shift
    study = study.replace(
        {"schedule": {"personalised": "as_released"}, "measure": {"_saved$": "_saved_as_released"}},
        regex=True,
    )
    shares = pd.DataFrame({"status": ["progressed", "treated", "censored"], "expected": [28.29, 7.92, 63.79]})
    listed["published"] = listed.claim.map(printed or {}).fillna(listed.published)
    return audit()(listed, study, shares.assign(mcse=0.02, study_se=0.1)).set_index("claim").verdict


def test_changing_a_published_value_flips_its_verdict_alone():
    claim = "Hazard ratio for PSA 10 against 5"
    assert verdicts().compare(verdicts({claim: "1.27"})).to_dict("index") == {
        claim: {"self": "derived_from_published", "other": "differs"}
    }
    assert verdicts()["Patients analysed"] == "needs_pass_data"


def test_changing_a_result_beyond_monte_carlo_error_flips_its_verdict():
    assert verdicts().equals(verdicts(shift=0.04))  # the tolerance is 0.005 + 2.58 * 0.01 * sqrt(2) = 0.0415
    flipped = verdicts().compare(verdicts(shift=0.043))
    assert flipped.to_numpy().tolist() == [["reproduced", "differs"]] * 3
    assert flipped.index.str.contains("median delay").all()


@pytest.fixture(scope="module")
def explorer():
    return notebook_names("06_schedule", "explorer")


@pytest.fixture
def said(explorer):
    """What the explorer shows after some changes to its starting values: its fault, and its result."""
    controls = explorer["controls"]
    start = {name: control.value for name, control in controls.items()}

    def after(**changes):
        for name, value in (start | changes).items():
            controls[name].value = value
        return explorer["problem"].value, explorer["message"].value

    yield after
    after()


@pytest.mark.parametrize(
    "options",
    [{"max_delay": 0.7}, {"method": "exact", "max_delay": 1.5}, {"method": "cost", "delay_price": 20}],
)
def test_the_explorer_lists_each_methods_plan_beside_the_protocol(said, options):
    rows = pd.DataFrame({"time": [0, 2], "psa": [4.5, 6]})
    forecast = icjm.published("icjm1").predict(
        rows, {"age": 62, "psa_density": 0.09}, last_negative=1, now=3, seed=1
    )
    plan = icjm.plan_schedule(forecast, np.arange(3, 10.1, 0.5), **options)
    fault, result = said(psa="0: 4,5\n2: 6\n5: 7", **options)
    assert not fault
    for words in (", ".join(f"{time:g}" for time in plan.times), "3, 4, 6, 8, 10", "used: 2 of 3"):
        assert words in result


@pytest.mark.parametrize(
    ("changes", "fault", "result"),
    [
        ({"psa": "4.1\n4.5"}, "line 1: cannot read &#x27;4.1&#x27;. Write the year, a colon", ""),
        ({"psa": "0: 4\n\n1: <b>"}, "line 3: cannot read &#x27;&lt;b&gt;", ""),
        ({"biopsies": "2021-03-01"}, "years since entry, and not dates", ""),
        ({"now": 11}, "plans end at year 10", ""),
        ({"density": 0}, "PSA density: give a value above 0", ""),
        ({"biopsies": "2,5", "now": 6}, "", "Negative biopsies, in years: 2, 5."),
        ({"required": "2"}, "", "required at year 2 is overdue"),
        (
            {"psa": "0: 5\n1: 5\n2: 5\n2.5: 18\n3: 25"},
            "",
            "Review: His latest PSA of 25 (year 3) is much higher",
        ),
        ({"max_gap": 1}, "", "the longest gap (1) is broken"),
    ],
)
def test_the_explorer_says_how_it_read_its_input(said, changes, fault, result):
    for shown, expected in zip(said(**changes), (fault, result), strict=True):
        assert expected in shown
        assert bool(shown) == bool(expected)


def test_the_explorer_lets_an_early_biopsy_serve(said):
    assert "overdue" not in said(biopsies="1, 1.95", required="2")[1]


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (judge_difference(0.1, 0.1), "1.0 standard errors, which chance explains"),
        (judge_difference(-0.26, 0.1), "2.6 standard errors, more than chance explains"),
        (judge_difference(0.5, 0.1, 2), "a difference that so few replicates cannot judge"),
        (judge_coverage(82.5, 40), "82% of 40 cohorts, which is too low to be chance"),
        (judge_coverage(92.5, 40), "92% of 40 cohorts, which is consistent with 95%"),
    ],
)
def test_wording_depends_on_the_result(words, expected):
    assert words == expected


@pytest.mark.parametrize("text", HOSTILE)
def test_text_stays_text_in_pages_and_plots(text):
    from bs4 import BeautifulSoup

    for page in (MarkdownIt().render(plain(text)), table_html(pd.DataFrame({text: [text]}), text)):
        soup = BeautifulSoup(page, "html.parser")
        assert text in soup.text
        assert not soup.find_all(["b", "em", "a"])
        assert all(piece == "$" for piece in soup.strings if "$" in piece)  # so MathJax finds no pair
    patients = pd.DataFrame({"patient_id": [text], "last_negative": [0], "exit_time": [1], "status": [1]})
    figure = icjm.plot.timelines(
        icjm.Cohort(patients, pd.DataFrame(), name=text, primary_event=text, origin="real")
    )
    figure.savefig(io.BytesIO(), format="pdf")
    assert [(each.get_text(), each.get_parse_math()) for each in figure.texts] == [
        (f"Real data: {text}", False)
    ]
    assert not any(each.get_parse_math() for each in figure.axes[0].get_legend().texts)


def test_ordinary_punctuation_is_left_readable():
    text = "Table S2: the paper's 95% limits (ICJM 1; half-yearly), as in study_summary."
    assert plain(text) == text


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["counts", "limits", "one cause"])
@rough()
def test_every_kind_of_model_is_drawn_with_its_origin_and_all_its_markers(name):
    cohort = awkward_cohort(name)
    fit, first = quick_fit(cohort, MODELS[name]), cohort.patients.iloc[20]
    kind, rows = (
        next(iter(fit.spec.kind_names), None),
        cohort.measurements.query("patient_id == @first.patient_id"),
    )
    forecast = fit.predict(rows, first, negative_tests={kind: [0.2]} if kind else [0.2], now=0.5)
    plan = icjm.plot.plan(forecast, icjm.plan_schedule(forecast, [1, 2, 3], kind=kind))
    assert len(plan.axes) == 1 + len(fit.spec.markers)
    figures = [
        plan,
        icjm.plot.forecast(forecast),
        icjm.plot.risk(forecast, competing=True),
        icjm.plot.hazard_ratios(fit),
    ]
    figures += [icjm.plot.typical(fit, first), icjm.plot.incidence(cohort)]
    figures += [icjm.plot.trajectories(cohort, each, 3, spec=fit.spec) for each in (fit, None)]
    figures += [
        draw(fit, cohort) for draw in (icjm.plot.marker_check, icjm.plot.event_check, icjm.plot.residuals)
    ]
    for figure in figures:
        assert stamp_of(figure).startswith(cohort.label)
        assert any(axes.has_data() for axes in figure.axes)
    assert plan._repr_png_().startswith(b"\x89PNG")
    assert icjm.plot.graph(fit)._repr_png_().startswith(b"\x89PNG")


def test_a_rerun_is_judged_by_its_monte_carlo_error():
    reruns = pd.DataFrame({"a": [0.9, 1.1, 1.0, 1.0], "share": 20.0}).assign(
        **dict.fromkeys(DIAGNOSTICS, 1.0)
    )
    study = pd.DataFrame({"a": [0.0, 2], "share": [18.0, 22]})
    for values, expected in (([1.2, 20], [True, True]), ([3, 22], [False, False])):
        verdicts = within_monte_carlo_error(pd.Series(values, ["a", "share"]), reruns, study)
        np.testing.assert_array_equal(verdicts.within, expected)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "table.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), mock.patch("os.fsync", side_effect=KeyboardInterrupt):
        write_file(tmp_path / "table.csv", "half")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_report_leaves_out_a_notebook_that_has_been_renamed(tmp_path):
    folders = Folders(tmp_path, "standard", None)
    for name in ("03_fit", "30_own_cohort"):
        write_file(tmp_path / "notebooks" / f"{name}.py", "")
    for name in ("02_fit_icjm1", "03_fit_icjm1", "07_own_cohort", "30_own_cohort"):
        write_file(folders.results / "records" / f"{name}.json", "{}")
    assert list(read_records(folders)) == ["03_fit_icjm1", "30_own_cohort"]
