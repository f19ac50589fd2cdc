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
# # 02. The model and its fit
#
# Section 3 and Web Appendices 2 and 4 of the paper. `make` runs this notebook twice: for ICJM 1, which has
# PSA alone, and for ICJM 2, which adds the core ratio. The code shown is the package's own.
#
# Reads `data/pass_synthetic/`. Writes the fit to `results/<profile>/<model>.nc`, and `figure_s5`.

# %% tags=["parameters"]
profile = "standard"
seed = 1
cohort = ""
model = "icjm1"  # or "icjm2"
engine = "kernel"  # or "pymc", to sample the PyMC graph itself, which takes much longer

# %%
import numpy as np

import icjm_utils as icjm
from icjm_utils import figures
from icjm_utils.files import RESOURCES
from icjm_utils.fit import curves
from icjm_utils.model import graph
from icjm_utils.model.agreement import kernel_disagreement
from icjm_utils.model.likelihood import event_factors
from icjm_utils.model.problem import Problem
from icjm_utils.report.display import say, show, show_source, show_versions
from icjm_utils.report.workspace import Workspace

work = Workspace(profile, cohort)
spec = icjm.load_spec(model)
data = work.read_cohort("pass_synthetic", spec)
print((RESOURCES / f"{model}.yml").read_text())

# %% [markdown]
# ## The markers
#
# That file is the whole specification. Each marker of patient $i$ has an underlying level $m_i(t)$:
#
# $$\log_2\{\mathrm{PSA}_i(t)+1\} = m_{\mathrm{psa},i}(t) + \sigma\,\epsilon_i(t), \qquad
# m_{\mathrm{psa},i}(t) = c_{0i} + \sum_{p=1}^3 c_{pi}\,\mathcal C_p(t),$$
#
# with $\epsilon$ Student-t on 3 degrees of freedom and $\mathcal C$ a natural cubic spline. In ICJM 2 the
# positive cores are binomial, with logit $m_{\mathrm{cr},i}(t) = c_{4i} + c_{5i}t + c_{6i}t^2$. The precision
# $1/\sigma^2$ has a Gamma(0.01, 0.01) prior; every Gamma here is by shape and rate.

# %%
show_source(graph.marker_likelihood)

# %% [markdown]
# ## The patients
#
# A patient's $q$ coefficients $c_i = \mu_i + u_i$ are fixed plus random effects, with
# $u_i \sim N(0, \Omega)$ across all markers. The mean $\mu_i$ holds $\beta \sim N(0, 10^2)$, and age moves
# PSA's intercept. The prior is $\Omega \sim \mathrm{InverseWishart}(q+1,\ 4\,\mathrm{diag}(a))$ with
# $a_j \sim \mathrm{Gamma}(0.5, 0.01)$, and the $a_j$ integrate out in closed form.
#
# Some men have thirty measurements and some have one, so neither the centred nor the non-centred form suits
# them all. A few EM steps give each man's marker likelihood a Gaussian stand-in, with precision $A_i$ and
# shift $b_i$. The sampler then moves $z_i$, where
#
# $$c_i = Q_i^{-1}(\Omega^{-1}\mu_i + b_i) + G_i^{-\top} z_i, \qquad Q_i = \Omega^{-1} + A_i = G_i G_i^\top.$$
#
# This is a change of variables, with its Jacobian. The posterior is exactly the paper's.

# %%
show_source(graph.covariance_prior, graph.patient_coefficients)

# %% [markdown]
# ## The hazards
#
# Cause $k$, progression or treatment, has the hazard
#
# $$h_{ki}(t) = h_{0k}(t)\exp\big[\gamma_k \log(\mathrm{density}_i) + \alpha_{1k}\,m_{\mathrm{psa},i}(t)
# + \alpha_{2k}\{m_{\mathrm{psa},i}(t) - m_{\mathrm{psa},i}(t-1)\} + \alpha_{3k}\,m_{\mathrm{cr},i}(t)\big],$$
#
# whose last term is in ICJM 2 only. Each $\gamma$ and $\alpha$ is $N(0, 10^2)$. The log baseline is a sum of
# 12 cubic B-splines, whose second differences are penalised with a Gamma(5, 0.5) smoothing parameter.

# %%
show_source(graph.hazard_priors)

# %% [markdown]
# ## The events
#
# Write $L$ for the last negative biopsy, $R$ for the exit, and $S_k(t) = \exp\{-\int_0^t h_k\}$.
#
# | status | likelihood |
# |---|---|
# | censored | $S_1(L)\,S_2(R)$ |
# | progressed | $\{S_1(L) - S_1(R)\}\,S_2(R)$ |
# | treated | $S_1(L)\,S_2(R)\,h_2(R)$ |
#
# The paper writes the second as a double integral, but it has this closed form. Each remaining integral is a
# 15-point Gauss-Legendre sum.

