"""Widgets that redraw a man's plan as his history is edited."""

import html
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from icjm_utils import plot
from icjm_utils.errors import InputError, quoted
from icjm_utils.fit.fit import Fit
from icjm_utils.paper.protocol import CLINIC_VISITS
from icjm_utils.plot.style import Figure, png
from icjm_utils.schedule.plan import plan_schedule


def _years(text: str) -> list[float]:
    try:
        return [float(word) for word in text.replace(";", " ").replace(",", " ").split()]
    except ValueError:
        raise InputError(
            f"Negative biopsies: {quoted(text)} is not a list of years. Write it as 1, 2, 4.5"
        ) from None


def _history(text: str) -> pd.DataFrame:
    rows = [line.replace(":", " ").split() for line in text.splitlines()]
    for number, row in enumerate(rows, start=1):
        if len(row) not in (0, 2):
            raise InputError(
                f"PSA history, row {number}: {quoted(' '.join(row))} is not a pair. Write it as 1.5: 6.2"
            )
    return pd.DataFrame([row or ["", ""] for row in rows], columns=["time", "psa"])


class Explorer:
    """For fits of PSA, by name. Display `widget` in JupyterLab; `figure` is what it shows at present."""

    def __init__(
        self,
        fits: Mapping[str, Fit],
        history: pd.DataFrame,
        age: float,
        density: float,
        biopsies: Sequence[float],
        now: float,
    ) -> None:
        import ipywidgets as widgets

        self._fits = fits
        look: dict[str, Any] = {"style": {"description_width": "11em"}, "layout": {"width": "27em"}}
        text = "\n".join(f"{row.time:g}: {row.psa:g}" for row in history.itertuples())
        self.controls = {
            "history": widgets.Textarea(
                text, description="PSA (year: ng/ml)", rows=8, continuous_update=False, **look
            ),
            "fit": widgets.Dropdown(options=list(fits), description="Model", **look),
            "age": widgets.FloatText(age, description="Age at entry", **look),
            "density": widgets.FloatText(density, description="PSA density", step=0.01, **look),
            "biopsies": widgets.Text(
                ", ".join(f"{time:g}" for time in biopsies),
                description="Negative biopsies",
                continuous_update=False,
                **look,
            ),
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
        fit, biopsies = self._fits[given["fit"]], _years(given["biopsies"])
        forecast = fit.predict(rows, covariates, negative_tests=biopsies, now=given["now"], seed=1)
        self.plan = plan_schedule(forecast, CLINIC_VISITS, given["max_delay"])
        return plot.plan(forecast, self.plan)

    def _update(self, _change: object = None) -> None:
        try:
            with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
                figure = self.figure()
        except InputError as error:
            lines, self._picture.layout.display = error.problems, "none"  # never an old plan under new inputs
        else:
            self._picture.value, self._picture.layout.display = png(figure), "block"
            biopsies, delay = self.plan.expected_biopsies, self.plan.expected_delay
            lines = [f"If he progresses: {biopsies:.2f} biopsies and {delay:.2f} years of delay expected."]
            lines += [f"In {self.plan.missed:.0%} of such men, no planned biopsy finds it."] * (
                self.plan.missed > 0
            )
            lines += dict.fromkeys(str(warning.message) for warning in caught or [])
        self.message.value = "<br>".join(map(html.escape, lines))
