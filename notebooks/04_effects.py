# ---
# jupyter:
#   jupytext:
#     formats: ipynb,py:percent
#   kernelspec:
#     display_name: Python 3 (ipykernel)
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 04. What the markers say about risk
#
# **The paper, 10 minutes.** How large are the markers' effects, in clinical units?
#
# **Answer.** In the published fit, a doubling of the core ratio more than doubles the
# hazard of progression. A doubling of PSA's level, or of its yearly change, raises it
# much less.
#
# Section 5 and Web Appendix 4.3 of the paper. The authors released their posterior
# draws, so the **published** side of each table and figure is the paper's own result on
# PASS. Beside it stands the fit from notebook 03, which is to simulated patients unless
# you gave your own. If the fits are missing, the set-up cell makes them.

# %% tags=["parameters"]
profile = "standard"
seed = 1  # nothing here is random
cohort = ""

# %% jupyter={"source_hidden": true} tags=["set-up"]
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit

import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.report import Workspace, say, show_versions

work = Workspace(profile, cohort)
# In your own code, this is icjm.load_fit(path).
fits = {name: work.load_fit(name) for name in ("icjm1", "icjm2")}
labels = " and ".join(dict.fromkeys(fit.label for fit in fits.values()))
origin = f"Published estimates: Yang et al., Canary PASS. This fit: {labels}"
titles = [
    "Published estimates (PASS)",
    f"This fit ({'your cohort' if cohort else 'simulated data'})",
]

# %% [markdown]
# ## Table 1: the hazard ratios
#
# `primary` is progression and `competing` is early treatment. A hazard ratio is the
# exponential of the posterior mean, for one unit of: log PSA density,
# $\log_2(\mathrm{PSA}+1)$, its change over the past year, or the logit of the core
# ratio.


# %%
def estimates_table(scale):
    """Each term's estimate and 95% interval, under each model and from each source."""
    columns = {}
    for name, fit in fits.items():
        for source, summary in (
            ("published", paper.published_estimates(name)),
            ("this fit", fit.summary()),
        ):
            values = scale(
                summary.set_index(["submodel", "term"])[["mean", "lower", "upper"]]
            )
            text = values.apply(
                lambda row: "{:.2f} ({:.2f} to {:.2f})".format(*row), axis=1
            )
            columns[f"ICJM {name[-1]}, {source}"] = text
    terms = columns["ICJM 2, published"].index
    return pd.DataFrame(columns).reindex(terms).reset_index()


table = estimates_table(np.exp).query("submodel in ['primary', 'competing']")
change = table.set_index(["submodel", "term"]).loc["primary", "psa:yearly_change"]

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(
    table, "table_1", "Table 1. Hazard ratios with 95% credible intervals.", origin
)
say(f"""In PASS the *change* in PSA has a larger hazard ratio than its level. Its hazard
ratio for progression is {change["ICJM 1, published"]} in ICJM 1. It falls to
{change["ICJM 2, published"]} once the core ratio is in the model, as happens when two
markers carry some of the same information. These are cause-specific hazard ratios: each
is about the rate among men who are still in surveillance, and none is by itself a
statement about risk.""")

# %% [markdown]
# ## Table S3: all the coefficients

# %%
table = estimates_table(lambda values: values)

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(
    table, "table_s3", "Table S3. Coefficients with 95% credible intervals.", origin
)

# %% [markdown]
# The hazard rows are the logarithms of Table 1. PSA's intercept is the level of a man
# of 62 at entry, and `age` moves it a little each year. Do not compare PSA's `time`
# rows across columns: each fit has its own knots, and so its own basis. Figure S6,
# below, compares them as curves.
#
# ## In clinical units
#
# One unit of yearly change is roughly a doubling of PSA within a year, which is why its
# hazard ratio looks so large. The effect plots compare values that men really have.
# With $\alpha$ the ICJM 2 coefficient and $g$ the marker's scale, the hazard ratio of
# $x$ against a reference $x_0$ is $\exp[\alpha\{g(x) - g(x_0)\}]$. That is monotone in
# $\alpha$, so the published interval for $\alpha$ gives the paper's band exactly.

# %%
summaries = dict(
    zip(
        titles,
        (paper.published_estimates("icjm2"), fits["icjm2"].summary()),
        strict=True,
    )
)