# %%
show_source(event_factors, graph.event_likelihood)

# %% [markdown]
# ## The whole model

# %%
show_source(graph.build_model)
problem = Problem.of(data, spec)
pymc_model = graph.build_model(problem)
work.figure(
    figures.model.graph(pymc_model), f"graph_{model}", "The PyMC model's variables.", "The model; no data"
)

# %% [markdown]
# By default NUTS is given a compiled copy of this density with a hand-derived gradient, which is much
# cheaper to evaluate. The tests hold the two equal, and here is the check on this cohort.

# %%
disagreement = kernel_disagreement(problem, pymc_model, np.random.default_rng(seed))
assert disagreement < 1e-4
say(f"Between random points, the two log densities change alike to a relative error of {disagreement:.0e}.")

# %% [markdown]
# ## Sampling
#
# A fit has converged if every population parameter, spline coefficients and correlations included, has
# R-hat at most 1.01 and bulk effective sample size (ESS) at least 400, and no transition diverged.

# %%
fit = icjm.fit_model(data, spec, seed=seed, engine=engine, **work.sampling)
work.keep_fit(fit, model)  # stops here if the stand-in's fit has not converged
fit

# %%
caption = "Every population parameter, with 95% intervals and diagnostics."
work.table(fit.summary(full=True), f"estimates_{model}", caption, fit.label, shown=False)
caption = "The chains of the three parameters with the smallest ESS."
work.figure(figures.model.chains(curves.slowest_chains(fit, 3)), f"chains_{model}", caption, fit.label)

# %% [markdown]
# ## Estimates beside the values that generated the data
#
# The stand-in was drawn from the published ICJM 2. A new fit places its own knots, so PSA's spline
# coefficients and their SDs mean something else than the generating ones. They are compared as curves below.

# %%
truth, summary = icjm.published("icjm2"), fit.summary()
if cohort:
    show(summary, fit.label)
else:
    table = summary.merge(
        truth.summary().set_index(["submodel", "term"])["mean"].rename("generating").reset_index()
    )
    spline = (table.submodel == "psa") & table.term.str.startswith("time") | table.term.isin(
        ["sd_1", "sd_2", "sd_3"]
    )
    table["generating"] = table.generating.mask(spline)
    table["sds_apart"] = (table["mean"] - table.generating) / table.sd
    work.table(table, f"recovery_{model}", "Estimates beside the generating values.", fit.label)

    compared = table.dropna()
    outside = compared[~compared.generating.between(compared.lower, compared.upper)]
    listed = ", ".join(f"`{row.submodel} {row.term}`" for row in outside.itertuples()) or "none"
    say(f"""{len(compared) - len(outside)} of the {len(compared)} comparable intervals hold the generating value
    (outside: {listed}). Correlated estimates tend to miss together, and one cohort cannot tell chance
    from bias.""")
    if model == "icjm1":
        say("""ICJM 1 leaves out the core ratio, which drives both hazards in these data. Its hazard terms
        take over part of that effect, so they are not expected to match. Notebook 06 tests ICJM 1 on its
        own data.""")

# %%
times, man = np.linspace(0, 10, 101), {"age": 62, "psa_density": 0.1}
panels = {}
for label, curve in {
    "PSA (ng/ml)": lambda source: curves.typical_trajectories(source, man, times).query("marker == 'psa'"),
    "Progression hazard (per year)": lambda source: curves.typical_hazard(source, man, 0, times),
    "Treatment hazard (per year)": lambda source: curves.typical_hazard(source, man, 1, times),
}.items():
    comparable = not cohort and (model == "icjm2" or "hazard" not in label)  # ICJM 1's hazards omit the cores
    panels[label] = curve(fit), curve(truth) if comparable else None
caption = "Curves for a man of 62 with PSA density 0.1 and random effects of zero, with 95% bands."
work.figure(figures.model.recovery(panels), f"curves_{model}", caption, fit.label)

# %% [markdown]
# ## Figure S5
#
# The patients of Figure S2, with their fitted levels. The bands are for $m_i(t)$, not for single
# measurements, which scatter more widely.

# %%
ids = sorted(data.patients.patient_id.sample(min(20, len(data)), random_state=seed))
observed = {marker: curves.observed_values(data.measurements, marker) for marker in spec.markers}
figure = figures.cohort.trajectories(observed, ids, curves.fitted_trajectories(fit, data, ids))
caption = f"Figure S5. Measurements, and levels fitted by ICJM {model[-1]} with 95% bands."
work.figure(figure, "figure_s5" if model == "icjm2" else f"figure_s5_{model}", caption, fit.label)

# %%
show_versions()
