"""One table, long form, statistical files and workbooks give the same cohort; awkward places lose nothing."""

import os
import re
import warnings
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
import xlsxwriter
from conftest import ROOT
from test_cohort_files import EXPECTED, FORMS, MEASUREMENTS, PATIENTS, USING_ALL, read, typed, workbook

import icjm_utils as icjm

VISITS = """patient_id,last_negative,exit_time,status,age,site,time,psa,cores
007,1.0,2.5,progressed,61.5,Zürich,0.0,4.25,1
007,1.0,2.5,progressed,61.5,Zürich,1.5,5.5,
7,0.0,0.75,treated,70,Genève,0.5,,2
NA,4.0,4.25,censored,58,Zürich,3.0,10.75,
"""
LONG = """patient_id,time,marker,value
007,0.0,psa,4.25
007,1.5,PSA,5.5
7,0.5,cores,2
007,0,cores,1
NA,3.0,psa,10.75
"""
NEITHER = {"patients.csv": None, "measurements.csv": None}


def assert_expected(cohort):
    """In one table, a column with one value a patient is offered as a covariate too."""
    assert (
        icjm.Cohort(cohort.patients.drop(columns="cores", errors="ignore"), cohort.measurements) == EXPECTED
    )


@pytest.mark.parametrize("form", FORMS)
def test_one_table_and_long_form_take_every_form(tmp_path_factory, form):
    suffix, change = FORMS[form]
    assert_expected(read(tmp_path_factory.mktemp("one"), NEITHER | {f"visits{suffix}": change(VISITS)}))
    assert (
        read(
            tmp_path_factory.mktemp("long"),
            {"measurements.csv": None} | {f"measurements{suffix}": change(LONG)},
        )
        == EXPECTED
    )


def test_one_table_in_long_form_with_own_names():
    long = (
        EXPECTED.measurements.melt(["patient_id", "time"], var_name="Test").dropna().merge(EXPECTED.patients)
    )
    assert (
        icjm.Cohort.from_visits(
            long.rename(columns={"value": "Reading"}), columns={"marker": "test", "value": "reading"}
        )
        == EXPECTED
    )


def test_one_table_with_results_or_exact_events():
    frame = pd.DataFrame(
        {"id": list("aaabb"), "time": [0, 1, 2, 0, 1], "y": range(5), "exit_time": [9, 9, 9, 3, 3]}
    )
    tested = icjm.Cohort.from_visits(
        frame.assign(status=0, result=[0, 0, 1, 0, 0]), columns={"patient_id": "id"}
    )
    assert tested.patients.iloc[:, 1:].to_numpy().tolist() == [[1, 2, 1], [1, 3, 0]]
    assert len(tested.tests) == 5
    exact = icjm.Cohort.from_visits(
        frame.assign(status=[1, 1, 1, 0, 0]), columns={"patient_id": "id"}, exact_events=True
    )
    assert exact.patients.iloc[:, 1:].to_numpy().tolist() == [[9, 9, 1], [3, 3, 0]]


def test_a_marker_spelt_two_ways_is_noted():
    rows = pd.DataFrame({"patient_id": "7", "time": 0, "marker": ["psa", "PSA."], "value": [4, 5]})
    with pytest.warns(icjm.DataWarning, match="spelt nearly alike"):
        icjm.Cohort(EXPECTED.patients, rows)


