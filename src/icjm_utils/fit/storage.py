"""The saved fit: netCDF with the draws, and the model and knots as JSON. Nothing in it is code."""

import io
import json
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from icjm_utils.errors import InputError
from icjm_utils.files import PathLike, require_readable, write_file, writing
from icjm_utils.inference.posterior import parameters_of
from icjm_utils.model.design import Design
from icjm_utils.model.parameters import VARIABLES

FIT_FORMAT = 5  # docs/api.md says what the earlier versions lack
NOT_REFITTED = "the hazards were not refitted"
MAX_BYTES = 8_000_000_000


def write_fit(
    path: PathLike, design: Design, tree: xr.DataTree, origin: str, notes: Sequence[str], *, patients: bool
) -> None:
    groups = ("posterior", "sample_stats", *(["patients"] if patients else []))
    present = [name for name in groups if name in tree.children]
    stored = xr.DataTree.from_dict({name: tree[name].to_dataset() for name in present})
    stored.attrs = {
        "icjm_format": FIT_FORMAT,
        "design": json.dumps(design.to_dict()),
        "origin": origin,
        "notes": json.dumps(list(notes)),
    }
    content = io.BytesIO()  # HDF5 can crash Python if a disk fills up while it writes
    stored.to_netcdf(content, engine="h5netcdf")
    with writing(path):
        write_file(path, content.getvalue())


def _upgrade(version: int, tree: xr.DataTree, origin: str, notes: list[str]) -> None:
    """What an earlier format recorded only in words."""
    if version < 4 and NOT_REFITTED in origin:
        tree["posterior"].attrs["assumed"] = 1
    if version < 5 and any("their prior raises its sigma" in note for note in notes):
        tree["sample_stats"].attrs["sigma_check"] = "failed"


def read_fit(path: PathLike) -> tuple[Design, xr.DataTree, str, list[str]]:
    path = Path(path).expanduser()
    if not os.path.isfile(path):
        raise InputError(
            f"There is no file {path}. Give the path that fit.save wrote to, in a folder that you may read."
        )
    require_readable(path)
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as opened:
            version = int(opened.attrs["icjm_format"])
            if version > FIT_FORMAT:
                fault = f"{path} has format {version}, and this release reads {FIT_FORMAT}."
                raise InputError(f"{fault} Upgrade icjm-utils.")
            if opened.nbytes > MAX_BYTES:
                fault = f"{path} is over the limit of {MAX_BYTES:,} bytes."
                raise InputError(f"{fault} Save it without patients.")
            tree = opened.load()
        design = Design.from_dict(json.loads(tree.attrs["design"]))
        parameters = parameters_of(design, tree)
        np.linalg.cholesky(parameters.covariance)
        np.asarray_chkfinite(parameters.hazard(0, np.ones(1)).loading)
        np.asarray_chkfinite(np.concatenate([getattr(parameters, name).ravel() for name in VARIABLES]))
        notes = [str(note) for note in json.loads(tree.attrs.get("notes", "[]"))]
        origin, tree.attrs = str(tree.attrs["origin"]), {}
        _upgrade(version, tree, origin, notes)
    except InputError:
        raise
    except Exception as error:  # HDF5, JSON and xarray each have their own ways to fail on a damaged file
        raise InputError(
            f"{path} is not a whole saved fit: it is truncated, damaged or from another program. "
            "Copy it again, or write it anew with fit.save."
        ) from error
    return design, tree, origin, notes
