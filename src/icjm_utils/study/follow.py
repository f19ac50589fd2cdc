"""Take simulated patients through ten years of visits, planning anew at each one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from icjm_utils.model.data import Histories
from icjm_utils.model.parameters import Parameters, fine_grid
from icjm_utils.model.simulate import VISITS
from icjm_utils.prediction.curves import survival_by_draw
from icjm_utils.prediction.effects import Points
from icjm_utils.schedule.outlook import Outlook
from icjm_utils.schedule.search import Rule

HORIZON = 10.0
CLINIC_VISITS = np.arange(0, HORIZON + 0.25, 0.5)  # the first is entry, which has a biopsy
GRID = fine_grid(CLINIC_VISITS, 0.25)
FIXED = {"pass": np.isin(CLINIC_VISITS, [0, 1, 2, 4, 6, 8, 10]), "annual": CLINIC_VISITS % 1 == 0}
PAPER_RULE = Rule(max_delay=1.5)


def _from_biopsies(histories: Histories, done: np.ndarray) -> Histories:
    """A binomial marker is known only from the biopsies that were done."""
    biopsied = np.zeros((len(histories), len(VISITS)), dtype=bool)
    biopsied[:, np.searchsorted(VISITS, CLINIC_VISITS)] = done
    markers = (replace(m, present=m.present & biopsied) if m.marker.trials else m for m in histories.markers)
    return replace(histories, markers=tuple(markers))


def follow(
    parameters: Parameters,
    histories: Histories,
    rules: Sequence[Rule],
    points: Points,
    primary_time: np.ndarray | float = np.inf,
    leaving_time: np.ndarray | float = np.inf,
) -> np.ndarray:
    """The biopsies done under each rule, shape (rules, n, clinic visits).

    A biopsy is done when the plan made from the measurements so far starts with one now. They stop at the
    first after `primary_time`, or at `leaving_time`. The rules share each forecast, so they share only the
    results of biopsies that all of them did.
    """
    done = np.zeros((len(rules), len(histories), len(CLINIC_VISITS)), dtype=bool)
    done[..., 0] = True
    for visit, now in enumerate(CLINIC_VISITS[1:], start=1):
        last = (done * CLINIC_VISITS).max(axis=-1)
        followed = (last < primary_time) & (now <= leaving_time)
        who = np.flatnonzero(followed.any(axis=0))
        if now == HORIZON or not len(who):
            done[..., visit] = followed
            continue
        known = _from_biopsies(histories, done.all(axis=0)).select(who, until=now)
        earliest = last[:, who].min(axis=0)
        grid = GRID[np.searchsorted(GRID, earliest.min()) :]
        survival = survival_by_draw(parameters, known, earliest, grid, points)
        for number, rule in enumerate(rules):
            # Within a draw, a later negative biopsy only rescales the curve.
            since = np.searchsorted(grid, last[number, who])[:, None, None]
            start = np.take_along_axis(survival, since, axis=-1).clip(np.finfo(float).tiny)
            risk = 1 - (np.minimum(survival, start) / start).mean(axis=1)
            outlook = Outlook.of(grid, risk, last[number, who], CLINIC_VISITS[visit:])
            done[number, who, visit] = rule.choose(outlook)[:, 1] & followed[number, who]
    return done
