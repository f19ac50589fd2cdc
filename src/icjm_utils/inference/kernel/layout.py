"""A problem's arrays, rearranged into blocks of patients for the compiled loops."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import norm, t

from icjm_utils.cohort.settings import PRIMARY
from icjm_utils.inference.kernel.lanes import LANES
from icjm_utils.inference.problem import Problem
from icjm_utils.model.basis import Steps
from icjm_utils.model.design import Design, hazard_design
from icjm_utils.model.families import log_cdf
from icjm_utils.model.likelihood import Factor
from icjm_utils.model.results import Stretches

Family = IntEnum("Family", "GAUSSIAN STUDENT_T BINOMIAL POISSON NEGATIVE_BINOMIAL")
Kind = IntEnum("Kind", "SURVIVED WITHIN EXACT TESTED")  # of a `Factor`
CDF_REACH, CDF_STEP = 8.0, 1 / 64  # of the table of log distribution functions, in asinh(z)


class Approximations(NamedTuple):
    """The last block is filled up with patients who have no data, and so add nothing to the density."""

    random: np.ndarray  # (q,): the coefficient of each random effect
    precision: np.ndarray  # (blocks, q, Q, lanes): the rows of A for the random effects
    shift: np.ndarray  # (blocks, q, lanes)


class Markers(NamedTuple):
    about: np.ndarray  # (markers, 4): family, first coefficient, their number, place among the sigmas
    df: np.ndarray  # (markers,)
    rows: np.ndarray  # (blocks, markers, 2): where the block's measurements start and stop
    basis: np.ndarray  # (rows, widest basis, lanes)
    value: np.ndarray  # (rows, lanes)
    trials: np.ndarray  # (rows, lanes); without trials, one if measured, and minus one if below a limit
    any_below: np.ndarray  # (rows,)
    log_cdf: np.ndarray  # (markers, points, 2): the residuals' log distribution function, and its slope


class Hazards(NamedTuple):
    about: np.ndarray  # (parts, 2): cause, kind; a part is a factor, or one stretch between tests
    covariates: np.ndarray  # (blocks, covariate terms, lanes): zero for those that vary in time
    pairs: np.ndarray  # (pairs, 2): a coefficient and the hazard term through which it acts
    # Nodes are taken two at a time, which halves the reading and writing of multipliers and their moments.
    nodes: np.ndarray  # (blocks, parts, 2): where the block's quadrature nodes start and stop
    weights: np.ndarray  # (nodes, 2, lanes)
    rows: np.ndarray  # (nodes, 2): where their nonzero rows of the design start and stop
    term: np.ndarray  # (rows,): a spline coefficient, or their number plus a pair
    design: np.ndarray  # (rows, 2, lanes)
    # Each term of a stretch's weight is its `known` part times powers of the estimated chances.
    known: np.ndarray  # (blocks, stretches, terms, lanes)
    hits: np.ndarray  # (blocks, stretches, terms, estimated chances, lanes)
    misses: np.ndarray


class Late(NamedTuple):
    """The records on joining of the patients who joined late, who fill the first blocks."""

    hazards: Hazards
    points: np.ndarray  # (blocks, points, q, lanes)


def patient_order(problem: Problem) -> np.ndarray:
    """Like patients side by side, so that a block has little padding. Those who joined late come first."""
    events = problem.events
    spans_before_joining = np.searchsorted(problem.design.span_edges, events.observed_from)
    return np.lexsort([events.exit_time, events.status == PRIMARY, -spans_before_joining])


def aligned(array: np.ndarray, dtype: Any = np.float32) -> np.ndarray:
    """A copy that starts on a cache line, so that no vector straddles two."""
    memory = np.empty(array.size + 16, dtype=dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    copy = memory[start : start + array.size].reshape(array.shape)
    copy[...] = array
    return copy


def in_blocks(array: np.ndarray, dtype: Any = np.float32) -> np.ndarray:
    """From shape (n, ...) to (blocks, ..., lanes), filled up with zeros."""
    blocks = -(-len(array) // LANES)
    padded = np.zeros((blocks * LANES, *array.shape[1:]), dtype=dtype)
    padded[: len(array)] = array
    return aligned(np.moveaxis(padded.reshape(blocks, LANES, *array.shape[1:]), 1, -1), dtype)


def _spans(lengths: np.ndarray) -> np.ndarray:
    stops = np.cumsum(lengths).reshape(lengths.shape)
    return np.stack([stops - lengths, stops], axis=-1)


def _log_cdf_table(df: float | None) -> np.ndarray:
    places = np.arange(-CDF_REACH, CDF_REACH + CDF_STEP / 2, CDF_STEP)
    z = np.sinh(places)
    values = log_cdf(z, df)
    slopes = np.exp((norm if df is None else t(df)).logpdf(z) - values) * np.cosh(places)
    return np.stack([values, slopes * CDF_STEP], axis=1)


def _pack_markers(problem: Problem, order: np.ndarray) -> Markers:
    design, markers = problem.design, problem.histories.measured
    widest, basis, value, trials = max(data.basis.shape[-1] for data in markers), [], [], []
    for data in markers:
        spare = widest - data.basis.shape[-1]
        rows = np.pad(data.basis * data.present[..., None], ((0, 0), (0, 0), (0, spare)))
        basis.append(in_blocks(rows[order]))
        value.append(in_blocks((data.value * data.present)[order]))
        trials.append(in_blocks(np.where(data.below, -1, data.trials * data.present)[order]))
    used = [in_blocks(data.present[order]).any(axis=-1) for data in markers]
    basis_rows, value_rows, trial_rows = (
        aligned(np.concatenate(arrays, axis=1)[np.hstack(used)]) for arrays in (basis, value, trials)
    )
    sigma = {name: place for place, name in enumerate(design.with_sigma)}
    kinds = [data.marker for data in markers]
    about = [
        (Family[marker.family.upper()], block.start, block.stop - block.start, sigma.get(marker.name, -1))
        for marker, block in zip(kinds, design.all_blocks, strict=True)
    ]
    return Markers(
        about=np.array(about),
        df=np.array([marker.df or 0.0 for marker in kinds]),
        rows=_spans(np.stack([each.sum(axis=1) for each in used], axis=1)),
        basis=basis_rows,
        value=value_rows,
        trials=trial_rows,
        any_below=(trial_rows < 0).any(axis=1),
        log_cdf=np.array([_log_cdf_table(marker.df) for marker in kinds]),
    )


def _parts(factor: Factor, n: int) -> tuple[np.ndarray, np.ndarray]:
    """A factor's nodes and weights for every patient, filled up with zeros. Shape (n, parts, 2 K)."""
    has = np.isin(np.arange(n), factor.patients)[:, None] if factor.spans is None else factor.spans
    count = factor.times.shape[1]
    times, weights = np.zeros((2, *has.shape, count + count % 2))
    times[has, :count] = factor.times
    weights[has, :count] = factor.weights
    return times, weights


