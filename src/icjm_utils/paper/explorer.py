"""A patient's plan as a picture, and the widgets that redraw it as his history is edited."""

import html
import warnings
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from icjm_utils.errors import InputError, quoted
from icjm_utils.fit.curves import observed_values
from icjm_utils.fit.fit import Fit
from icjm_utils.plot.patient import schedule
from icjm_utils.plot.style import marker_label, stamp
from icjm_utils.prediction.forecast import Forecast
from icjm_utils.report.display import png
from icjm_utils.schedule.plan import Plan, plan_schedule, restarted_risks
from icjm_utils.validation.follow import CLINIC_VISITS


def plan_figure(
    fit: Fit, measurements: pd.DataFrame, forecast: Forecast, plan: Plan, test: str = "biopsy"
) -> Figure:
    """The first marker so far, above the risk that restarts at each planned test."""
    marker = fit.spec.markers[0]
    trajectory = forecast.trajectory(marker.name, np.linspace(0, forecast.now, 30))
    trajectory[["mean", "lower", "upper"]] *= 100 if marker.trials else 1
    label, observed = marker_label(marker.name, bool(marker.trials)), observed_values(measurements, marker)
    return schedule(observed, trajectory, restarted_risks(forecast, plan), plan, forecast.now, label, test)


def _history(text: str) -> pd.DataFrame:
    rows = [line.replace(":", " ").split() for line in text.splitlines()]
    for number, row in enumerate(rows, start=1):
        if len(row) not in (0, 2):
            raise InputError(
                f"PSA history, row {number}: {quoted(' '.join(row))} is not a pair. Write it as 1.5: 6.2"
            )
    return pd.DataFrame([row or ["", ""] for row in rows], columns=["time", "psa"])


class Explorer:
    """For a fit of ICJM 1. Display `widget` in JupyterLab; `figure` is what it shows at present."""

    def __init__(
        self, fit: Fit, history: pd.DataFrame, age: float, density: float, last_biopsy: float, now: float
    ) -> None:
        import ipywidgets as widgets

        self._fit = fit
        look: dict[str, Any] = {"style": {"description_width": "11em"}, "layout": {"width": "27em"}}
        text = "\n".join(f"{row.time:g}: {row.psa:g}" for row in history.itertuples())
        self.controls = {
            "history": widgets.Textarea(
                text, description="PSA (year: ng/ml)", rows=8, continuous_update=False, **look
            ),
            "age": widgets.FloatText(age, description="Age at entry", **look),
            "density": widgets.FloatText(density, description="PSA density", step=0.01, **look),
            "last_biopsy": widgets.FloatText(last_biopsy, description="Last biopsy (year)", step=0.5, **look),
            "now": widgets.FloatText(now, description="Now (year)", step=0.5, **look),
            "max_delay": widgets.FloatSlider(
                1.5,
                min=0.3,
                max=3,
                step=0.05,
                description="Delay limit (years)",
                continuous_update=False,
                **look,
            ),
        }
        self.message, self._picture = (
            widgets.HTML(),
            widgets.Image(format="png", layout={"max_width": "50em"}),
        )
        history_box, *others = self.controls.values()
        inputs = widgets.HBox([history_box, widgets.VBox(others)], layout={"flex_flow": "row wrap"})
        self.widget = widgets.VBox([inputs, self.message, self._picture])
        for control in self.controls.values():
            control.observe(self._update, "value")
        self._update()

    def figure(self) -> Figure:
        given = {name: control.value for name, control in self.controls.items()}
        rows, covariates = _history(given["history"]), {"age": given["age"], "psa_density": given["density"]}
        forecast = self._fit.predict(
            rows, covariates, last_negative=given["last_biopsy"], now=given["now"], seed=1
        )
        self.plan = plan_schedule(forecast, CLINIC_VISITS, given["max_delay"])
        rows = rows.map(lambda cell: str(cell).replace(",", ".")).apply(pd.to_numeric, errors="coerce")
        return plan_figure(self._fit, rows[rows.time.between(0, given["now"])], forecast, self.plan)

    def _update(self, _change: object = None) -> None:
        try:
            with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
                figure = self.figure()
        except InputError as error:
            lines, self._picture.layout.display = error.problems, "none"  # never an old plan under new inputs
        else:
            stamp(figure, self._fit.label)
            self._picture.value, self._picture.layout.display = png(figure), "block"
            biopsies, delay = self.plan.expected_biopsies, self.plan.expected_delay
            lines = [f"If he progresses: {biopsies:.2f} biopsies and {delay:.2f} years of delay expected."]
            lines += dict.fromkeys(str(warning.message) for warning in caught or [])
        self.message.value = "<br>".join(map(html.escape, lines))
