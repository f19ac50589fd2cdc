"""Read a cohort and check it against its model in one pass."""

from functools import partial
from typing import Any

from icjm_utils.cohort.cohort import Cohort, read_folder
from icjm_utils.files import PathLike
from icjm_utils.model.checks import check_for_fitting
from icjm_utils.model.spec_file import SpecLike, load_spec


def read_cohort(folder: PathLike, *, spec: SpecLike | None = None, **settings: Any) -> Cohort:
    """Read a folder of tables, or one workbook. See docs/cohort.md for its forms and for every setting.

    Settings come from the folder's `cohort.yml`, and keyword arguments take their place. With `spec`,
    whatever would stop that model from being fitted is listed in the same `InputError` as the files' faults.
    """
    return read_folder(
        folder, settings, None if spec is None else partial(check_for_fitting, load_spec(spec))
    )
