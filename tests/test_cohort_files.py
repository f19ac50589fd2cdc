"""Files as people save them and records as clinics keep them give the same cohort, or a message."""

import datetime as dt
import errno
import io
import os
import re
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import yaml
from conftest import ROOT
from hypothesis import given
from hypothesis import strategies as st

import icjm_utils as icjm
from icjm_utils.cohort import table
from icjm_utils.cohort.settings import TABLES

PATIENTS = """patient_id,last_negative,exit_time,status,age,site
007,1.0,2.5,progressed,61.5,Zürich
7,0.0,0.75,treated,70,Genève
NA,4.0,4.25,censored,58,Zürich
"""
MEASUREMENTS = """patient_id,time,psa,cores
007,0.0,4.25,1
007,1.5,5.5,
7,0.5,,2
NA,3.0,10.75,
"""
EXPECTED = icjm.Cohort(
    pd.DataFrame(
        {
            "patient_id": ["007", "7", "NA"],
            "last_negative": [1, 0, 4],
            "exit_time": [2.5, 0.75, 4.25],
            "status": [1, 2, 0],
            "age": [61.5, 70, 58],
            "site": ["Zürich", "Genève", "Zürich"],
        }
    ),
    pd.DataFrame(
        {
            "patient_id": ["007", "007", "7", "NA"],
            "time": [0, 1.5, 0.5, 3],
            "psa": [4.25, 5.5, None, 10.75],
            "cores": [1, None, 2, None],
        }
    ),
)


FLAT = {"family": "gaussian", "time": {"basis": "polynomial", "degree": 0}}
USING_ALL = {"markers": {"psa": FLAT, "cores": FLAT}, "hazard": {"covariates": ["age", "site"]}}


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def typed(text):
    rows = [line.split(",") for line in text.splitlines()]
    return [
        [row[0], *(float(cell) if re.fullmatch(r"[\d.]+", cell) else cell or None for cell in row[1:])]
        for row in rows
    ]


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def missing_as(word):
    return lambda text: re.sub(r",(?=,|\n)", f",{word}", text)


FORMS = {
    "clean": (".csv", lambda text: text),
    "tsv": (".tsv", lambda text: text.replace(",", "\t")),
    "xlsx": (".xlsx", lambda text: workbook(data=typed(text))),
    "xlsx of text": (".xlsx", lambda text: workbook(data=[line.split(",") for line in text.splitlines()])),
    "xlsx with title and notes": (
        ".XLSX",
        lambda text: workbook(notes=[["x"]], data=[["Export"], [], *typed(text)]),
    ),
    "byte-order mark": (".csv", lambda text: text.encode("utf-8-sig")),
    "utf-16": (".txt", lambda text: text.replace(",", "\t").encode("utf-16")),
    "utf-16 without mark": (".csv", lambda text: text.encode("utf-16-be")),
    "windows line ends": (".csv", lambda text: text.replace("\n", "\r\n")),
    "old mac line ends": (".csv", lambda text: text.replace("\n", "\r")),
    "semicolons": (".csv", lambda text: text.replace(",", ";")),
    "decimal commas": (".csv", lambda text: text.replace(",", ";").replace(".", ",")),
    "quoted decimal commas": (
        ".csv",
        each_line(lambda line: ",".join(f'"{c.replace(".", ",")}"' for c in line.split(","))),
    ),
    "letter case": (".csv", lambda text: re.sub(r"^.*|treated|censored", lambda word: word[0].upper(), text)),
    "spaces": (".csv", each_line(lambda line: " " + line.replace(",", " , ").replace("_", " ") + "\xa0")),
    "title": (".csv", lambda text: "sep=,\nClinic export; by patient_id\n\n" + text),
    "empty rows": (".csv", lambda text: text.replace("\n", "\n\n,,,\n")),
    "trailing separators": (".csv", each_line(lambda line: line + ",,")),
    "row names": (
        ".csv",
        lambda text: "".join(f"{i or ''},{line}\n" for i, line in enumerate(text.splitlines())),
    ),
    "reversed rows": (".csv", lambda text: "\n".join([text.splitlines()[0], *text.splitlines()[:0:-1]])),
    "status codes": (
        ".csv",
        lambda text: text.replace("progressed", "1.0").replace("treated", "2").replace("censored", "0"),
    ),
    **{
        f"missing as {word}": (".csv", missing_as(word))
        for word in ("NA", ".", "n/a", "NULL", "#N/A", "NaN", "-")
    },
}


