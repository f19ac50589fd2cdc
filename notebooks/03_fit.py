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
# # 03. Fitting the model in PyMC
#
# **The paper, 15 minutes.** Does the fit converge, and reproduce its data?
#
# **Answer.** On the stand-in for PASS, both models converge and reproduce the markers.
# The stand-in is drawn from ICJM 2, so only that model can be asked to recover the true
# values.
#
# Section 3 and Web Appendices 2 and 4 of the paper. [The last notebook](02_build.ipynb)
# built the model by hand. Here the package builds the same one, in coordinates that mix
# well, and we sample it on the whole cohort, check the chains, and check the fit.
# `make` runs this notebook twice: for ICJM 1, which has PSA alone, and for ICJM 2,
# which adds the core ratio. Notebooks 04 and 05 use the two fits.

# %% tags=["parameters"]
profile = "standard"
seed = 1
cohort = ""
model = "icjm1"  # or "icjm2"
engine = "pymc"  # or "kernel", to take the faster route alone

# %% jupyter={"source_hidden": true} tags=["set-up"]
import time

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import yaml

import icjm_utils as icjm
from icjm_utils.report import Workspace, say, show, show_versions

work = Workspace(profile, cohort)
# In your own code, this is icjm.read_cohort(folder).
data = work.read_cohort("pass_synthetic", icjm.load_spec(model))
if engine not in ("pymc", "kernel"):
    raise icjm.InputError(f"engine is {engine!r}. Use one of: pymc, kernel.")

# %% [markdown]
# ## The model
#
# A short file says which markers there are, how each moves in time, and how it enters
# the hazards.

# %%
spec = icjm.load_spec(model)
print(yaml.safe_dump(spec.to_dict(), sort_keys=False, default_flow_style=None))

# %%
figure = icjm.plot.graph(spec)

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(figure, f"graph_{model}", f"ICJM {model[-1]} as a directed graph.")

# %% [markdown]
# Read it from the top. A man's random effects $u$ and the fixed effects give each
# marker's underlying level $m(t)$. That level determines the noisy measurements below
# it, and the two hazards to its right. Nothing else connects the markers to the events.
# In symbols, with $k$ for progression or treatment,
#
# $$\log_2\{\mathrm{PSA}(t)+1\} = m_{\mathrm{psa}}(t) + \sigma\,\epsilon, \qquad
# \text{positive cores} \sim \mathrm{Binomial}\{n,\ \mathrm{logit}^{-1} m_{\mathrm{cr}}(t)\},$$
#
# $$h_k(t) = h_{0k}(t)\exp\big[\gamma_k \log(\mathrm{density}) + \alpha_{1k}\,m_{\mathrm{psa}}(t)
# + \alpha_{2k}\{m_{\mathrm{psa}}(t) - m_{\mathrm{psa}}(t-1)\} + \alpha_{3k}\,m_{\mathrm{cr}}(t)\big].$$
#
# The cores are in ICJM 2 only, where $m_{\mathrm{cr}}$ is a quadratic in time.
#
# ## Sampling
#
# `icjm.pymc_model` returns a `pm.Model` with every term that the last notebook wrote.
# To spare a minute of compiling, the model takes the sum of those terms from the
# package's compiled *kernel*. Tests hold the kernel equal to the terms, in density and
# gradient.
#
# The whitened posterior is nearly normal. nutpie, the sampler that PyMC calls, has an
# option to follow the normal part exactly, which saves a third to a half of the steps
# of a draw. We limit the step size, to guard against divergences.

# %%
nuts = {"exact_normal_trajectory": True, "max_step_size": 0.3}
sampling = {"chains": 4, "tune": 200, "random_seed": seed, "nuts": nuts} | work.pymc
smaller_steps = {"nuts": sampling["nuts"] | {"target_accept": 0.9}}
started = time.perf_counter()
if engine == "pymc":
    pymc_model = icjm.pymc_model(data, spec)
    idata = pm.sample(model=pymc_model, **sampling)
    fit = icjm.Fit.from_pymc(pymc_model, idata)
    if not (fit.converged or work.smoke):
        # The usual remedy: smaller steps, and more draws.
        idata = pm.sample(2000, model=pymc_model, **sampling | smaller_steps)
        fit = icjm.Fit.from_pymc(pymc_model, idata)
else:
    fit = icjm.fit_model(data, spec, seed, **work.sampling)
seconds, idata = time.perf_counter() - started, fit.idata
work.keep_fit(fit, model)  # stops here if the stand-in's fit has not converged
fit

# %% [markdown]
# `Fit.from_pymc` keeps the population's draws, ready to forecast from, and gives a
# verdict. A fit has converged if every population parameter, spline weights and
# correlations included, has R-hat at most 1.01 and a bulk effective sample size (ESS)
# of at least 400, and no transition diverged. It is still wise to look at the chains.
#
# ## The estimates and the chains