def effect(name):
    """The figure, and in words what doubling the reference value does in PASS."""
    contrast = paper.CONTRASTS[name]
    curves = {
        title: contrast.hazard_ratio(summary) for title, summary in summaries.items()
    }
    doubled = curves[titles[0]].iloc[-1]
    words = f"**{doubled['mean']:.2f} ({doubled.lower:.2f} to {doubled.upper:.2f})**"

    figure, row = plt.subplots(1, 2, sharey=True, layout="constrained")
    for axes, (title, curve) in zip(row, curves.items(), strict=True):
        axes.axhline(1, color="grey", linewidth=0.7)
        paper.draw_band(axes, curve, "C3", x="value")
        axes.plot(contrast.reference, 1, "ko")
        axes.set(xlabel=contrast.label, title=title)
    row[0].set_ylabel("Hazard ratio of progression")
    plt.close(figure)  # a later cell saves and shows it
    return figure, words


# %% [markdown]
# ### Figure 3a: PSA
#
# Here $g(x) = \log_2(x + 1)$. The dot is the reference, where the ratio is one by
# definition.

# %%
figure, ratio = effect("psa")

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Figure 3a. The effect of the PSA level, with 95% bands."
work.keep(figure, "figure_3a", caption, origin)
say(f"""In PASS, a PSA of 10 ng/ml against 5 multiplies the hazard of progression by
{ratio}. That is a modest effect for so large a difference, with the man's density,
trend and cores held fixed.""")

# %% [markdown]
# ### Figure 3b: the rise in PSA
#
# For a man whose PSA rose by $x$ in the past year and is now 5,
# $g(x) = \log_2 6 - \log_2(6 - x)$.

# %%
figure, ratio = effect("change")

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Figure 3b. The effect of the past year's rise, with 95% bands."
work.keep(figure, "figure_3b", caption, origin)
say(f"""A rise of 0.6 ng/ml against 0.3 multiplies it by {ratio}. So the largest hazard
ratio of Table 1 is a small effect over the rises that are usual. It matters for the few
men whose PSA rises fast.""")

# %% [markdown]
# ### Figures 4 and S7: the core ratio
#
# Here $g$ is the logit. The appendix shows the same contrast again as Figure S7.

# %%
figure, ratio = effect("cores")

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Figure 4. The effect of the core ratio, with 95% bands."
work.keep(figure, "figure_4", caption, origin)
say(
    f"""A core ratio of 30% against 15% multiplies it by {ratio}, much the strongest of
    the three. But only a biopsy can measure it, and the aim is to do fewer
    biopsies."""
)

# %%
figure, _ = effect("cores")

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Figure S7. The effect of the core ratio, as in Figure 4."
work.keep(figure, "figure_s7", caption, origin)

# %% [markdown]
# It is the same picture, and is here so that each of the paper's figures has its file.
#
# ## Figure S6: the markers through time

# %%
both = dict(zip(titles, (icjm.published("icjm2"), fits["icjm2"]), strict=True))
years = np.linspace(0, 10, 101)
markers = {
    "psa": ("PSA (ng/ml)", lambda level: 2**level - 1),
    "positive_cores": ("Core ratio (%)", lambda level: 100 * expit(level)),
}

# %% jupyter={"source_hidden": true} tags=["prose"]
figure, grid = plt.subplots(
    2, 2, figsize=(7.5, 5), sharex=True, sharey="row", layout="constrained"
)
for column, (title, fit) in zip(grid.T, both.items(), strict=True):
    beta = fit.idata["posterior"]["beta"].stack(sample=("chain", "draw")).to_pandas()
    for axes, (marker, (label, natural)) in zip(column, markers.items(), strict=True):
        # Age is centred at 62, so this man has only the intercept and the time terms.
        own = beta.filter(regex=f"^{marker}:(intercept|time)", axis=0)
        draws = natural(fit.basis(years, marker) @ own.to_numpy())
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=1)
        axes.fill_between(years, lower, upper, alpha=0.18, linewidth=0)
        axes.plot(years, draws.mean(axis=1))
        axes.set(ylabel=label, xlabel="Years since entry")
        axes.label_outer()
    column[0].set_title(title)
for axes in grid[:, 0]:
    axes.set_ylim(0)

caption = "Figure S6. Markers of a man of 62 with random effects of zero."
work.keep(figure, "figure_s6", caption, origin)

# %% [markdown]
# In PASS the typical man's PSA drifts up slowly, and his core ratio dips before it
# rises. The late rise comes from a quadratic, fitted where few men remain, so it is
# uncertain. The published side has no band: the paper's puts each coefficient's own
# quantile into the curve, which is not a credible band. Ours are quantiles of the curve
# over the draws.

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