def read(folder, files=None, **settings):
    files = {"patients.csv": PATIENTS, "measurements.csv": MEASUREMENTS} | (files or {})
    files = {
        name: content.encode() if isinstance(content, str) else content
        for name, content in files.items()
        if content is not None
    }
    for name, content in files.items():
        (folder / name).write_bytes(content)
    try:
        return icjm.read_cohort(folder, **settings)
    finally:
        assert {path.name: path.read_bytes() for path in folder.iterdir()} == files


@pytest.mark.parametrize(
    ("name", "text"),
    [("patients", PATIENTS), ("measurements", MEASUREMENTS)],
    ids=["patients", "measurements"],
)
@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_same_cohort(tmp_path, form, name, text):
    suffix, change = FORMS[form]
    assert read(tmp_path, {f"{name}.csv": None} | {name + suffix: change(text)}) == EXPECTED


def test_one_workbook_with_ids_shown_with_zeros(tmp_path):
    book = openpyxl.load_workbook(
        io.BytesIO(workbook(Patients=typed(PATIENTS), Measurements=typed(MEASUREMENTS)))
    )
    book["Patients"]["A2"], book["Patients"]["A2"].number_format, book["Patients"]["A3"] = 7, "000", 7
    book.save(tmp_path / "clinic.xlsx")
    assert icjm.read_cohort(tmp_path) == icjm.read_cohort(tmp_path / "clinic.xlsx") == EXPECTED


def test_a_formula_without_a_result_is_not_a_blank(tmp_path):
    rows = [*typed(MEASUREMENTS), ["7", 0.6, "=2*3"]]
    with pytest.raises(icjm.InputError, match=r"row 6, patient '7', column 'psa': '=2\*3' is not a number"):
        read(tmp_path, {"measurements.csv": None, "measurements.xlsx": workbook(data=rows)}, spec=USING_ALL)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"patients.csv": None}, "no table of patients"),
        ({"patients.tsv": PATIENTS}, "patients.csv and patients.tsv.*Keep one"),
        ({"patients.csv": ""}, "patients.csv.*no header"),
        ({"patients.csv": PATIENTS.splitlines()[0]}, "0 patients"),
        ({"patients.csv": bytes(range(256))}, "patients.csv"),
        ({"patients.csv": None, "patients.xlsx": b"PK\3\4 cut short"}, "not an xlsx workbook"),
        (
            {"patients.csv": None, "patients.xlsx": workbook(a=typed(PATIENTS), b=typed(PATIENTS))},
            "several sheets",
        ),
        ({"patients.csv": PATIENTS.replace("site", "AGE")}, "both read as 'age'"),
        ({"patients.csv": PATIENTS.replace("Genève", '"Genève')}, "row 3.*quotation"),
        ({"measurements.csv": MEASUREMENTS.replace("5.5", "5,5")}, "row 3.*more cells"),
        ({"measurements.csv": MEASUREMENTS.replace("5.5", '"5,5"')}, "row 3.*'5,5' is not a number"),
        ({"measurements.csv": 'patient_id,time,psa\n7,0,"1,234"\n'}, "row 2.*thousands.*decimal"),
        ({"measurements.csv": "patient_id;time;psa\n7;0;1.234\n"}, "row 2.*thousands.*decimal"),
        ({"measurements.csv": MEASUREMENTS.replace("5.5", "inf")}, "'inf' is not a number"),
        ({"measurements.csv": "patient_id,time,psa\n7,2020-01-01,4\n"}, "holds dates.*entry_date"),
        ({"cohort.yml": "time_units: days"}, "Did you mean 'time_unit'"),
        ({"cohort.yml": "time_unit: [days"}, "cohort.yml, line 1"),
        ({"cohort.yml": "columns: {mrn: patient_id}"}, "standard name first"),
        ({"cohort.yml": "columns: psa"}, "pairs of names"),
    ],
)
def test_ambiguous_or_broken_file_names_the_cause(tmp_path, files, message):
    with pytest.raises(icjm.InputError, match=message):
        read(tmp_path, files, spec=USING_ALL)


