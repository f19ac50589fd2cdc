"""A model file made concrete by a cohort's knots and levels: the one source of every design matrix."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import SkipValidation

from icjm_utils.cohort.settings import TITLES, key
from icjm_utils.model.basis import DEGREE, Steps, baseline_spline, natural_spline, polynomial, span_edges
from icjm_utils.model.covariates import UNKNOWN, Term, columns_of, constant_steps
from icjm_utils.model.spec import CAUSES, Covariate, Marker, Spec, load_spec
from icjm_utils.schema import adapter

ENDINGS = {
    "value": "",
    "yearly_change": " over the past year",
    "slope": " a year",
    "average": ", averaged since entry",
    "value_by_time": ": the yearly factor on this ratio",
}
MISSING = "missing"  # the submodel of the covariates that have gaps


class FixedTerm(NamedTuple):
    """An entry of beta, and the patient's coefficient whose mean it moves."""

    marker: str
    name: str
    coefficient: int
    source: Term


@dataclass(frozen=True)
class Design:
    """What a fit keeps of its training cohort.

    `time_knots` is by marker and `levels` gives each text column's levels with their shares. `spread` has
    the mean and SD of each number column on the scale that the model uses (its first use, if it has
    several). The shares of a covariate that changes are those at entry.
    `gaps` has the mean and SD of each term of the hazard that some patients lack. Its distance from that mean
    is one more of each patient's coefficients, with a random effect, which his record pins down if he has
    one. The rest describes the cohort for the simulator and the figures.
    """

    spec: SkipValidation[Spec]
    time_knots: Mapping[str, tuple[float, ...]]
    hazard_knots: tuple[float, ...]
    levels: Mapping[str, Mapping[str, float]]
    spread: Mapping[str, tuple[float, float]]
    n_causes: int = 2
    # A number column of two values: the lower, the higher, and the share with the higher.
    two_valued: Mapping[str, tuple[float, float, float]] = field(default_factory=dict)
    limits: Mapping[str, float] = field(default_factory=dict)  # a marker's usual detection limit
    exact_events: bool = False
    event_names: tuple[str, str] = ("progression", "treatment")
    cohort_digest: str = ""  # of the training data; published and older fits have none
    unobserved: tuple[tuple[float, float], ...] = ()  # the periods in which nobody was in the cohort
    gaps: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def n_splines(self) -> int:
        """Of a baseline hazard: 12 unless its knots were listed."""
        return len(self.hazard_knots) + DEGREE - 1

    @cached_property
    def span_edges(self) -> np.ndarray:
        return span_edges(self.hazard_knots)

    @property
    def causes(self) -> tuple[str, ...]:
        return CAUSES[: self.n_causes]

    @cached_property
    def blocks(self) -> tuple[slice, ...]:
        """Each marker's share of a patient's Q coefficients: an intercept, the time terms, the `shifts`."""
        widths = [1 + marker.time_terms + len(self.shifts(marker)) for marker in self.spec.markers]
        ends = np.cumsum([0, *widths]).tolist()
        return tuple(map(slice, ends[:-1], ends[1:]))

    @property
    def n_coefficients(self) -> int:
        return self.blocks[-1].stop + len(self.gaps)

    @cached_property
    def gap_places(self) -> np.ndarray:
        """The coefficient of each of the `gaps`."""
        return np.arange(self.blocks[-1].stop, self.n_coefficients)

    @cached_property
    def all_blocks(self) -> tuple[slice, ...]:
        """Those of `Histories.measured`."""
        return (*self.blocks, *(slice(place, place + 1) for place in self.gap_places.tolist()))

    @cached_property
    def gap_terms(self) -> list[Term]:
        return [self.hazard_covariates[self.hazard_terms.index(name)] for name in self.gaps]

    @cached_property
    def through_gaps(self) -> list[tuple[int, int]]:
        """Each hazard term that a gap moves, which includes its product with time, and that gap's number."""
        pairs = itertools.product(enumerate(self.hazard_covariates), enumerate(self.gap_terms))
        return [(k, g) for (k, term), (g, gap) in pairs if term._replace(name=gap.name, time_term=0) == gap]

    def with_gaps(self, values: Mapping[str, np.ndarray]) -> Self:
        """With a gap for each term that one of these patients lacks, unless that is a level of its own."""
        gaps = dict(self.gaps)
        for term in self.hazard_covariates:
            assert term.covariate
            name, is_plain = key(term.covariate.column), not (term.time_term or term.covariate.changes)
            if is_plain and pd.isna(values[name]).any() and UNKNOWN not in self.levels.get(name, ()):
                if term.level is None:
                    gaps[term.name] = self.spread[name][0] - term.covariate.center, self.spread[name][1]
                else:
                    share = self.levels[name][term.level]
                    gaps[term.name] = share, (share * (1 - share)) ** 0.5
        return self if gaps.keys() == self.gaps.keys() else replace(self, gaps=gaps | dict(self.gaps))

    def at_the_gaps_means(self, covariates: Steps) -> Steps:
        for term, gap in self.through_gaps:
            covariates.values[..., term] = list(self.gaps.values())[gap][0]
        return covariates

    @cached_property
    def random(self) -> np.ndarray:
        """The q coefficients that have a random effect."""
        pairs = zip(self.spec.markers, self.blocks, strict=True)
        own = [block.start + np.arange(1 + marker.time_terms * marker.random_time) for marker, block in pairs]
        return np.concatenate([*own, self.gap_places])

    @cached_property
    def effect_to_coefficient(self) -> np.ndarray:
        """Zeros and ones, shape (q, Q)."""
        return np.eye(self.n_coefficients)[self.random]

    @property
    def n_effects(self) -> int:
        return len(self.random)

    def _terms(self, covariate: Covariate, time_terms: Sequence[str]) -> list[Term]:
        """Its value or its contrasts. With `over_time`, each is followed by its products with time."""
        plain = replace(covariate, over_time=False)  # so that the causes can share its main effect
        terms = [Term(covariate.name, plain)]
        if levels := list(self.levels.get(key(covariate.column), ())):
            reference = key(covariate.reference or levels[0])
            others = [level for level in levels if key(level) != reference]
            terms = [Term(f"{covariate.column}[{level}]", plain, level) for level in others]
        endings = ["", *(f":{name}" for name in time_terms if covariate.over_time)]
        pairs = itertools.product(terms, enumerate(endings))
        return [term._replace(name=term.name + ending, time_term=k) for term, (k, ending) in pairs]

    def _of_marker(self, marker: Marker, *, changing: bool) -> list[Term]:
        covariates = [covariate for covariate in marker.covariates if covariate.changes == changing]
        return [term for covariate in covariates for term in self._terms(covariate, marker.time_names)]

    def _of_cause(self, cause: int) -> list[Term]:
        covariates = self.spec.hazard_covariates_by_cause[cause]
        return [term for covariate in covariates for term in self._terms(covariate, ["time"])]

    def shifts(self, marker: Marker) -> list[Term]:
        """The terms of its changing covariates. They move its measurements, and no association sees them."""
        return self._of_marker(marker, changing=True)

    @cached_property
    def fixed_terms(self) -> list[FixedTerm]:
        """A shift has a coefficient of its own, which is the same for every patient."""
        terms = []
        for marker, block in zip(self.spec.markers, self.blocks, strict=True):
            names = ["intercept", *marker.time_names, *(term.name for term in self.shifts(marker))]
            for k, name in enumerate(names):
                terms.append(FixedTerm(marker.name, name, block.start + k, Term(name)))
            for term in self._of_marker(marker, changing=False):
                terms.append(FixedTerm(marker.name, term.name, block.start + term.time_term, term))
        means = zip(self.gaps, self.gap_places.tolist(), strict=True)
        return terms + [FixedTerm(MISSING, f"{name}_mean", place, Term(name)) for name, place in means]

    @cached_property
    def fixed_to_coefficient(self) -> np.ndarray:
        """Zeros and ones, shape (fixed terms, Q)."""
        return np.eye(self.n_coefficients)[[term.coefficient for term in self.fixed_terms]]

    @cached_property
    def hazard_covariates(self) -> list[Term]:
        return list(dict.fromkeys([*self._of_cause(0), *self._of_cause(1)]))

    @cached_property
    def associations(self) -> list[tuple[Marker, slice, str]]:
        pairs = zip(self.spec.markers, self.blocks, strict=True)
        return [(marker, block, kind) for marker, block in pairs for kind in marker.association]

    @cached_property
    def hazard_terms(self) -> list[str]:
        """The names of gamma's entries, then of alpha's."""
        associations = [f"{marker.name}:{kind}" for marker, _, kind in self.associations]
        return [term.name for term in self.hazard_covariates] + associations

    @property
    def n_hazard_covariates(self) -> int:
        return len(self.hazard_covariates)

    @cached_property
    def in_hazard(self) -> np.ndarray:
        """Whether each cause has each term, shape (causes, hazard terms). The others' coefficients are 0."""
        rows = [
            [term in self._of_cause(k) for term in self.hazard_covariates]
            + [kind in marker.association_by_cause[k] for marker, _, kind in self.associations]
            for k in range(self.n_causes)
        ]
        return np.array(rows, dtype=bool)

    @cached_property
    def with_sigma(self) -> list[str]:
        return [marker.name for marker in self.spec.markers if marker.has_sigma]

    @cached_property
    def sigma_of_coefficient(self) -> np.ndarray:
        """The place in sigma of each coefficient's marker, or -1 if the marker is not continuous."""
        places = [self.with_sigma.index(m.name) if m.continuous else -1 for m in self.spec.markers]
        places += [-1] * len(self.gaps)
        return np.repeat(places, [block.stop - block.start for block in self.all_blocks])

    def fixed_columns(self, values: Mapping[str, np.ndarray], n: int) -> np.ndarray:
        """What multiplies beta, shape (n, fixed terms)."""
        return columns_of([term.source for term in self.fixed_terms], values, n)

    def covariate_matrices(self, values: Mapping[str, np.ndarray], n: int) -> tuple[np.ndarray, Steps]:
        """What multiplies beta and what multiplies gamma, for patients whose covariates never change."""
        steps = constant_steps(self.hazard_covariates, values, n)
        return self.fixed_columns(values, n), self.at_the_gaps_means(steps)

    def time_basis(self, marker: Marker, times: np.ndarray, derivative: int = 0) -> np.ndarray:
        """Rows that turn a patient's coefficients for this marker into m(t). Shape (..., 1 + time terms).

        With `derivative` 1 they give m'(t), and with -1 the integral of m from 0 to t.
        """
        if marker.basis == "polynomial":
            terms = polynomial(times, marker.time_terms, derivative)
        else:
            terms = natural_spline(times, self.time_knots[marker.name], derivative)
        intercept = times if derivative == -1 else np.full(times.shape, 1.0 - derivative)
        return np.concatenate([intercept[..., None], terms], axis=-1)

    def marker_basis(self, marker: Marker, times: np.ndarray, shifts: Steps) -> np.ndarray:
        """Rows that give the level around which measurements scatter. Shape (n, K, the block's width)."""
        basis = self.time_basis(marker, np.broadcast_to(times, (len(shifts), times.shape[-1])))
        in_time = basis[..., [term.time_term for term in self.shifts(marker)]]
        return np.concatenate([basis, shifts.at(times) * in_time], axis=-1)

    def baseline_basis(self, times: np.ndarray) -> np.ndarray:
        return baseline_spline(times, self.hazard_knots)

    def to_dict(self) -> dict[str, Any]:
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return values | {"spec": self.spec.to_dict()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Version 1 of the stored formats has the first five fields, and always the paper's priors."""
        spec = load_spec({"priors": "paper", **stored["spec"]})
        return adapter(cls).validate_python({**stored, "spec": spec})


@dataclass(frozen=True)
class HazardDesign:
    """Section 3.2 at some times, as columns. For one cause and a patient with the coefficients c,

        log h(t) = baseline @ gamma_h0 + covariates @ gamma + markers @ (alpha * c[coefficient]).

    gamma is the start of `log_hazard_ratio`, and alpha is `log_hazard_ratio[term]`. Only the covariates
    depend on the patient, so patients with the same times can share the rest.
    """

    design: Design
    times: np.ndarray  # (K,) or (n, K)
    baseline: np.ndarray  # (..., splines)
    markers: np.ndarray  # (..., P)
    term: np.ndarray  # (P,)
    coefficient: np.ndarray  # (P,)

    def covariates(self, steps: Steps) -> np.ndarray:
        """w_i(t), shape (n, K, terms); or (n, 1, terms) if it is the same at all times."""
        values, by_time = steps.just_before(self.times), [t.time_term for t in self.design.hazard_covariates]
        return values * _held(self.design, self.times)[..., None] ** by_time if any(by_time) else values


def _held(design: Design, times: np.ndarray) -> np.ndarray:
    """An effect is held outside the knots, as the baseline does, so that no origin matters."""
    return times.clip(design.hazard_knots[0], design.hazard_knots[-1])


def _association(design: Design, number: int, times: np.ndarray) -> np.ndarray:
    """Rows that turn a patient's coefficients for one marker into an association's f(m(t))."""
    marker, _, kind = design.associations[number]
    if kind == "average":
        span = times.clip(1e-8)  # at entry, the average is the value
        return design.time_basis(marker, span, -1) / span[..., None]
    if kind == "yearly_change":
        return design.time_basis(marker, times) - design.time_basis(marker, times - 1)
    if kind == "value_by_time":
        return design.time_basis(marker, times) * _held(design, times)[..., None]
    return design.time_basis(marker, times, int(kind == "slope"))


def _step(name: str, scale: str, unit: str = "") -> tuple[str, float]:
    """A change that a clinician can picture, and its size on the model's scale."""
    return {
        "none": (f"{name}, per {unit or 'unit'}", 1.0),
        "sqrt": (f"{name}, per unit of its square root", 1.0),
        "log": (f"{name}, per doubling", np.log(2)),
        "log2p1": (f"{name} + 1, per doubling", 1.0),
        "logit": (f"{name}, per doubling of its odds", np.log(2)),
    }[scale]


def in_words(design: Design) -> Iterator[tuple[str, float]]:
    """For each hazard term, what a ratio is for, and the multiple of its coefficient that gives that."""
    for term in design.hazard_covariates:
        assert term.covariate
        covariate = term.covariate
        name, unit = TITLES.get(covariate.column, (covariate.column.replace("_", " "), ""))
        words, size = _step(name, covariate.transform, unit)
        if covariate.power > 1:
            scale = "" if covariate.transform == "none" else f"{covariate.transform} "
            words, size = f"({scale}{name} - {covariate.center:g})^{covariate.power}, per unit", 1
        if term.level is not None:
            reference = covariate.reference or next(iter(design.levels[key(covariate.column)]))
            words = f"{name}: {term.level} against {reference}"
        yield words + ENDINGS["value_by_time"] * bool(term.time_term), size
    for marker, _, kind in design.associations:
        scale = marker.transform if marker.continuous else "logit" if marker.family == "binomial" else "log"
        words, size = _step(marker.title, scale, TITLES.get(marker.name, ("", ""))[1])
        yield words + ENDINGS[kind], size


def hazard_design(design: Design, times: np.ndarray) -> HazardDesign:
    columns, term, coefficient = [np.zeros((*times.shape, 0))], [], []
    for number, (marker, block, kind) in enumerate(design.associations):
        first = int(kind in ("yearly_change", "slope"))  # the intercept has no part in these
        columns.append(_association(design, number, times)[..., first:])
        for k in range(first, marker.time_terms + 1):
            term.append(design.n_hazard_covariates + number)
            coefficient.append(block.start + k)
    for place, gap in design.through_gaps:
        columns.append(_held(design, times)[..., None] ** design.hazard_covariates[place].time_term)
        term.append(place)
        coefficient.append(int(design.gap_places[gap]))
    places, markers = np.array([term, coefficient], dtype=int), np.concatenate(columns, axis=-1)
    return HazardDesign(design, times, design.baseline_basis(times), markers, *places)
