"""The statistical model as a directed graph."""

import textwrap

from matplotlib.patches import FancyBboxPatch

from icjm_utils.fit.fit import Fit, draws_of
from icjm_utils.model.spec import Covariate
from icjm_utils.model.spec_file import SpecLike, load_spec
from icjm_utils.plot.style import GREY, Figure, panels, scale_label, stamp, styled

FILLS = {"parameter": "white", "latent": "#eeeeee", "observed": "#cfe4f2"}
FAMILY_NAMES = {
    "gaussian": "normal",
    "student_t": "Student t",
    "poisson": "Poisson",
    "negative_binomial": "negative binomial",
}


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
        family = FAMILY_NAMES.get(marker.family, marker.family)
        nodes[f"y{j}"] = (j, 0, "observed", f"{scale_label(marker)}\n{family}")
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
        edges += [
            (f"m{j}", f"h{k}") for j, marker in enumerate(spec.markers) if marker.association_by_cause[k]
        ]

    right = count + 1.1 * causes - 0.3
    figure, axes = panels(size=(min(2 + 1.7 * right, 14), 5))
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
