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
# # 03. What the markers say about risk
#
# Section 5 and Web Appendix 4.3 of the paper. The authors released their posterior draws, so the
# **published** side of each table and figure is the paper's own result on PASS. Beside it stands the fit
# from notebook 02, which is to simulated patients unless you gave your own.
#
# Reads both fits (`make fits`). Writes Tables 1 and S3, and Figures 3a, 3b, 4, S6 and S7.

# %% tags=["parameters"]
profile = "standard"
seed = 1  # nothing here is random
cohort = ""

# %%
import numpy as np

import icjm_utils as icjm
from icjm_utils import figures
from icjm_utils.fit.curves import typical_trajectories
from icjm_utils.fit.published import published_estimates
from icjm_utils.report.display import say, show_versions
from icjm_utils.report.pass_tables import estimates_table
from icjm_utils.report.workspace import Workspace
from icjm_utils.study.contrasts import CONTRASTS

work = Workspace(profile, cohort)
fits = {name: work.load_fit(name) for name in ("icjm1", "icjm2")}
labels = " and ".join(dict.fromkeys(fit.label for fit in fits.values()))
origin = f"Published estimates: Yang et al., Canary PASS. This fit: {labels}"

# %% [markdown]
# ## Tables 1 and S3
#
# `primary` is progression and `competing` is early treatment. A hazard ratio is the exponential of the
# posterior mean, for one unit of: log PSA density, $\log_2(\mathrm{PSA}+1)$, its change over the past year,
# or the logit of the core ratio.

# %%
caption = "Table 1. Hazard ratios with 95% credible intervals."
work.table(estimates_table(fits, hazard_ratios=True), "table_1", caption, origin)

# %%
caption = "Table S3. Coefficients with 95% credible intervals. PSA's time terms depend on each fit's knots."
work.table(estimates_table(fits, hazard_ratios=False), "table_s3", caption, origin)

# %% [markdown]
# ## In clinical units
#
# One unit of yearly change is roughly a doubling of PSA within a year, which is why its hazard ratio looks
# so large. The effect plots compare values that men really have. With $\alpha$ the ICJM 2 coefficient and $g$
# the marker's scale, the hazard ratio of $x$ against a reference $x_0$ is $\exp[\alpha\{g(x) - g(x_0)\}]$.
# That is monotone in $\alpha$, so the published interval for $\alpha$ gives the paper's band exactly.

# %%
sources = {
    "Published estimates (PASS)": published_estimates("icjm2"),
    f"This fit ({'your cohort' if cohort else 'simulated data'})": fits["icjm2"].summary(),
}


def effect_plot(contrast, name, caption):
    curves = {title: contrast.hazard_ratio(summary) for title, summary in sources.items()}
    work.figure(figures.model.effect(curves, contrast.label, contrast.reference), name, caption, origin)
    doubled = curves["Published estimates (PASS)"].iloc[-1]
    say(f"""In PASS, doubling {contrast.label} from {contrast.reference:g} to {doubled.value:g} multiplies the hazard of progression by
    **{doubled["mean"]:.2f} ({doubled.lower:.2f} to {doubled.upper:.2f})**.""")


# %% [markdown]
# ### Figure 3a: PSA
#
# Here $g(x) = \log_2(x + 1)$.

# %%
effect_plot(CONTRASTS["psa"], "figure_3a", "Figure 3a. The effect of the PSA level, with 95% bands.")

# %% [markdown]
# ### Figure 3b: the rise in PSA
#
# For a man whose PSA rose by $x$ in the past year and is now 5, $g(x) = \log_2 6 - \log_2(6 - x)$.

# %%
effect_plot(
    CONTRASTS["change"], "figure_3b", "Figure 3b. The effect of the past year's rise, with 95% bands."
)

# %% [markdown]
# ### Figures 4 and S7: the core ratio
#
# Here $g$ is the logit. The appendix shows the same contrast again as Figure S7.

# %%
effect_plot(CONTRASTS["cores"], "figure_4", "Figure 4. The effect of the core ratio, with 95% bands.")

# %%
effect_plot(CONTRASTS["cores"], "figure_s7", "Figure S7. The effect of the core ratio, as in Figure 4.")

# %% [markdown]
# ## Figure S6: the markers through time
#
# The published means give the paper's curves. Its bands put each coefficient's own quantile into the curve,
# which does not give a credible band, so they are not redrawn. Ours are quantiles of the curve over draws.

# %%
times, man = np.linspace(0, 10, 101), {"age": 62, "psa_density": 0.1}
both = zip(sources, (icjm.published("icjm2"), fits["icjm2"]), strict=True)
figure = figures.model.typical_markers({title: typical_trajectories(fit, man, times) for title, fit in both})
work.figure(figure, "figure_s6", "Figure S6. Markers of a man of 62 with random effects of zero.", origin)

# %%
show_versions()