def test_repeated_values_in_long_form_are_all_kept():
    rows = pd.DataFrame({"patient_id": "7", "time": 0, "marker": "sbp", "value": [142, "<90", 128]})
    found = icjm.Cohort(EXPECTED.patients, rows).measurements
    assert found[["sbp", "sbp_below_limit"]].to_numpy().tolist() == [[128, 0], [142, 0], [90, 1]]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (
            NEITHER | {"visits.csv": VISITS.replace("2.5", "2.6", 1)},
            "row 3, patient '007', column 'exit_time'.*differs",
        ),
        (NEITHER | {"visits.csv": VISITS.replace("last_negative", "other")}, "exact_events: true"),
        ({"measurements.csv": None, "visits.csv": VISITS}, "two layouts are mixed"),
        ({"measurements.csv": LONG.replace(",1\n", ",>4\n")}, "row 5, patient '007', column 'cores': '>4'"),
        ({"measurements.csv": LONG.replace("PSA", "")}, "row 3.*marker is missing"),
        ({"patients.csv": None, "patients.ods": b"PK"}, "patients.ods: a .ods file is not read.*Export"),
        ({"patients.csv": None, "patients.RData": b"RDX3"}, "not read. In R.*write.csv"),
        ({"patients.csv": None, "patients.dta": b"cut short"}, "patients.dta.*damaged.*Stata"),
        ({"patients.csv": None, "patients.sas7bdat": b"cut short"}, "patients.sas7bdat.*damaged.*SAS"),
        ({"patients.csv": None, "clinic.xlsx": b"locked"}, "clinic.xlsx.*locked"),
        ({"cohort.yml": "exact_events: true"}, "row 2.*not exit_time, though `exact_events`"),
        ({"cohort.yml": "entry_column: age0"}, "'age0': there is no such column"),
    ],
)
def test_a_broken_layout_names_the_cause(tmp_path, files, message):
    with pytest.raises(icjm.InputError, match=message):
        read(tmp_path, files, spec=USING_ALL)


def test_a_covariate_that_changes_is_named(tmp_path):
    model = {"markers": {"psa": {"family": "gaussian", "time": {"basis": "polynomial", "degree": 0}}}}
    with pytest.raises(icjm.InputError, match=r"row \d, patient '007', column 'age'.*differs"):
        read(
            tmp_path,
            NEITHER | {"visits.csv": VISITS.replace("61.5", "63", 1)},
            spec=model | {"hazard": {"covariates": ["age"]}},
        )


@pytest.mark.parametrize("suffix", [".dta", ".xpt", ".rds", ".sav", ".parquet"])
def test_statistical_files(tmp_path, suffix):
    patients = EXPECTED.patients.assign(site=["Zurich", "Geneve", "Zurich"], patient_id=["007", "7", "x"])
    rows = EXPECTED.measurements.replace("NA", "x")
    for name, table in (("patients", patients), ("measurements", rows)):
        path = tmp_path / f"{name}{suffix}"
        if suffix == ".rds":
            rdata.write_rds(path, table.astype({"site": "category"} if "site" in table else {}))
        elif suffix == ".parquet":
            table.set_index("patient_id").to_parquet(path)
        elif suffix == ".sav":
            pyreadstat.write_sav(
                table,
                path,
                variable_value_labels={"status": {0: "censored", 1: "primary", 2: "treated"}}
                if "status" in table
                else None,
            )
        elif suffix == ".xpt":
            pyreadstat.write_xport(table, path)
        else:
            labels = {"status": {0: "censored", 1: "progressed", 2: "treated"}} if "status" in table else None
            table.to_stata(path, write_index=False, version=118, value_labels=labels)
    assert icjm.read_cohort(tmp_path) == icjm.Cohort(patients, rows)


def test_stata_dates(tmp_path):
    dates = pd.to_datetime(["2019-01-01", "2020-01-01"])
    row = {
        "patient_id": [1],
        "entry_date": dates[:1],
        "exit_time": dates[1:],
        "status": [1],
        "time": dates[:1],
        "y": [1.0],
    }
    pd.DataFrame(row).to_stata(
        tmp_path / "visits.dta",
        write_index=False,
        convert_dates=dict.fromkeys(["entry_date", "exit_time", "time"], "td"),
    )
    assert icjm.read_cohort(tmp_path, exact_events=True).patients.exit_time.item() == 365 / 365.25


def test_a_guessed_encoding_is_named(tmp_path):
    with pytest.warns(icjm.DataWarning, match=r"patients.csv.*Windows-1252.*`encoding`"):
        assert read(tmp_path, {"patients.csv": PATIENTS.encode("cp1252")}) == EXPECTED
    cyrillic = PATIENTS.replace("Zürich", "Москва").replace("Genève", "Омск").encode("cp1251")
    assert read(tmp_path, {"patients.csv": cyrillic}, encoding="cp1251").patients.site[1] == "Омск"


