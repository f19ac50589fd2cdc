"""A problem's arrays, rearranged into blocks of patients for the compiled loops."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np

from icjm_utils.model.problem import Problem
from icjm_utils.model.spec import FAMILIES

LANES = 64
GAUSSIAN, STUDENT_T, BINOMIAL = (FAMILIES.index(name) for name in ("gaussian", "student_t", "binomial"))
KINDS = ("survived", "within", "exact")
SURVIVED, WITHIN, EXACT = range(3)

_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Sums may be reordered, but infinities and NaNs keep their meaning, since the sampler relies on them."""
    # Numba's cache notices a change to a function's own file only, so its name there covers all the kernel's.
    function.__qualname__ += f"_{_SOURCES:x}"
    fastmath = {"reassoc", "contract", "arcp", "nsz"}
    return numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=fastmath, forceinline=True)(
        function
    )


class Patients(NamedTuple):
    """The last block is filled up with patients who have no data, and so add nothing to the density."""

    size: int
    fixed: np.ndarray  # (blocks, fixed terms, lanes)
    fixed_effect: np.ndarray  # (fixed terms,): the coefficient that each one moves
    precision: np.ndarray  # (blocks, q, q, lanes)
    shift: np.ndarray  # (blocks, q, lanes)


class Markers(NamedTuple):
    about: np.ndarray  # (markers, 4): family, first coefficient, their number, place among the scales
    df: np.ndarray  # (markers,)
    rows: np.ndarray  # (blocks, markers, 2): where the block's measurements start and stop
    basis: np.ndarray  # (rows, widest basis, lanes); zero where nothing was measured
    value: np.ndarray  # (rows, lanes)
    trials: np.ndarray  # (rows, lanes); for a continuous marker, one where it was measured


class Hazards(NamedTuple):
    about: np.ndarray  # (factors, 2): cause, kind
    covariates: np.ndarray  # (blocks, covariate terms, lanes)
    pairs: np.ndarray  # (pairs, 2): a coefficient and the hazard term through which it acts
    nodes: np.ndarray  # (blocks, factors, 2): where the block's quadrature nodes start and stop
    weights: np.ndarray  # (nodes, lanes)
    rows: np.ndarray  # (nodes + 1,): where each node's nonzero rows of the design start
    term: np.ndarray  # (rows,): a spline coefficient, or 12 + a pair
    design: np.ndarray  # (rows, lanes), in single precision to halve the memory read


def patient_order(problem: Problem) -> np.ndarray:
    """Like patients side by side, so that a block has little padding and few factors."""
    return np.lexsort([problem.events.exit_time, problem.events.status])


def _lanes_last(array: np.ndarray, dtype: type = np.float64) -> np.ndarray:
    padded: np.ndarray = np.zeros((*array.shape[1:], LANES), dtype=dtype)
    padded[..., : len(array)] = np.moveaxis(array, 0, -1)
    return padded


def _spans(lengths: list[int], blocks: int) -> np.ndarray:
    stops = np.cumsum(lengths)
    return np.stack([stops - lengths, stops], axis=1).reshape(blocks, -1, 2)


def _markers(problem: Problem, blocks: list[np.ndarray]) -> Markers:
    design, markers = problem.design, problem.histories.markers
    widest = max(data.basis.shape[-1] for data in markers)
    basis, value, trials = [], [], []
    for who in blocks:
        for data in (marker.select(who) for marker in markers):
            rows = _lanes_last(data.basis * data.present[..., None], np.float32)
            basis.append(np.pad(rows, ((0, 0), (0, widest - rows.shape[1]), (0, 0))))
            value.append(_lanes_last(data.value * data.present))
            trials.append(_lanes_last(data.trials * data.present, np.float32))
    scale = {name: place for place, name in enumerate(design.continuous)}
    about = [
        (FAMILIES.index(marker.family), block.start, block.stop - block.start, scale.get(marker.name, -1))
        for marker, block in zip(design.spec.markers, design.blocks, strict=True)
    ]
    df = np.array([marker.df or 0.0 for marker in design.spec.markers])
    spans = _spans([len(rows) for rows in value], len(blocks))
    return Markers(np.array(about), df, spans, *map(np.concatenate, (basis, value, trials)))


def _hazards(problem: Problem, blocks: list[np.ndarray]) -> Hazards:
    design = problem.design
    effect, association = np.nonzero(
        design.association_basis(np.array([0.3, 1.7, design.hazard_knots[-1]])).any(axis=0)
    )
    weights, terms, rows, counts = [], [], [], []
    for who in blocks:
        for factor in problem.factors:
            place = np.searchsorted(factor.patients, who).clip(max=len(factor.patients) - 1)
            has = factor.patients[place] == who
            times = factor.times[place, : factor.times.shape[1] if has.any() else 0]
            full = [design.baseline_basis(times), design.association_basis(times)[..., effect, association]]
            by_node = _lanes_last(np.concatenate(full, axis=-1) * has[:, None, None], np.float32)
            nonzero = by_node.any(axis=-1)
            weights.append(_lanes_last(factor.weights[place, : times.shape[1]] * has[:, None]))
            rows.append(by_node[nonzero])
            terms.append(np.nonzero(nonzero)[1])
            counts.append(nonzero.sum(axis=1))
    return Hazards(
        about=np.array([(factor.cause, KINDS.index(factor.kind)) for factor in problem.factors]),
        covariates=np.array([_lanes_last(problem.histories.covariates[who]) for who in blocks]),
        pairs=np.stack([effect, design.n_hazard_covariates + association], axis=1),
        nodes=_spans([len(nodes) for nodes in weights], len(blocks)),
        weights=np.concatenate(weights),
        rows=np.r_[0, np.cumsum(np.concatenate(counts))],
        term=np.concatenate(terms),
        design=np.concatenate(rows),
    )


def pack(problem: Problem) -> tuple[Patients, Markers, Hazards]:
    order = patient_order(problem)
    blocks = np.split(order, range(LANES, len(order), LANES))
    fixed, precision, shift = (
        np.array([_lanes_last(array[who]) for who in blocks])
        for array in (problem.histories.fixed, problem.stand_in.precision[:, 0], problem.stand_in.shift[:, 0])
    )
    patients = Patients(len(order), fixed, problem.design.fixed_to_effect.argmax(axis=1), precision, shift)
    return patients, _markers(problem, blocks), _hazards(problem, blocks)
