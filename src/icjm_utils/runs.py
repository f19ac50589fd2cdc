"""What any long computation needs: its random numbers and its progress bar."""

import os
import sys
from typing import Any

import numpy as np
from tqdm import tqdm

from icjm_utils.errors import InputError, quoted

STAGE_VARIABLE = "ICJM_STAGE"  # set while Make runs a notebook

type Seed = int | np.random.SeedSequence | np.random.Generator | None


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed is {quoted(seed)}. Give a whole number, 0 or more.") from None


def progress_bar(name: str, total: int, shown: bool, **options: Any) -> tqdm:
    """Drawn in a terminal or a live notebook, and never in a log or a pipe."""
    in_notebook = hasattr(sys.stderr, "pub_thread") and STAGE_VARIABLE not in os.environ
    hidden = None if shown else True  # None lets tqdm look for a terminal
    return tqdm(desc=name, total=total, disable=not shown if in_notebook else hidden, leave=False, **options)