def test_an_uncalculated_formula_is_not_a_zero(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "clinic.xlsx") as book:
        for name, rows in (
            ("patients", typed(PATIENTS)),
            ("measurements", [*typed(MEASUREMENTS), ["7", 0.6, "=2*3"]]),
        ):
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    with pytest.raises(icjm.InputError, match=r"row 6, patient '7', column 'psa'.*never calculated"):
        icjm.read_cohort(tmp_path, spec=USING_ALL)


@pytest.mark.parametrize("hidden", ["patients", "old"])
def test_a_visible_sheet_beats_a_hidden_one(tmp_path, hidden):
    (tmp_path / "patients.xlsx").write_bytes(
        workbook(**{hidden: typed(PATIENTS.replace("61.5", "99")), "now": typed(PATIENTS)})
    )
    book = openpyxl.load_workbook(tmp_path / "patients.xlsx")
    book[hidden].sheet_state = "hidden"
    book.save(tmp_path / "patients.xlsx")
    (tmp_path / "measurements.csv").write_text(MEASUREMENTS)
    assert icjm.read_cohort(tmp_path) == EXPECTED


def test_unrelated_files_block_nothing(tmp_path):
    assert read(tmp_path, {"budget.xlsx": b"\xd0\xcf\x11\xe0 locked", "patients.sav": b"$FL2"}) == EXPECTED
    (tmp_path / ".ipynb_checkpoints").mkdir()
    assert icjm.read_cohort(tmp_path) == EXPECTED


def test_no_warning_of_openpyxl_leaks(tmp_path):
    (tmp_path / "plain.zip").write_bytes(workbook(patients=typed(PATIENTS), measurements=typed(MEASUREMENTS)))
    extension = b'<extLst><ext uri="{CCE6A557-97BC-4B89-ADB6-D9C93CAAB3DF}"/></extLst></worksheet>'
    with (
        zipfile.ZipFile(tmp_path / "plain.zip") as plain,
        zipfile.ZipFile(tmp_path / "clinic.xlsx", "w") as book,
    ):
        for name in plain.namelist():
            book.writestr(name, plain.read(name).replace(b"</worksheet>", extension))
    with warnings.catch_warnings(action="error"):
        assert icjm.read_cohort(tmp_path) == EXPECTED


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    EXPECTED.save("~/x")
    icjm.published("icjm1").save("~/fit.nc")
    assert sorted(os.listdir(tmp_path)) == ["fit.nc", "x"]
    assert icjm.read_cohort("~/x") == EXPECTED
    assert icjm.load_fit("~/fit.nc").label == icjm.published("icjm1").label


@pytest.mark.parametrize(("name", "opener"), [("fit.nc", icjm.load_fit), ("patients.xlsx", icjm.read_cohort)])
def test_a_forbidden_file_is_not_called_damaged(tmp_path, monkeypatch, name, opener):
    def forbid(*_):  # file modes mean nothing to root, as whom tests often run
        raise PermissionError(13, "Permission denied")

    (tmp_path / name).touch()
    monkeypatch.setattr(type(tmp_path), "open", forbid)
    with pytest.raises(icjm.InputError, match=r"Permission denied.*permissions"):
        opener(tmp_path / name)


CASES = ROOT / "tests/cases"


TWO = pd.DataFrame({"patient_id": ["a", "b"], "exit_time": [3, 2], "status": [0, 0]})


@pytest.mark.parametrize("events", [False, True])
def test_a_patients_own_columns_may_stand_on_a_row_with_no_time(events):
    folder = CASES / "baseline_row"
    cohort = icjm.read_cohort(folder)
    if events:
        visits = pd.read_csv(folder / "visits.csv").assign(redcap_event_name=["entry", "lab_1", "lab_2"] * 2)
        columns = {
            "patient_id": "record_id",
            "entry_date": "enrolled",
            "exit_time": "last_seen",
            "time": "lab_date",
        }
        cohort = icjm.Cohort.from_visits(visits, columns=columns, exact_events=True)
    assert cohort.patients.age.tolist() == [63, 58]
    assert cohort.measurements.drop(columns=["patient_id", "time"]).to_dict("list") == {
        "psa": [4.4, 5, 3.2, 3.9]
    }


