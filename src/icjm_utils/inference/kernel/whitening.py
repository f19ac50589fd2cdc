"""One block's change of variables from z to the patients' coefficients, and the gradient's way back.

With W the inverse of Omega and P = W + A = G G', a patient's effects are u = m + R'z, where R is the inverse
of G and m = R'R s, for the score s = b - A mean. Each marker's share of A and b is multiplied by its `trust`:
its residual precision now, over the one at which they were found.
"""

from typing import Any, NamedTuple

import numpy as np

from icjm_utils.compiling import in_place, inlined
from icjm_utils.inference.kernel.lanes import ALL, LANES, double, log, single, sqrt
from icjm_utils.inference.kernel.layout import Approximations


class Work(NamedTuple):
    """The caller fills `z` and `mean` and reads `c`; then it fills `d_c` and reads `d_z` and `d_mean`."""

    z: np.ndarray  # (q, lanes)
    mean: np.ndarray  # (Q, lanes), and so are the next three
    c: np.ndarray
    d_c: np.ndarray
    d_mean: np.ndarray
    d_z: np.ndarray  # (q, lanes), and so are the next five
    score: np.ndarray
    m: np.ndarray
    u: np.ndarray
    pull: np.ndarray
    d_trust: np.ndarray  # summed over the blocks so far, as is `d_w`
    d_w: np.ndarray  # (q, q, lanes), not yet symmetric
    g: np.ndarray
    r: np.ndarray


@inlined
def new_work(q: int, size: int) -> Work:
    z, d_z, score, m, u, pull, d_trust = np.zeros((7, q, LANES))
    mean, c, d_c, d_mean = np.zeros((4, size, LANES))
    d_w, g, r = np.zeros((3, q, q, LANES))
    return Work(z, mean, c, d_c, d_mean, d_z, score, m, u, pull, d_trust, d_w, g, r)


@in_place
def _row_times(matrix: np.ndarray, j: int, vector: np.ndarray) -> Any:
    total = double(0)
    for k in range(j + 1):
        total += matrix[j, k, ALL] * vector[k, ALL]
    return total


@in_place
def _column_times(matrix: np.ndarray, k: int, vector: np.ndarray) -> Any:
    total = double(0)
    for j in range(k, len(vector)):
        total += matrix[j, k, ALL] * vector[j, ALL]
    return total


@in_place
def whiten(patients: Approximations, block: int, w: np.ndarray, trust: np.ndarray, work: Work) -> Any:
    """Fill `c`, and return each patient's -u'Wu/2 plus the log Jacobian, -log|G|."""
    random, a, g, r = patients.random, patients.precision, work.g, work.r
    q, total = len(random), double(0)
    for j in range(q):
        for k in range(j + 1):
            entry = w[j, k] + trust[j] * a[block, j, random[k], ALL]
            for s in range(k):
                entry -= g[j, s, ALL] * g[k, s, ALL]
            if k < j:
                g[j, k, ALL] = entry * r[k, k, ALL]
            else:
                r[j, j, ALL] = 1 / sqrt(entry)
        for k in range(j):
            entry = double(0)
            for s in range(k, j):
                entry -= g[j, s, ALL] * r[s, k, ALL]
            r[j, k, ALL] = entry * r[j, j, ALL]
        total += log(single(r[j, j, ALL]))
        score = patients.shift[block, j, ALL]
        for k in range(len(work.mean)):
            score -= a[block, j, k, ALL] * work.mean[k, ALL]
        work.score[j, ALL] = score * trust[j]
        work.pull[j, ALL] = _row_times(r, j, work.score)
    for k in range(len(work.mean)):
        work.c[k, ALL] = work.mean[k, ALL]
    for j in range(q):
        work.m[j, ALL] = _column_times(r, j, work.pull)
        work.u[j, ALL] = work.m[j, ALL] + _column_times(r, j, work.z)
        work.c[random[j], ALL] += work.u[j, ALL]
        for k in range(j + 1):
            total -= work.u[j, ALL] * work.u[k, ALL] * (w[j, k] if k < j else w[j, j] / 2)
    return total


@in_place
def pull_back(patients: Approximations, block: int, w: np.ndarray, trust: np.ndarray, work: Work) -> None:
    """After `whiten`: the gradients of its result, plus a function whose gradient is `d_c`.

    The gradient in P is -pull m' - R'TR, where `pull` is the gradient in the score. T is the lower triangle
    of z d_z' with its diagonal halved, plus I/2: it carries the Cholesky factor and the Jacobian.
    """
    random, a, r, pull, d_z = patients.random, patients.precision, work.r, work.pull, work.d_z
    q, t_r = len(random), work.g
    for j in range(q):
        d_u = work.d_c[random[j], ALL]
        for k in range(q):
            d_u -= work.u[k, ALL] * w[j, k]
        pull[j, ALL] = d_u
        d_z[j, ALL] = _row_times(r, j, pull)
    for k in range(q):
        pull[k, ALL] = _column_times(r, k, d_z)
        before = double(0)
        for j in range(k, q):
            own = d_z[j, ALL] * r[j, k, ALL]
            t_r[j, k, ALL] = work.z[j, ALL] * (before + own * 0.5) + r[j, k, ALL] * 0.5
            before += own
    for j in range(q):
        d_trust = pull[j, ALL] * work.score[j, ALL] * (1 / trust[j])
        for k in range(q):
            d_p = -pull[j, ALL] * work.m[k, ALL]
            for s in range(max(j, k), q):
                d_p -= r[s, j, ALL] * t_r[s, k, ALL]
            work.d_w[j, k, ALL] += d_p - work.u[j, ALL] * work.u[k, ALL] * 0.5
            d_trust += d_p * a[block, j, random[k], ALL]
        work.d_trust[j, ALL] += d_trust  # right only as a sum over a marker's effects, which share it
    for k in range(len(work.mean)):
        d_mean = work.d_c[k, ALL]
        for j in range(q):
            d_mean -= pull[j, ALL] * trust[j] * a[block, j, k, ALL]
        work.d_mean[k, ALL] = d_mean


@in_place
def write(lanes: np.ndarray, block: int, rows: np.ndarray) -> None:
    for i in range(min(LANES, len(rows) - block * LANES)):
        for j in range(len(lanes)):
            rows[block * LANES + i, j] = lanes[j, i]


@in_place
def summed(lanes: np.ndarray, j: int) -> float:
    total = 0.0
    for i in range(LANES):
        total += lanes[j, i]
    return total
