"""Read a cohort and check it against its model in one pass."""

from functools import partial
from typing import Any

from icjm_utils.cohort.cohort import Cohort, read_folder
from icjm_utils.files import PathLike
from icjm_utils.model.checks import check_for_fitting
from icjm_utils.model.spec_file import SpecLike, load_spec


def read_cohort(folder: PathLike, *, spec: SpecLike | None = None, **settings: Any) -> Cohort:
    """Read a cohort from files. docs/cohort.md describes the tables and their formats.

    Parameters
    ----------
    folder : path
        A folder with the tables `patients`, `measurements` and perhaps `tests`, or one table `visits`: as
        text, Excel, Stata, SAS, SPSS, R or Parquet files. Or one workbook with sheets of those names.
    spec : str, path, dict or model, optional
        With a model, whatever would stop it from being fitted is listed with the files' own faults.
    **settings
        These take the place of the same keys in the folder's `cohort.yml`.

        - `time_unit`: "years" (the default), "months", "weeks" or "days", for times that are plain numbers.
        - `entry_column`: the patients' column of entry, if times are ages or on another clock.
        - `exact_events`: True if the primary event is seen when it happens.
        - `columns`: your header for each standard name, as in ``{"patient_id": "MRN"}``.
        - `status_words`: the meaning of your words, as in ``{"surgery": "treated"}``.
        - `text_columns`: the columns of labels that look like numbers.
        - `date_order` ("dmy" or "mdy"), `decimal` ("." or ",") and `encoding`, if a file leaves them open.
        - `origin` ("real", "simulated" or "unstated"), `name`, `primary_event` and `competing_event`: text
          for figures.

    Returns
    -------
    Cohort

    Raises
    ------
    InputError
        Listing every fault with its file, row, patient, column and remedy.

    Warns
    -----
    DataWarning
        If rows are left out or merged, or the data look mistaken.
    """
    check = None if spec is None else partial(check_for_fitting, load_spec(spec))
    return read_folder(folder, settings, check)