@pytest.mark.parametrize("one_table", [False, True])
def test_result_and_gleason_fill_each_other_and_a_conflict_is_named(one_table):
    tests = pd.DataFrame({"patient_id": list("aab"), "time": [1, 2, 1], "result": ["negative", None, None]})
    tests["gleason"] = [None, "3+3", "3+4"]

    def read(tests):
        return icjm.Cohort.from_visits(TWO.merge(tests)) if one_table else icjm.Cohort(TWO, None, tests)

    assert read(tests).tests.result.tolist() == ["negative", "negative", "positive"]
    with pytest.raises(icjm.InputError, match=r"row 2, patient 'a', column 'gleason': '3\+3' contradicts"):
        read(tests.assign(result=["negative", "positive", None]))


def test_a_word_that_may_mean_not_detected_is_counted():
    rows = pd.DataFrame({"patient_id": "a", "time": range(4), "y": ["1.5", "ND", "ND", "NA"]})
    with pytest.warns(icjm.DataWarning, match="'ND' stands in 2 cells of 'y'.*<0.1"):
        assert icjm.Cohort(TWO, rows, exact_events=True).measurements.y.count() == 1


@pytest.mark.parametrize("columns", [{}, {"time": ["day_1", "day_2"], "psa": ["psa_1", "psa_2"]}])
def test_a_column_for_each_visit_gets_the_line_that_reshapes_it(columns):
    table = TWO.assign(psa_1=[4, 5], day_1=0, psa_2=[6, 7], day_2=1)
    with pytest.raises(icjm.InputError, match="a row for each visit") as error:
        icjm.Cohort.from_visits(table, columns=columns, exact_events=True)
    reshaped = eval(re.search(r"pd\.wide_to_long.*\)", str(error.value))[0])
    cohort = icjm.Cohort.from_visits(reshaped, columns={"time": "day"}, exact_events=True)
    assert cohort.measurements.psa.tolist() == [4, 6, 5, 7]


def test_a_users_sas_format_is_no_date_and_an_arrow_dictionary_is_levels(tmp_path):
    formats = {"x": "DTHCAUSE8.", "z": "DATEGRP8."}
    pyreadstat.write_xport(TWO.assign(x=[1, 2], z=[3, 4]), tmp_path / "patients.xpt", variable_format=formats)
    (tmp_path / "measurements.csv").write_text("patient_id,time,y\na,0,1\n")
    assert icjm.read_cohort(tmp_path, exact_events=True).patients[["x", "z"]].values.tolist() == [
        [1, 3],
        [2, 4],
    ]
    codes = pd.arrays.ArrowExtensionArray(pa.array([7, 9]).dictionary_encode())
    assert icjm.Cohort(TWO.assign(site=codes), None, exact_events=True).patients.site.tolist() == ["7", "9"]


@pytest.mark.parametrize("form", ["DATE9.", "YYMMDD10.", "E8601DA10.", "MONYY7.", "YEAR4.", "DAY2."])
def test_a_sas_date_is_whole_however_little_of_it_is_displayed(tmp_path, form):
    since_1960 = (pd.to_datetime(["2019-03-31", "2020-02-29"]) - pd.Timestamp("1960-01-01")).days
    patients = TWO.assign(entry_date=since_1960)
    pyreadstat.write_xport(patients, tmp_path / "patients.xpt", variable_format={"entry_date": form})
    (tmp_path / "measurements.csv").write_text("patient_id,time,y\na,0,1\n")
    dates = icjm.read_cohort(tmp_path, exact_events=True).entry_dates
    assert dates.astype(str).tolist() == ["2019-03-31", "2020-02-29"]
