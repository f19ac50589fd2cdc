"""A model's graph, and a fit's estimates."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.patches import FancyBboxPatch
from matplotlib.ticker import LogLocator, MaxNLocator

from icjm_utils.cohort.times import checked_time
from icjm_utils.errors import InputError
from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.model.spec import Covariate, SpecLike, load_spec
from icjm_utils.plot import style
from icjm_utils.plot.style import BLUE, GREY, INK, STATUS_COLOURS, YEARS, Figure, panels, stamp, styled
from icjm_utils.validation.predictive import typical_curves

FILLS = {"parameter": "white", "latent": "#eeeeee", "observed": "#cfe4f2"}
FAMILY_NAMES = {"gaussian": "normal", "student_t": "Student t", "poisson": "Poisson"}


def _ratios(*logs: float) -> str:
    """A ratio and its limits, with enough digits to show an effect close to one."""
    digits = int(np.clip(1 - np.floor(np.log10(np.nanmax(np.abs(logs)) + 1e-12)), 2, 6))
    mean, lower, upper = (
        f"{np.exp(log):.{digits}f}" if abs(log) < 4 else f"{np.exp(min(log, 700)):.2g}" for log in logs
    )
    return f"{mean} ({lower} to {upper})" if np.isfinite(logs).all() else mean


def _round_ratios(*log_limits: float) -> list[float]:
    low, high = np.exp(np.clip(log_limits, -300, 300))
    wide = LogLocator(subs=(1, 2, 5) if high / low < 200 else (1,), numticks=7)
    ticks = (MaxNLocator(5, steps=[1, 2, 5, 10]) if high / low < 5 else wide).tick_values(low, high)
    return [tick for tick in ticks if low <= tick <= high]


@styled
def hazard_ratios(fit: Fit) -> Figure:
    """Each term's hazard ratios, as in `Fit.hazard_ratios`, with 95% intervals. Each has its own axis.

    Parameters
    ----------
    fit : Fit
        Published estimates have no intervals.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If the hazards have no terms.
    """
    design, table = draws_of(fit).design, fit.hazard_ratios()
    if table.empty:
        raise InputError("The model has no hazard ratios. Give it a hazard covariate or an association.")
    figure, grid = panels(table.term.nunique(), 1, 7.5, 0.9 + 1.0 * table.term.nunique())
    for axes, (_, rows) in zip(grid[:, 0], table.groupby("term", sort=False), strict=True):
        for k, event in enumerate(design.event_names[: design.n_causes]):
            colour = STATUS_COLOURS[k + 1]
            axes.plot([], "o-", color=colour, label=f"Hazard of {event}")
            for mean, lower, upper in np.log(rows[rows.event == event].iloc[:, -3:].to_numpy()):
                axes.plot([lower, mean, upper], [-k] * 3, "o-", color=colour, markevery=[1])
                text, at_edge = _ratios(mean, lower, upper), axes.get_yaxis_transform()
                axes.text(1.02, -k, text, color=colour, va="center", fontsize=8.5, transform=at_edge)
        axes.axvline(0, color=GREY, linewidth=0.7)
        ticks = _round_ratios(*axes.get_xlim())
        axes.set_xticks(np.log(ticks), [f"{tick:.8g}" for tick in ticks])
        axes.set(yticks=[], ylim=(0.3 - design.n_causes, 0.7))
        axes.set_title(rows.meaning.iloc[0], fontsize=9, pad=2)
        axes.spines.left.set_visible(False)
    grid[-1, 0].set_xlabel("Hazard ratio, on a log scale")
    style.legend_above(figure, grid[0, 0])
    return stamp(figure, fit.label)


@styled
def typical(
    fit: Fit, covariates: Mapping[str, Any], horizon: float | None = None, beside: Fit | None = None
) -> Figure:
    """The markers and hazards of a patient with these covariates and random effects of zero, with 95% bands.

    Parameters
    ----------
    fit : Fit
        The model.
    covariates : dict or Series
        The patient's value of each covariate in it.
    horizon : float, optional
        The last year drawn. By default, the end of the fitted follow-up.
    beside : Fit, optional
        Another fit, whose means are dashed.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If a covariate is missing or cannot be used.
    """
    design = draws_of(fit).design
    times = np.linspace(0, checked_time("horizon", horizon or design.hazard_knots[-1]), 101)
    markers = design.spec.markers
    count = len(markers) + design.n_causes
    columns = count if count < 4 else 2
    figure, grid = panels(-(-count // columns), columns, 8, 0.5 + 2.4 * -(-count // columns))
    curves = typical_curves(draws_of(fit), covariates, times)
    others = typical_curves(draws_of(beside, "beside"), covariates, times) if beside else {}
    for axes, marker in zip(grid.flat, markers, strict=False):
        style.draw_level(axes, marker, curves[marker.name])
        if marker.name in others:
            scale = 100 if marker.family == "binomial" else 1
            axes.plot(times, scale * others[marker.name]["mean"], "--", color=INK)
        axes.set(xlabel=YEARS, ylabel=style.marker_label(marker))
    for cause, axes in enumerate(grid.flat[len(markers) : count]):
        style.draw_band(axes, curves[cause], STATUS_COLOURS[cause + 1])
        if cause in others:
            axes.plot(times, others[cause]["mean"], "--", color=INK)
        axes.set(xlabel=YEARS, ylabel=f"Hazard of {design.event_names[cause]} (per year)")
        style.log_axis(axes, (1, 3))
    for axes in grid.flat[count:]:
        axes.set_axis_off()
    return stamp(figure, fit.label + (f". Dashed: {beside.label}" if beside else ""))


@styled
def sensitivity(fit: Fit) -> Figure:
    """The prior and the posterior of each estimated sensitivity, and of the share present at entry.

    Parameters
    ----------
    fit : Fit
        Its model gives at least one of them a prior.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If all of them are fixed.
    """
    if not (estimated := draws_of(fit).design.spec.estimated_chances):
        raise InputError("The model's sensitivity is fixed. Give it a prior: {between: [0.6, 0.9]}.")
    figure, grid = panels(1, len(estimated), min(3.5 + 2.5 * len(estimated), 9), 3)
    for axes, (name, (low, high)) in zip(grid[0], estimated.items(), strict=True):
        draws = fit.idata["posterior"][name].to_numpy().ravel()
        axes.hist(draws, np.linspace(low, high, 21), density=True, color=BLUE, alpha=0.5, label="Posterior")
        axes.plot([low, low, high, high], np.array([0, 1, 1, 0]) / (high - low), color=INK, label="Prior")
        label = name.replace("sensitivity_", "sensitivity, ").replace("_", " ").capitalize()
        axes.set(xlabel=label, ylabel="Density")
        style.percent_axis(axes, "x")
    style.legend_above(figure, grid[0, 0])
    return stamp(figure, fit.label)


def _given(covariates: tuple[Covariate, ...]) -> str:
    names = ", ".join(entry.column for entry in covariates)
    return "\n" + textwrap.fill(f"given {names}", 24, max_lines=3, placeholder=" ...") if names else ""


@styled
def graph(model: Fit | SpecLike) -> Figure:
    """The model as a directed graph: its parameters, each patient's unseen quantities, and his records.

    Parameters
    ----------
    model : Fit, str, path, dict or model
        A fit, or whatever `load_spec` takes.

    Returns
    -------
    Figure
    """
    if isinstance(model, Fit):
        spec, names, causes = model.spec, draws_of(model).design.event_names, draws_of(model).design.n_causes
    else:
        spec, names, causes = load_spec(model), ("progression", "treatment"), 2
    count = len(spec.markers)
    nodes: dict[str, tuple[float, float, str, str]] = {
        "omega": ((count - 1) / 2, 4, "parameter", "Ω\ncovariance"),
        "u": ((count - 1) / 2, 3, "latent", "u\nrandom effects"),
    }
    edges = [("omega", "u")]
    for j, marker in enumerate(spec.markers):
        side, name = (j - 0.85 if j == 0 else j + 0.15), marker.title
        nodes[f"beta{j}"] = (side, 4, "parameter", f"β\nfixed effects,\n{name}")
        nodes[f"m{j}"] = (j, 2, "latent", f"m(t), level of {name}{_given(marker.covariates)}")
        family = FAMILY_NAMES.get(marker.family, marker.family.replace("_", " "))
        nodes[f"y{j}"] = (j, 0, "observed", f"{style.scale_label(marker)}\n{family}")
        edges += [(f"beta{j}", f"m{j}"), ("u", f"m{j}"), (f"m{j}", f"y{j}")]
        if marker.has_sigma:
            nodes[f"sigma{j}"] = (j - 0.5 if j else -0.85, 1 if j == 0 else -1, "parameter", "σ\nscatter")
            edges.append((f"sigma{j}", f"y{j}"))
    for k in range(causes):
        x, exact = count + 0.25 + 1.1 * k, k == 1
        nodes[f"theta{k}"] = (x, 4, "parameter", f"h₀(t), γ, α\nbaseline and hazard\nratios, {names[k]}")
        given = _given(spec.hazard_covariates_by_cause[k])
        nodes[f"h{k}"] = (x, 1.1 + 0.9 * k, "latent", f"h(t), hazard of\n{names[k]}{given}")
        results = f"test results\nfor {names[k]}" if spec.hides_onsets else f"interval of\n{names[k]}"
        nodes[f"t{k}"] = (x, 0, "observed", f"time of\n{names[k]}" if exact else results)
        edges += [(f"theta{k}", f"h{k}"), (f"h{k}", f"t{k}")]
        acting = [j for j, marker in enumerate(spec.markers) if marker.association_by_cause[k]]
        edges += [(f"m{j}", f"h{k}") for j in acting]

    right = count + 1.1 * causes - 0.3
    figure, [[axes]] = panels(1, 1, min(2 + 1.7 * right, 14), 5)
    outline = {"facecolor": "none", "edgecolor": GREY, "linestyle": ":"}
    axes.add_patch(FancyBboxPatch((-0.5, -0.4), right + 0.45, 3.75, "round,pad=0.05", **outline))  # type: ignore[arg-type]
    axes.text(right - 0.05, 3.15, "each patient", color=GREY, ha="right", fontsize=8)
    boxes = {}
    for name, (x, y, kind, text) in nodes.items():
        box = {"boxstyle": "round,pad=0.4", "facecolor": FILLS[kind], "edgecolor": GREY}
        boxes[name] = axes.text(x, y, text, ha="center", va="center", fontsize=8, zorder=3, bbox=box)
    for parent, child in edges:
        passes = parent[0] == "m" and child == "h1" and int(parent[1:]) < count - 1  # over other markers
        ends = {"patchA": boxes[parent].get_bbox_patch(), "patchB": boxes[child].get_bbox_patch()}
        arrow = {"arrowstyle": "->", "color": GREY, "linewidth": 0.9}
        arrow["connectionstyle"] = f"arc3,rad={-0.2 * passes}"
        axes.annotate("", nodes[child][:2], nodes[parent][:2], arrowprops=arrow | ends, zorder=2)
    axes.set(xlim=(-1.25, right + 0.1), ylim=(min(y for _, y, _, _ in nodes.values()) - 0.55, 4.5))
    axes.set_title("White: parameters. Grey: unseen. Blue: recorded.")
    axes.set_axis_off()
    return stamp(figure, "The model; no data")
