"""The model's graph, its chains, its estimates and its predictive checks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from icjm_utils.plot.style import (
    BLUE,
    GREY,
    INK,
    RED,
    STATUS_COLOURS,
    YEARS,
    draw_band,
    log_axis,
    marker_label,
    panels,
    percent_axis,
)


def graph(model: Any) -> Figure:
    """A PyMC model's variables, each below those it depends on. It needs no Graphviz binary."""
    import networkx as nx
    from pymc.model_graph import ModelGraph

    children = nx.DiGraph(dict(ModelGraph(model).make_compute_graph())).reverse()
    children.remove_nodes_from([name for name in list(children) if name.endswith("_prior")])
    layers = [sorted(layer) for layer in nx.topological_generations(children.reverse())][::-1]
    data = {variable.name for variable in (*model.observed_RVs, *model.potentials)}
    figure, axes = panels(size=(9.5, 4.6))
    places: dict[str, tuple[float, float]] = {}
    for depth in [
        *range(len(layers)),
        *range(len(layers))[::-1],
    ] * 2:  # each variable moves near its neighbours
        near = {
            name: [places[other][0] for other in nx.all_neighbors(children, name) if other in places]
            for name in layers[depth]
        }
        order = sorted(near, key=lambda name: sum(near[name]) / max(len(near[name]), 1))
        places |= {name: ((i + 0.5) / len(order), -depth) for i, name in enumerate(order)}
    boxes = {}
    for name, place in places.items():
        fill = "#cfe4f2" if name in data else "white" if model[name] in model.free_RVs else "#eeeeee"
        box = {"boxstyle": "round,pad=0.4", "facecolor": fill, "edgecolor": GREY}
        boxes[name] = axes.text(
            *place, name.replace("_", "\n"), ha="center", va="center", fontsize=8, bbox=box, zorder=3
        )
    for parent, child in children.edges:
        arrow = {"arrowstyle": "->", "color": GREY, "linewidth": 0.7, "patchB": boxes[child].get_bbox_patch()}
        axes.annotate(
            "",
            places[child],
            places[parent],
            arrowprops=arrow | {"patchA": boxes[parent].get_bbox_patch()},
            zorder=2,
        )
    axes.set(
        xlim=(0, 1),
        ylim=(0.6 - len(layers), 0.35),
        title="White: sampled. Grey: derived. Blue: likelihood. Prior terms are left out.",
    )
    axes.set_axis_off()
    return figure


def chains(draws: Mapping[str, np.ndarray]) -> Figure:
    """`draws` has shape (chains, draws) for each name."""
    figure, grid = panels(1, len(draws), size=(9, 2.6), squeeze=False)
    for axes, (name, values) in zip(grid[0], draws.items(), strict=True):
        axes.plot(values.T, linewidth=0.35, alpha=0.7, rasterized=True)
        axes.set_xlabel("Draw")
        axes.set_title(name, fontsize=8)
    return figure


def recovery(curves: Mapping[str, tuple[pd.DataFrame, pd.DataFrame | None]]) -> Figure:
    """For each axis label, a fitted band and any generating curve: first a marker, then hazards."""
    figure, grid = panels(1, len(curves), size=(9.5, 2.9))
    for axes, (label, (fitted, true)) in zip(grid, curves.items(), strict=True):
        draw_band(axes, fitted, BLUE, "Fitted")
        if true is not None:
            axes.plot(true.time, true["mean"], "--", color=INK, label="Generating")
        axes.set(xlabel=YEARS, ylabel=label)
    for axes in grid[1:]:
        log_axis(axes, (1, 3))
    grid[0].legend(loc="lower right")
    return figure


def effect(curves: Mapping[str, pd.DataFrame], label: str, reference: float) -> Figure:
    """A panel for each source of estimates."""
    figure, grid = panels(1, len(curves), sharey=True)
    for axes, (title, curve) in zip(grid, curves.items(), strict=True):
        axes.axhline(1, color=GREY, linewidth=0.7)
        draw_band(axes, curve, RED, x="value")
        axes.plot(reference, 1, "o", color=INK)
        axes.set(xlabel=label, title=title)
    grid[0].set_ylabel("Hazard ratio of progression")
    return figure


def typical_markers(curves: Mapping[str, pd.DataFrame]) -> Figure:
    """A column for each source of estimates, and a row for each marker."""
    markers = next(iter(curves.values())).marker.unique()
    figure, grid = panels(len(markers), len(curves), size=(7.5, 5), sharex=True, sharey="row")
    for column, (title, table) in zip(grid.T, curves.items(), strict=True):
        for axes, marker in zip(column, markers, strict=True):
            draw_band(axes, table[table.marker == marker], BLUE)
        column[0].set_title(title)
        column[-1].set_xlabel(YEARS)
    for axes, marker in zip(grid[:, 0], markers, strict=True):
        axes.set(ylabel=marker_label(marker), ylim=(0, None))
    return figure


def hazard_ratios(table: pd.DataFrame, names: Sequence[str]) -> Figure:
    """`table` is a fit's summary on the scale of hazard ratios."""
    terms = table.term.unique()
    figure, axes = panels(size=(7.5, 3))
    for offset, cause, colour, name in zip(
        (-0.08, 0.08), ("primary", "competing"), (RED, BLUE), names, strict=True
    ):
        rows, places = table[table.submodel == cause], np.arange(len(terms)) + offset
        axes.vlines(places, rows.lower, rows.upper, color=colour)
        axes.plot(places, rows.hazard_ratio, "o", color=colour, label=f"Hazard of {name}")
    axes.axhline(1, color=GREY, linewidth=0.7)
    log_axis(axes, (1, 2, 5))
    axes.set_xticks(range(len(terms)), terms)
    axes.set(ylabel="Hazard ratio per unit", xlim=(-0.5, len(terms) - 0.5))
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return figure


def marker_check(quantiles: pd.DataFrame, residuals: pd.DataFrame, label: str) -> Figure:
    figure, (left, right) = panels(1, 2)
    for _, rows in quantiles.groupby("quantile"):
        draw_band(left, rows, BLUE)
        left.plot(rows.time, rows.observed, "o", color=INK)
    left.set(xlabel=YEARS, ylabel=label, title="10th, 50th and 90th percentiles")
    draw_band(right, residuals.assign(replicated=residuals["mean"]), BLUE, "Replicated", x="replicated")
    right.plot(residuals["mean"], residuals.observed, "o", color=INK, label="Observed")
    right.set(xlabel="Replicated quantile", ylabel="Residual", title="Residuals about each patient's curve")
    right.legend()
    return figure


def event_check(curves: pd.DataFrame, names: Sequence[str]) -> Figure:
    figure, grid = panels(1, 2, sharey=True)
    for axes, (cause, rows), name in zip(grid, curves.groupby("cause"), names, strict=True):
        draw_band(axes, rows, STATUS_COLOURS[cause], "Replicated")
        axes.step(rows.time, rows.observed, where="post", color=INK, label="Observed")
        axes.set(xlabel=YEARS, title=f"Recorded {name}")
        axes.legend(loc="upper left")
    grid[0].set_ylabel("Cumulative incidence")
    percent_axis(grid[0])
    return figure
