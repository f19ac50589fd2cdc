"""One patient: his markers, his risk and his plan."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from icjm_utils.cohort.times import checked_time
from icjm_utils.errors import InputError
from icjm_utils.plot import style
from icjm_utils.plot.style import GREEN, GREY, INK, RED, YEARS, Figure, panels, stamp, styled
from icjm_utils.prediction.forecast import Forecast
from icjm_utils.schedule.plan import Plan, restarted_risks

type OneOrTitled = Forecast | Mapping[str, Forecast]


def _named(forecasts: OneOrTitled) -> dict[str, Forecast]:
    named = dict(forecasts) if isinstance(forecasts, Mapping) else {"": forecasts}
    if not named or not all(isinstance(each, Forecast) for each in named.values()):
        raise InputError("Give a forecast from fit.predict, or a dict of them by title.")
    return named


def _origin(named: Mapping[str, Forecast]) -> str:
    return "; ".join(dict.fromkeys(each.label for each in named.values()))


def _times(forecast: Forecast, horizon: float | None) -> np.ndarray:
    end = checked_time("horizon", horizon or forecast._parameters.design.hazard_knots[-1])
    return np.linspace(forecast.last_negative, end, 61)


def _risk_label(forecast: Forecast) -> str:
    return f"Risk of {forecast._parameters.design.event_names[0]}"


def draw_markers(column: Sequence[Axes], forecast: Forecast) -> None:
    for axes, data in zip(column, forecast._history.markers, strict=False):
        so_far = np.linspace(0, max(forecast.now, 0.1), 30)
        style.draw_level(axes, data.marker, forecast.trajectory(data.marker.name, so_far))
        style.draw_measurements(axes, data, 0)
        axes.set_ylabel(style.marker_label(data.marker))
    for axes in column:
        axes.axvline(forecast.now, color=GREY, linestyle=":")


@styled
def forecast(forecasts: OneOrTitled, horizon: float | None = None) -> Figure:
    """Each marker so far, above the risk with its 95% band.

    Parameters
    ----------
    forecasts : Forecast or dict
        From `Fit.predict`. A dict by title gets a column for each.
    horizon : float, optional
        The last year drawn. By default, the end of the fitted follow-up.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If something else than forecasts is given.
    """
    named = _named(forecasts)
    rows = 1 + max(len(each._history.markers) for each in named.values())
    size = min(3.5 + 2 * len(named), 9), 0.7 + 1.8 * rows
    figure, grid = panels(rows, len(named), *size, sharex=True, sharey="row")
    for column, (title, each) in zip(grid.T, named.items(), strict=True):
        draw_markers(column, each)
        style.draw_band(column[-1], each.risk(_times(each, horizon)), RED)
        column[0].set_title(title)
        column[-1].set(xlabel=YEARS, ylabel=_risk_label(each), ylim=(0, 1))
        style.percent_axis(column[-1])
        for axes in column:
            axes.label_outer()
    return stamp(figure, _origin(named))


@styled
def risk(forecasts: OneOrTitled, horizon: float | None = None, *, competing: bool = False) -> Figure:
    """A panel for each forecast's risk and its 95% band, with the others' means in grey.

    Parameters
    ----------
    forecasts : Forecast or dict
        From `Fit.predict`, or several by title.
    horizon : float, optional
        The last year drawn. By default, the end of the fitted follow-up.
    competing : bool, default False
        Whether each forecast gets a second panel, with its cumulative incidence.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If something else than forecasts is given.
    """
    named, curves = _named(forecasts), {}
    for title, each in named.items():
        design, times = each._parameters.design, _times(each, horizon)
        if competing and design.n_causes == 2:
            curves[f"{title} With {design.event_names[1]} set aside".strip()] = each.risk(times)
            curves[f"{title} Before {design.event_names[1]}".strip()] = each.cumulative_incidence(times)
        else:
            curves[title] = each.risk(times)
    figure, grid = panels(1, len(curves), min(4.5 + 1.5 * len(curves), 9), 3.2, sharex=True, sharey=True)
    for axes, (title, curve) in zip(grid[0], curves.items(), strict=True):
        for other in curves.values():
            axes.plot(other.time, other["mean"], color=GREY, linewidth=0.7)
        style.draw_band(axes, curve, RED, linewidth=1.8)
        axes.set(title=title, xlabel=YEARS, ylim=(0, 1))
    grid[0, 0].set_ylabel(_risk_label(each))
    style.percent_axis(grid[0, 0])
    return stamp(figure, _origin(named))


@styled
def plan(forecast: Forecast, plan: Plan, test: str = "biopsy") -> Figure:
    """Every marker so far, above the risk of an event not yet found, which falls at each planned test.

    Parameters
    ----------
    forecast : Forecast
        From `Fit.predict`.
    plan : Plan
        That forecast's, from `plan_schedule` or `evaluate_schedule`.
    test : str, default "biopsy"
        The word for a test.

    Returns
    -------
    Figure

    Raises
    ------
    InputError
        If either is of another type.

    Examples
    --------
    >>> figure = icjm.plot.plan(forecast, icjm.evaluate_schedule(forecast, [3, 6]))
    >>> figure.axes[0].get_title("left")
    'At year 2, the plan is years 3, 6'
    """
    if not isinstance(forecast, Forecast) or not isinstance(plan, Plan):
        raise InputError("Give a forecast from fit.predict, and then its plan from plan_schedule.")
    count = len(forecast._history.markers)
    figure, grid = panels(count + 1, 1, 7.5, 3.3 + 1.4 * count, sharex=True, height_ratios=(*[2] * count, 3))
    draw_markers(column := grid[:, 0], forecast)
    bottom = column[-1]
    for number, curve in enumerate(restarted_risks(forecast, plan)):
        label = None if number else "Risk if none found so far"
        bottom.plot(curve.time, curve["mean"], color=RED, label=label)
    if plan.threshold is not None and plan.threshold < 1:
        bottom.axhline(plan.threshold, color=INK, ls="--", lw=0.8, label=f"Threshold {plan.threshold:.1%}")
    past = [forecast.last_negative] if forecast._tests is None else forecast._tests.test_times[0]
    past = [time for time in past if time < np.inf]
    for times, colour, label in ((past, INK, f"Negative {test}"), (plan.times, GREEN, f"Planned {test}")):
        if len(times):
            bottom.plot(times, np.zeros(len(times)), "^", color=colour, ms=8, clip_on=False, label=label)
    years = ", ".join(f"{time:.3g}" for time in plan.times)
    title = f"At year {forecast.now:.3g}, the plan is years {years}"
    column[0].set_title(textwrap.shorten(title, 95, placeholder=" ..."))
    bottom.set(xlabel=YEARS, ylabel=_risk_label(forecast), ylim=(0, 1.05 * bottom.get_ylim()[1]))
    style.percent_axis(bottom)
    above = {"loc": "lower left", "bbox_to_anchor": (0, 1)}
    bottom.legend(**above, ncols=4, columnspacing=1, handlelength=1.5, fontsize=8)
    return stamp(figure, forecast.label)