@pytest.mark.parametrize(("decimal", "value"), [(".", 1234), (",", 1.234)])
def test_decimal_setting_settles_it(tmp_path, decimal, value):
    files = {
        "patients.csv": "patient_id,last_negative,exit_time,status\n7,0,1,0",
        "measurements.csv": 'patient_id,time,psa\n7,0,"1,234"\n',
    }
    assert read(tmp_path, files, decimal=decimal).measurements.psa.item() == value


ENTRY = dt.date(2015, 3, 25)
DAYS = {"last_negative": [365, 0], "exit_time": [731, 100], "time": [0, 200, 40]}


def clinic(write, entry=None):
    patients = pd.DataFrame(
        {"patient_id": ["a", "b"], "status": [1, 2]} | ({"entry_date": entry} if entry else {})
    )
    patients = patients.assign(
        **{name: [write(day) for day in DAYS[name]] for name in ("last_negative", "exit_time")}
    )
    return patients, pd.DataFrame(
        {"patient_id": ["a", "a", "b"], "time": [write(day) for day in DAYS["time"]], "psa": [4, 5, 6]}
    )


def dated(pattern, start=ENTRY):
    return clinic(lambda day: (start + dt.timedelta(day)).strftime(pattern), start.strftime(pattern))


IN_YEARS = clinic(lambda day: day / 365.25)
OWN_NAMES = {"patient_id": "MRN", "time": "Drawn", "psa": "PSA (ng/ml)", "status": "Outcome"}
RECORDS = {
    "days": (clinic(lambda day: day), {"time_unit": "days"}),
    "months": (clinic(lambda day: day / 365.25 * 12), {"time_unit": "months"}),
    "iso dates": (dated("%Y-%m-%d"), {}),
    "timestamps": (
        clinic(lambda day: pd.Timestamp(ENTRY) + dt.timedelta(days=day, hours=9), pd.Timestamp(ENTRY)),
        {},
    ),
    "day first, proven": (dated("%d/%m/%Y"), {}),
    "month first, proven": (dated("%m/%d/%Y"), {}),
    "day first, stated": (dated("%d.%m.%Y", dt.date(2015, 1, 2)), {"date_order": "dmy"}),
    "month names": (dated("%d%b%Y"), {}),
    "own names": ([frame.rename(columns=OWN_NAMES) for frame in IN_YEARS], {"columns": OWN_NAMES}),
    "one header for two roles": (
        (
            IN_YEARS[0].rename(columns={"exit_time": "time", "patient_id": "id"}),
            IN_YEARS[1].rename(columns={"patient_id": "subject"}),
        ),
        {"columns": {"exit_time": "time", "patient_id": ["id", "subject"]}},
    ),
    "own status words": (
        (IN_YEARS[0].assign(status=["Yes", "surgery"]), IN_YEARS[1]),
        {"status_words": {"yes": "progressed", "Surgery": 2}},
    ),
}
for column, results in {
    "result": ["neg", "Negative", "POSITIVE", 0, None],
    "gleason": [6, "3+3", "3 + 4 = 7", "benign", ""],
}.items():
    tests = pd.DataFrame({"patient_id": list("aaabb"), "time": [0, 365, 731, 0, 50], column: results})
    followed = pd.DataFrame(
        {"patient_id": ["a", "b"], "exit_time": [900, 100], "status": ["censored", "treated"]}
    )
    RECORDS[f"tests by {column}"] = ((followed, RECORDS["days"][0][1], tests[::-1]), {"time_unit": "days"})


