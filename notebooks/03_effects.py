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
# from notebook 02, which is to simulated patients unless you gave your own. It needs `make fits` first.

# %% tags=["parameters"]
profile = "standard"
seed = 1  # nothing here is random
cohort = ""

# %% tags=["set-up"]
import icjm_utils as icjm
from icjm_utils import paper
from icjm_utils.report import Workspace, say, show_versions

work = Workspace(profile, cohort)
fits = {name: work.load_fit(name) for name in ("icjm1", "icjm2")}  # as icjm.load_fit(path) does
labels = " and ".join(dict.fromkeys(fit.label for fit in fits.values()))
origin = f"Published estimates: Yang et al., Canary PASS. This fit: {labels}"
titles = ["Published estimates (PASS)", f"This fit ({'your cohort' if cohort else 'simulated data'})"]

# %% [markdown]
# ## Table 1: the hazard ratios
#
# `primary` is progression and `competing` is early treatment. A hazard ratio is the exponential of the
# posterior mean, for one unit of: log PSA density, $\log_2(\mathrm{PSA}+1)$, its change over the past year,
# or the logit of the core ratio.

# %%
table = paper.estimates_table(fits, hazard_ratios=True)
change = table.set_index(["submodel", "term"]).loc["primary", "psa:yearly_change"]
work.keep(table, "table_1", "Table 1. Hazard ratios with 95% credible intervals.", origin)
say(f"""In PASS it is the *change* in PSA that stands out, more than its level. Its hazard ratio for progression is
{change["ICJM 1, published"]} in ICJM 1. It falls to {change["ICJM 2, published"]} once the core ratio is in the
model, as happens when two markers carry some of the same news. These are cause-specific hazard ratios: each is
about the rate among men who are still in surveillance, and none is by itself a statement about risk.""")

# %% [markdown]
# ## Table S3: all the coefficients

# %%
table = paper.estimates_table(fits, hazard_ratios=False)
work.keep(table, "table_s3", "Table S3. Coefficients with 95% credible intervals.", origin)

# %% [markdown]
# The hazard rows are the logarithms of Table 1. PSA's intercept is the level of a man of 62 at entry, and `age`
# moves it a little each year. Do not compare PSA's `time` rows across columns: each fit has its own knots, and so
# its own basis. Figure S6, below, compares them as curves.
#
# ## In clinical units
#
# One unit of yearly change is roughly a doubling of PSA within a year, which is why its hazard ratio looks
# so large. The effect plots compare values that men really have. With $\alpha$ the ICJM 2 coefficient and $g$
# the marker's scale, the hazard ratio of $x$ against a reference $x_0$ is $\exp[\alpha\{g(x) - g(x_0)\}]$.
# That is monotone in $\alpha$, so the published interval for $\alpha$ gives the paper's band exactly.

# %%
summaries = dict(zip(titles, (paper.published_estimates("icjm2"), fits["icjm2"].summary()), strict=True))


def effect(name):
    """The figure, and in words what doubling the reference value does in PASS."""
    contrast = paper.CONTRASTS[name]
    curves = {title: contrast.hazard_ratio(summary) for title, summary in summaries.items()}
    doubled = curves[titles[0]].iloc[-1]
    words = f"**{doubled['mean']:.2f} ({doubled.lower:.2f} to {doubled.upper:.2f})**"
    return paper.figures.effect(curves, contrast.label, contrast.reference), words


# %% [markdown]
# ### Figure 3a: PSA
#
# Here $g(x) = \log_2(x + 1)$. The dot is the reference, where the ratio is one by definition.

# %%
figure, ratio = effect("psa")
work.keep(figure, "figure_3a", "Figure 3a. The effect of the PSA level, with 95% bands.", origin)
say(f"""In PASS, a PSA of 10 ng/ml against 5 multiplies the hazard of progression by {ratio}. That is a modest effect
for so large a difference, with the man's density, trend and cores held fixed.""")

# %% [markdown]
# ### Figure 3b: the rise in PSA
#
# For a man whose PSA rose by $x$ in the past year and is now 5, $g(x) = \log_2 6 - \log_2(6 - x)$.

# %%
figure, ratio = effect("change")
work.keep(figure, "figure_3b", "Figure 3b. The effect of the past year's rise, with 95% bands.", origin)
say(f"""A rise of 0.6 ng/ml against 0.3 multiplies it by {ratio}. So the largest hazard ratio of Table 1 is a small
effect over the rises that are usual. It is the rare fast rise that it picks out.""")

# %% [markdown]
# ### Figures 4 and S7: the core ratio
#
# Here $g$ is the logit. The appendix shows the same contrast again as Figure S7.

# %%
figure, ratio = effect("cores")
work.keep(figure, "figure_4", "Figure 4. The effect of the core ratio, with 95% bands.", origin)
say(f"""A core ratio of 30% against 15% multiplies it by {ratio}, much the strongest of the three. But it can be
measured only by a biopsy, the very thing that we want fewer of.""")

# %%
figure, _ = effect("cores")
work.keep(figure, "figure_s7", "Figure S7. The effect of the core ratio, as in Figure 4.", origin)

# %% [markdown]
# It is the same picture, and is here so that each of the paper's figures has its file.
#
# ## Figure S6: the markers through time

# %%
both = dict(zip(titles, (icjm.published("icjm2"), fits["icjm2"]), strict=True))
figure = paper.figures.typical_markers(both, {"age": 62, "psa_density": 0.1})
work.keep(figure, "figure_s6", "Figure S6. Markers of a man of 62 with random effects of zero.", origin)

# %% [markdown]
# In PASS the typical man's PSA drifts up slowly, and his core ratio dips before it rises. The late rise is a
# quadratic's, fitted where few men remain, so take it lightly. The published side has no band: the paper's puts
# each coefficient's own quantile into the curve, which is not a credible band. Ours are quantiles of the curve
# over the draws.

# %% tags=["set-up"]
show_versions()
