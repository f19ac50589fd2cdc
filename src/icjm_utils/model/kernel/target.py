"""The compiled density as a sampler sees it: a function of one vector, and the way back to parameters."""

import numpy as np
from scipy.optimize import minimize

from icjm_utils.model import problem as priors
from icjm_utils.model.kernel.density import Population, log_density
from icjm_utils.model.kernel.layout import pack, patient_order
from icjm_utils.model.problem import Problem

_NO_COEFFICIENTS = np.zeros((0, 0))


class Target:
    def __init__(self, problem: Problem) -> None:
        self.problem, self._arrays, self._start = problem, pack(problem), problem.start()
        centre = np.concatenate([value.ravel() for value in self._start.values()])
        self.n_population = len(centre)
        self.size = len(centre) + len(problem.histories) * problem.design.n_effects
        self._population = Population(
            centre,
            np.eye(len(centre)),
            np.cumsum([0] + [value.size for value in self._start.values()]),
            problem.typical,
            problem.baseline_information,
            priors.PENALTY_VALUES,
            np.ascontiguousarray(priors.PENALTY_VECTORS),
            priors.COEFFICIENT_SD,
            np.array([priors.RESIDUAL_PRECISION_PRIOR, priors.SMOOTHING_PRIOR, priors.WISHART_SCALE_PRIOR]),
        )

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return log_density(x, self._population, *self._arrays, _NO_COEFFICIENTS)

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        """The patients' coefficients at x, in the cohort's order. Shape (n, q)."""
        found = np.empty((len(self.problem.histories), self.problem.design.n_effects))
        log_density(x, self._population, *self._arrays, found)
        return found[np.argsort(patient_order(self.problem))]

    def decorrelate(self, rng: np.random.Generator) -> None:
        """Recentre, rotate and scale the population coordinates so that they are nearly standard normal.

        After whitening, z says little about the population parameters. Their mode and curvature at a
        typical z, which cost a few hundred gradients, are therefore close to their posterior's.
        """
        z = rng.standard_normal(self.size - self.n_population)

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            # Opposite draws cancel most of the noise that one z would put into the mode.
            (a, d_a), (b, d_b) = self(np.concatenate([x, z])), self(np.concatenate([x, -z]))
            value, gradient = -(a + b) / 2, -(d_a + d_b)[: len(x)] / 2
            return (value, gradient) if np.isfinite(value + gradient.sum()) else (1e300, np.zeros(len(x)))

        origin, step = np.zeros(self.n_population), 1e-5
        for iterations in (0, 30, 30):
            mode = origin
            if iterations:
                mode = minimize(loss, origin, jac=True, method="L-BFGS-B", options={"maxiter": iterations}).x
            slope = loss(mode)[1]
            hessian = np.array([loss(mode + step * unit)[1] - slope for unit in np.eye(len(mode))]) / step
            curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
            centre, scaling = self._population[:2]
            # No direction is stretched more than tenfold at once, in case it is flat only here.
            scaled = scaling @ (axes / np.sqrt(np.abs(curvature).clip(0.01))) @ axes.T
            self._population = self._population._replace(centre=centre + scaling @ mode, scaling=scaled)

    def free_variables(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The PyMC model's population variables, from coordinates of shape (..., population size)."""
        theta = self._population.centre + x @ self._population.scaling.T
        parts = np.split(theta, self._population.starts[1:-1], axis=-1)
        return {
            name: part.reshape(*x.shape[:-1], *start.shape)
            for (name, start), part in zip(self._start.items(), parts, strict=True)
        }

    def parameters(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters as the paper defines them."""
        free, q = self.free_variables(x), self.problem.design.n_effects
        root = np.exp(free["root_log_diagonal"])[..., None] * np.eye(q)
        root[..., *np.tril_indices(q, -1)] = free["root_below"]
        smoothing = np.exp(free["smoothing_log__"])
        precision = smoothing[..., None] * priors.PENALTY_VALUES + self.problem.baseline_information[:, None]
        typical_log_hazard = (free["baseline_raw"] / np.sqrt(precision)) @ priors.PENALTY_VECTORS.T
        return {
            "beta": free["beta"],
            "sigma": np.exp(-free["residual_precision_log__"] / 2),
            "covariance": root @ root.mT,
            "baseline": typical_log_hazard - (free["log_hazard_ratio"] @ self.problem.typical)[..., None],
            "log_hazard_ratio": free["log_hazard_ratio"],
            "smoothing": smoothing,
        }