@pytest.mark.parametrize("route", ["frames", "arguments", "cohort.yml", "workbook"])
@pytest.mark.parametrize("kept", RECORDS)
def test_clinic_records_give_the_same_cohort(tmp_path, kept, route):
    frames, settings = RECORDS[kept]
    named = dict(zip(TABLES, frames, strict=False))
    if route == "frames":
        found = icjm.Cohort(*frames, **settings)
    elif route == "workbook":
        with pd.ExcelWriter(tmp_path / "all.xlsx") as book:
            for name, frame in named.items():
                frame.to_excel(book, sheet_name=name, index=False)
        found = icjm.read_cohort(tmp_path, **settings)
    else:
        files = {f"{name}.csv": frame.to_csv(index=False) for name, frame in named.items()}
        found = (
            read(tmp_path, files, **settings)
            if route == "arguments"
            else read(tmp_path, files | {route: yaml.dump(settings)})
        )
    expected = icjm.Cohort(*IN_YEARS)
    pd.testing.assert_frame_equal(found.patients, expected.patients)
    pd.testing.assert_frame_equal(found.measurements, expected.measurements)


@pytest.mark.parametrize(
    ("entry", "exit_date", "message"),
    [
        ("01/02/2015", "03/04/2016", "day or the month first.*date_order"),
        ("13/02/2015", "03/14/2016", "day or the month first"),
        ("2015-02-01", "2016-02-30", "not a date"),
        ("2015-02-01", "03/04/16", "four-digit year"),
        ("2015-02-01", "2014-02-01", "before entry"),
        ("", "2016-02-01", "'entry_date': it is missing"),
    ],
)
def test_dates_are_never_guessed(entry, exit_date, message):
    row = {"patient_id": "a", "entry_date": entry, "last_negative": 0, "exit_time": exit_date, "status": 0}
    with pytest.raises(icjm.InputError, match=message):
        icjm.Cohort(pd.DataFrame([row]), pd.DataFrame())


def test_dates_half_converted_by_a_spreadsheet_are_refused():
    patients = pd.DataFrame({"patient_id": ["a", "b"], "entry_date": [dt.date(2015, 3, 4), "25/04/2015"]})
    with pytest.raises(icjm.InputError, match="may have swapped"):
        icjm.Cohort(patients.assign(last_negative=0, exit_time=1, status=0), pd.DataFrame(), date_order="dmy")


def with_tests(status, times, scores):
    patients = pd.DataFrame({"patient_id": ["a"], "exit_time": [3], "status": [status]})
    return icjm.Cohort(
        patients, pd.DataFrame(), pd.DataFrame({"patient_id": "a", "time": times, "gleason": scores})
    )


def test_derived_outcomes():
    assert with_tests(0, [1], [8]).patients.iloc[0, 1:].tolist() == [0, 1, 1]
    with pytest.warns(icjm.DataWarning, match="merged 1 row"):
        assert with_tests(0, [1, 2, 2], [6, 6, 7]).patients.iloc[0, 1:].tolist() == [1, 2, 1]
    with pytest.warns(icjm.DataWarning, match="1 test outside follow-up"):
        assert with_tests(2, [1, 3.2], [6, 6]).patients.iloc[0, 1:].tolist() == [1, 3, 2]
    with pytest.warns(icjm.DataWarning) as caught:
        assert with_tests(2, [1, 3.2], [6, 7]).patients.iloc[0, 1:].tolist() == [1, 3, 2]
    assert any("a positive test after exit_time" in str(warning.message) for warning in caught)
    with pytest.raises(icjm.InputError, match="no test up to exit_time is positive"):
        with_tests(1, [1], [6])
    with pytest.raises(icjm.InputError, match="call the column grade_group"):
        with_tests(0, [1], [2])


TEXT = st.text("ab7 0.=+-@'\",;<>$_é\t", min_size=1, max_size=6).map(str.strip).filter(bool)
VALUE = st.floats(-1e9, 1e9) | st.none()