def _pack_stretches(design: Design, first: Factor, order: np.ndarray) -> list[np.ndarray]:
    """The last three arrays of `Hazards`. The patients who fill up a block have a likelihood of one."""
    low, high = np.transpose(list(design.spec.chances.values()))
    estimated, n = low < high, len(order)
    if (stretches := first.stretches) is None:
        return [in_blocks(np.zeros(shape)) for shape in ((n, 0, 0), (n, 0, 0, 0), (n, 0, 0, 0))]
    of_known = Stretches(stretches.hits[~estimated], stretches.misses[~estimated], stretches.possible)
    known = in_blocks(np.moveaxis(of_known.terms(low[~estimated]), 0, -1)[order])
    known[-1, -1, 0, (n - 1) % LANES + 1 :] = 1
    powers = (each[estimated].transpose(2, 3, 1, 0)[order] for each in (stretches.hits, stretches.misses))
    return [known, *map(in_blocks, powers)]


def _node_design(
    design: Design, covariates: Steps, times: np.ndarray, weights: np.ndarray, varies: np.ndarray
) -> np.ndarray:
    """For one block, shape (pairs of nodes, terms, 2, lanes).

    A lane without weight borrows another's time, so that blocks agree wherever a span is whole.
    """
    borrowed = np.max(times, axis=0, where=weights > 0, initial=0)
    columns = hazard_design(design, np.where(weights > 0, times, borrowed))
    w = columns.covariates(covariates)[..., varies] * np.ones_like(times)[..., None]
    [by_node] = in_blocks(np.concatenate([columns.baseline, columns.markers, w], axis=-1))
    return by_node.reshape(len(by_node) // 2, 2, *by_node.shape[1:]).swapaxes(1, 2)


def _pairs(design: Design, varies: np.ndarray) -> np.ndarray:
    """A covariate that varies in time has a coefficient after the patient's own, which is always one."""
    columns = hazard_design(design, np.zeros(1))
    varying = [(design.n_coefficients, k) for k in np.flatnonzero(varies)]
    of_markers = zip(columns.coefficient, columns.term, strict=True)
    return np.array([*of_markers, *varying], dtype=int).reshape(-1, 2)


def _pack_hazards(design: Design, factors: list[Factor], covariates: Steps, order: np.ndarray) -> Hazards:
    values = covariates.values
    varies = (values != values[:, :1]).any(axis=(0, 1))
    varies |= np.array([term.time_term for term in design.hazard_covariates]) > 0
    about, all_times, all_weights = [], [], []
    for factor in factors:
        times, weights = _parts(factor, len(order))
        about += [(factor.cause, Kind[factor.kind.upper()])] * times.shape[1]
        all_times += list(times.swapaxes(0, 1))
        all_weights += list(weights.swapaxes(0, 1))
    starts = np.cumsum([0] + [part.shape[1] for part in all_weights[:-1]])
    counts, node_weights, stored = [], [], []
    distinct: dict[tuple[bytes, bytes], int] = {}  # each is stored once, and so stays in the cache
    for who in np.split(order, range(LANES, len(order), LANES)):
        times, weights = (np.hstack([part[who] for part in parts]) for parts in (all_times, all_weights))
        used = weights.reshape(len(who), -1, 2).any(axis=(0, 2)).repeat(2)
        counts.append(np.add.reduceat(used, starts, dtype=int) // 2)
        node_weights.append(in_blocks(weights[:, used]).reshape(-1, 2, LANES))
        for pair in _node_design(design, covariates[who], times[:, used], weights[:, used], varies):
            terms = np.flatnonzero(pair.any(axis=(1, 2)))
            stored.append(distinct.setdefault((terms.tobytes(), pair[terms].tobytes()), len(distinct)))
    all_terms = [np.frombuffer(terms, int) for terms, _ in distinct]
    all_rows = np.frombuffer(b"".join(rows for _, rows in distinct), np.float32)
    known, hits, misses = _pack_stretches(design, factors[0], order)
    return Hazards(
        about=np.array(about),
        covariates=in_blocks(values[order, 0] * ~varies),
        pairs=_pairs(design, varies),
        nodes=_spans(np.array(counts)),
        weights=aligned(np.concatenate(node_weights)),
        rows=_spans(np.array([len(terms) for terms in all_terms], dtype=int))[stored],
        term=np.concatenate([np.zeros(0, int), *all_terms]),
        design=aligned(all_rows.reshape(-1, 2, LANES)),
        known=known,
        hits=hits,
        misses=misses,
    )


def pack(problem: Problem, order: np.ndarray) -> tuple[Approximations, Markers, Hazards, Late]:
    """If nobody joined late, `Late` has no blocks, and its hazards only give the types."""
    design, local = problem.design, problem.approximation
    rows = (array[order, 0][:, design.random] for array in (local.precision, local.shift))
    patients = Approximations(design.random, *(in_blocks(array, np.float64) for array in rows))
    hazards = _pack_hazards(design, problem.factors, problem.histories.covariates, order)
    late = Late(hazards, in_blocks(np.zeros((0, 0, 0))))
    if selection := problem.selection:
        own = np.searchsorted(selection.patients, order[: len(selection.patients)])
        on_joining = _pack_hazards(design, selection.factors, selection.covariates, own)
        late = Late(on_joining, in_blocks(selection.points[own].mT))
    return patients, _pack_markers(problem, order), hazards, late