# %% jupyter={"source_hidden": true} tags=["prose"]
show(fit.summary(), f"The primary cause is progression. {fit.label}.")
caption = "Every population parameter."
work.keep(fit.summary(full=True), f"estimates_{model}", caption, fit.label, shown=False)

# %%
chains = az.plot_trace(
    idata,
    var_names="log_hazard_ratio",
    coords={"cause": "primary"},
    col_wrap=2,
    figure_kwargs={"figsize": (8, 4.5)},
    visuals={"trace": {"linewidth": 0.3}},
)
plt.close()  # the next cell saves and shows it

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "The chains of the log hazard ratios for progression."
work.keep(chains, f"chains_{model}", caption, fit.label)

# %% [markdown]
# Each colour is a chain. They should be indistinguishable bands of noise. One that
# drifts, or lies apart, has not yet seen the whole posterior, and R-hat would then be
# above its limit.

# %%
figure = icjm.plot.hazard_ratios(fit)
ratios = fit.hazard_ratios().query("event == 'progression'")
clear = "; ".join(ratios.meaning[(ratios.lower > 1) | (ratios.upper < 1)])

# %% jupyter={"source_hidden": true} tags=["prose"]
work.keep(figure, f"forest_{model}", "Hazard ratios, with 95% intervals.")
say(f"""For progression, the interval leaves out one for: {clear or "no term"}. The
ratio for PSA's yearly change is large because a doubling within a year is rare.
[Notebook 04](04_effects.ipynb) gives it for the rises that men really have.""")

# %% [markdown]
# ## Does the model reproduce the markers?
#
# A posterior predictive check measures the same men again, at the same times, under
# each posterior draw.

# %%
figure = icjm.plot.marker_check(fit, data, seed)

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "The markers through time, observed and replicated."
work.keep(figure, f"marker_check_{model}", caption)

# %% [markdown]
# The points should lie in their bands, with about one in twenty outside. A wrong time
# trend would put them outside together in some period. A wrong distribution of the
# errors would put the outer percentiles outside. The stand-in was drawn from this very
# form of model, so it shows how the check looks when the model is right.
# [Notebook 30](30_own_cohort.ipynb) runs the check on real patients.
#
# ## Figure S5: each man's own curve

# %%
figure = icjm.plot.trajectories(data, fit, patients=20, seed=seed)

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = (
    f"Figure S5. Measurements, and levels fitted by ICJM {model[-1]} with 95% bands."
)
work.keep(figure, "figure_s5" if model == "icjm2" else f"figure_s5_{model}", caption)

# %% [markdown]
# These are the men of Figure S2. The bands are for $m(t)$, and single measurements
# scatter more widely. A man with few values gets a wide band and a shape borrowed from
# the others, and an outlying value hardly moves a curve.
#
# ## Does ICJM 2 recover the truth?
#
# The stand-in was drawn from the published ICJM 2, so we know what that model's
# estimates should be. A new fit places its own knots, so PSA's spline coefficients mean
# something else than the generating ones. We compare those as curves.

# %%
truth = icjm.published("icjm2")
table = fit.summary().merge(
    truth.summary()[["submodel", "term", "mean"]].rename(columns={"mean": "generating"})
)
of_splines = (table.submodel == "psa") & table.term.str.startswith(
    "time"
) | table.term.isin(["sd_1", "sd_2", "sd_3"])
table = (
    table[~of_splines]
    .drop(columns=["ess_bulk", "r_hat"])
    .eval("sds_apart = (mean - generating) / sd")
)
outside = table[~table.generating.between(table.lower, table.upper)]

# %% jupyter={"source_hidden": true} tags=["prose"]
if cohort:
    say("Your cohort has no known truth, so there is nothing to recover.")
elif model == "icjm1":
    say("""ICJM 1 leaves out the core ratio, which drives both hazards in these data. So
    it has no true values here to recover. [Notebook 09](09_study_bias.ipynb) tests it
    on data that are drawn from ICJM 1 itself.""")
else:
    work.keep(
        table, f"recovery_{model}", "Estimates beside the generating values.", fit.label
    )
    say(f"""{len(table) - len(outside)} of the {len(table)} intervals hold the
    generating value (outside:
    {", ".join(outside.submodel + " `" + outside.term + "`") or "none"}). Correlated
    estimates tend to miss together, and one cohort cannot tell chance from bias:
    [notebook 09](09_study_bias.ipynb) repeats the experiment many times.""")

# %%
comparable = truth if model == "icjm2" and not cohort else None
figure = icjm.plot.typical(
    fit, {"age": 62, "psa_density": 0.1}, horizon=10, beside=comparable
)

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "A man of 62 with PSA density 0.1 and random effects of zero, with 95% bands."
work.keep(figure, f"curves_{model}", caption)