@pytest.mark.filterwarnings("ignore:In measurements, merged")
@given(
    st.dictionaries(
        TEXT,
        st.tuples(
            st.floats(0, 1),
            st.floats(0, 50),
            st.integers(0, 2),
            VALUE,
            TEXT,
            st.lists(st.tuples(st.floats(0, 1), VALUE), max_size=3),
        ),
        min_size=1,
        max_size=5,
    )
)
def test_written_then_read_is_equal(people):
    patients = [(who, share * end, end, *rest) for who, (share, end, *rest, _) in people.items()]
    rows = [(who, share * person[1], value) for who, person in people.items() for share, value in person[-1]]
    cohort = icjm.Cohort(
        pd.DataFrame(patients, columns=["patient_id", "last_negative", "exit_time", "status", "=1+1", "<b>"]),
        pd.DataFrame(rows, columns=["patient_id", "time", "$x_"]),
        text_columns=["<b>"],
    )
    with tempfile.TemporaryDirectory() as folder:
        cohort.save(folder)
        assert icjm.read_cohort(folder) == cohort
        written = pd.read_csv(f"{folder}/patients.csv", dtype=str, keep_default_na=False)
    assert not any(
        cell[:1] in tuple("=+-@") for cell in [*written.columns, *written.patient_id, *written["<b>"]]
    )


def test_save_refuses_to_overwrite(tmp_path):
    (tmp_path / "measurements.csv").write_text("mine")
    with pytest.raises(icjm.InputError, match="exists"):
        EXPECTED.save(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("limit", table.LIMITS)
def test_limits_refuse(tmp_path, monkeypatch, limit):
    monkeypatch.setitem(table.LIMITS, limit, 2)
    with pytest.raises(icjm.InputError, match=f"limit of 2 {limit}"):
        read(tmp_path)


def test_workbook_is_measured_unpacked(tmp_path, monkeypatch):
    monkeypatch.setitem(table.LIMITS, "bytes", 10_000)
    with zipfile.ZipFile(tmp_path / "patients.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", np.zeros(10_000).tobytes())
    with pytest.raises(icjm.InputError, match="over the limit"):
        icjm.read_cohort(tmp_path)


def test_template_is_a_cohort_with_a_model():
    assert icjm.read_cohort(ROOT / "data/template").patients.status.tolist() == [1, 2, 0]
    assert icjm.load_spec(ROOT / "data/template/model.yml") == icjm.load_spec(
        icjm.load_spec("icjm1").to_dict() | {"priors": "scaled"}
    )


@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "cp1252"])
@given(st.data())
def test_text_is_never_read_in_another_encoding(tmp_path_factory, encoding, data):
    letters = "aeZ üéèñß€" + "蛤扶般救乙ズ섈Вум" * (encoding != "cp1252")
    site = "x" + data.draw(st.text(letters, max_size=12)) + "x"
    files = {"patients.csv": PATIENTS.replace("Genève", site).encode(encoding)}
    assert read(tmp_path_factory.mktemp("text"), files).patients.site[1] == site


PUBLISHED = icjm.published("icjm1")


def full_disk(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(("owner", "name", "calls"), [(os, "fsync", 3), (Path, "replace", 7)])
def test_a_cohort_that_cannot_be_written_leaves_the_old_one_whole(tmp_path, monkeypatch, owner, name, calls):
    old, new = (icjm.simulate_cohort(PUBLISHED, 20, seed=seed) for seed in (1, 2))
    old.save(tmp_path)
    before, real = {path: path.read_bytes() for path in tmp_path.iterdir()}, getattr(owner, name)
    for failing in range(calls):
        steps = iter([real] * failing + [full_disk])
        with monkeypatch.context() as patch, pytest.raises(icjm.InputError, match="No space"):
            patch.setattr(owner, name, lambda *given, steps=steps: next(steps)(*given))
            icjm.Cohort(new.patients, new.measurements).save(tmp_path, overwrite=True)
        assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
