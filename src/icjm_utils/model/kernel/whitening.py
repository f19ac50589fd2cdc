"""One block's change of variables from z to the coefficients c, and the gradient's way back.

With W the inverse of Omega and Q = W + A = G G', c = m + R'z where R is the inverse of G and
m = R'R (W mean + b). Arrays are (q, lanes) or (q, q, lanes).
"""

import numpy as np

from icjm_utils.model.kernel.layout import LANES, compiled


@compiled
def lower_times(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    out.fill(0)
    for j in range(len(vector)):
        for k in range(j + 1):
            for i in range(LANES):
                out[j, i] += matrix[j, k, i] * vector[k, i]


@compiled
def upper_times(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    out.fill(0)
    for j in range(len(vector)):
        for k in range(j + 1):
            for i in range(LANES):
                out[k, i] += matrix[j, k, i] * vector[j, i]


@compiled
def add_shared_times(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(vector)):
        for k in range(len(vector)):
            entry = matrix[j, k]
            for i in range(LANES):
                out[j, i] += entry * vector[k, i]


@compiled
def invert_factor(w: np.ndarray, a: np.ndarray, g: np.ndarray, r: np.ndarray, row: np.ndarray) -> float:
    """Fill the lower triangle of R, and return the log Jacobian, -log|G|."""
    q = len(w)
    for j in range(q):
        for k in range(j + 1):
            entry = w[j, k]
            for i in range(LANES):
                row[i] = entry + a[j, k, i]
            for s in range(k):
                for i in range(LANES):
                    row[i] -= g[j, s, i] * g[k, s, i]
            if k < j:
                for i in range(LANES):
                    g[j, k, i] = row[i] * r[k, k, i]
            else:
                for i in range(LANES):
                    r[j, j, i] = 1 / np.sqrt(row[i])
        for k in range(j):
            row.fill(0)
            for s in range(k, j):
                for i in range(LANES):
                    row[i] -= g[j, s, i] * r[s, k, i]
            for i in range(LANES):
                r[j, k, i] = row[i] * r[j, j, i]
    row.fill(1)
    for j in range(q):
        for i in range(LANES):
            row[i] *= r[j, j, i]
    total = 0.0
    for i in range(LANES):
        total += np.log(row[i])
    return total


@compiled
def add_precision_gradient(
    r: np.ndarray,
    z: np.ndarray,
    z_gradient: np.ndarray,
    pull: np.ndarray,
    gap: np.ndarray,
    effects: np.ndarray,
    scratch: np.ndarray,
    row: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the gradient in W (not yet symmetrised): pull gap' - u u'/2 - R' T R.

    `pull` is R' times the gradient in z, `gap` is mean - m, and u the `effects`. T is the lower triangle
    of z times that gradient, with its diagonal halved, plus I/2: it carries the derivatives of the
    Cholesky factor and of the Jacobian.
    """
    q = len(z)
    for k in range(q):
        row.fill(0)
        for j in range(k, q):
            for i in range(LANES):
                own = z_gradient[j, i] * r[j, k, i]
                scratch[j, i] = z[j, i] * (row[i] + own / 2) + r[j, k, i] / 2
                row[i] += own
        for j in range(q):
            for i in range(LANES):
                out[j, k, i] += pull[j, i] * gap[k, i] - effects[j, i] * effects[k, i] / 2
            for s in range(max(j, k), q):
                for i in range(LANES):
                    out[j, k, i] -= r[s, j, i] * scratch[s, i]