# %% [markdown]
# These curves do not depend on the knots, and so are what to compare between fits.
# Where the truth is this model, it is dashed. The hazards' bands widen at both ends:
# late because few men remain, and early because no biopsy falls within the first year.
#
# ## A faster route to the same posterior
#
# A simulation study needs hundreds of fits. `icjm.fit_model` samples the kernel
# directly, in coordinates that it also rotates to be uncorrelated. With `draws="auto"`
# it stops once it has converged. It must give the same posterior. To save time, this
# section and the next sample for ICJM 1 only.

# %%
compare = model == "icjm1" and engine == "pymc"
if compare:
    started = time.perf_counter()
    quick = icjm.fit_model(data, spec, seed + 1, **work.sampling)
    quick_seconds = time.perf_counter() - started

    both = fit.summary(full=True).merge(
        quick.summary(full=True), on=["submodel", "term"], suffixes=("", "_kernel")
    )
    apart = (both["mean"] - both.mean_kernel) / both.sd
    error = np.sqrt(1 / both.ess_bulk + 1 / both.ess_bulk_kernel)
    sd_ratio = both.sd / both.sd_kernel
    routes = {"route": ["PyMC", "kernel"], "seconds": [seconds, quick_seconds]}
    routes["least_ess"] = [each.diagnostics.ess_bulk for each in (fit, quick)]

# %% jupyter={"source_hidden": true} tags=["prose"]
if compare:
    show(
        pd.DataFrame(routes),
        f"{fit.label}. Wall time with compiling, on a machine that may be busy.",
        digits=0,
    )
    say(f"""Over all {len(both)} parameters, the two means differ by at most
    {apart.abs().max():.2f} posterior SDs, where Monte Carlo error alone gives one
    parameter up to {error.max():.2f} as its standard error. The ratios of the SDs run
    from {sd_ratio.min():.2f} to {sd_ratio.max():.2f}.""")

# %% [markdown]
# Use `fit_model` when the model file can say what you want, and PyMC when you need
# other priors or added terms.
#
# ## Changing the model
#
# Suppose that you doubt large hazard ratios, and that you want to borrow from another
# study which put the log hazard ratio of PSA density at 0.5 with a standard error of
# 0.15 (a made-up figure). The first is a new prior, and the second an added term.

# %%
few = data.patients.head(200)  # where a prior matters more, and sampling is quick
few = icjm.Cohort(
    few,
    data.measurements.query("patient_id in @few.patient_id"),
    origin="unstated" if cohort else "simulated",
)

changed = icjm.pymc_model(
    few, spec, priors={"log_hazard_ratio": pm.Normal.dist(0, 0.5)}
)
with changed:
    pm.Normal(
        "other_study", mu=changed["log_hazard_ratio"][0, 0], sigma=0.15, observed=0.5
    )

# %% [markdown]
# Sample it like any PyMC model, and `Fit.from_pymc` carries it to a forecast.

# %%
if compare:
    sceptical = icjm.Fit.from_pymc(
        changed, pm.sample(model=changed, **sampling | smaller_steps)
    )
    usual = icjm.fit_model(few, spec, seed, **work.sampling)

    rising = pd.DataFrame({"time": [0, 0.5, 1, 1.5, 2], "psa": [4, 4.8, 6, 7.5, 9.5]})
    forecasts = {
        title: each.predict(
            rising, {"age": 64, "psa_density": 0.11}, last_negative=2, now=2, seed=seed
        )
        for title, each in (
            ("The paper's priors", usual),
            ("The changed model", sceptical),
        )
    }
    before, after = (each.risk([5])["mean"].item() for each in forecasts.values())
    caption = "A made-up man's risk, from fits to 200 men."
    work.keep(icjm.plot.risk(forecasts, horizon=10), "forecast_changed", caption)
    say(f"""His PSA is rising fast. His risk by year 5 goes from {before:.0%} to
    {after:.0%}. A prior SD of 0.5 is mild for PSA's level, but strong for its yearly
    change, whose unit is so large. The figure's label names both changes.""")

# %% [markdown]
# Both changes concern the population's parameters, so the posterior draws carry them
# whole. A term in each man's own coefficients is different. A forecast would have to
# weigh a new man by it too, and cannot know how. So it is refused, and never ignored:

# %%
with icjm.pymc_model(few, spec) as with_scan:
    pm.Normal(
        "scan", mu=with_scan["coefficients"][:, 0], sigma=1, observed=np.zeros(len(few))
    )
try:
    icjm.Fit.from_pymc(with_scan, idata)
except icjm.InputError as error:
    print(error)

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
