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
# # 02. Building the model by hand
#
# Section 3 of the paper, one piece at a time, in ordinary PyMC. We start with a mixed model for PSA, then write
# a survival model for an event that is seen only in intervals, and then join the two and add the competing
# event. The result is the paper's ICJM 1, which a cell checks against the package's.
#
# We use a few of the simulated stand-in's men and short chains, so that it runs in minutes. The fits here
# teach, and some fall short of convergence for a reason that we come to. The next notebook fits all the men.

# %% tags=["parameters"]
profile = "standard"
seed = 1
men = 120

# %% tags=["set-up"]
import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import CholeskyCovTransform
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats
from scipy.interpolate import BSpline

import icjm_utils as icjm
from icjm_utils.report import Workspace, say, show, show_versions

work = Workspace(profile)
rng = np.random.default_rng(seed)
men = min(men, 40) if work.smoke else men
origin = f"Simulated data: {men} men of the stand-in for PASS"

# %% tags=["model"]
everyone = icjm.read_cohort(work.root / "data/pass_synthetic")
patients = everyone.patients.head(men)
visits = everyone.measurements.dropna(subset="psa").query("patient_id in @patients.patient_id")

man = pd.Index(patients.patient_id).get_indexer(visits.patient_id)  # whose each visit is
y = np.log2(visits.psa.to_numpy() + 1)
age, density = patients.age.to_numpy() - 62, np.log(patients.psa_density.to_numpy())
L, R, status = (patients[name].to_numpy() for name in ("last_negative", "exit_time", "status"))

# %% [markdown]
# ## Two sets of splines
#
# Two curves have no known shape: a man's PSA through time, and the baseline hazard. Each will be a weighted
# sum of fixed basis functions, so that the model stays linear in its weights.
#
# The baseline gets 12 cubic B-splines, with knots at the quantiles of the event times. A man's PSA gets only
# three functions and an intercept, since he will have weights of his own. They are *natural* splines, which
# have no curvature at the two ends and go on as straight lines. That matters, because we will ask for his PSA
# a year before any time, and so before entry.


# %% tags=["model"]
def b_splines(knots):
    return BSpline(np.r_[[knots[0]] * 3, knots, [knots[-1]] * 3], np.eye(len(knots) + 2), 3)


end = R.max()
baseline_basis = b_splines(np.r_[0, np.quantile(np.r_[L, R], np.arange(1, 9) / 9), end])

# Natural splines are the combinations of B-splines with no curvature at either end, as in R's ns().
cubic = b_splines(np.r_[0, visits.time.quantile([1 / 3, 2 / 3]), end])
straight_ended = np.linalg.qr(cubic([0, end], nu=2)[:, 1:].T, mode="complete").Q[:, 2:]


def time_basis(t):
    """A one and three natural splines, along a new last axis."""
    inside = np.clip(t, 0, end)
    splines = cubic(inside) + (t - inside)[..., None] * cubic(inside, nu=1)
    return np.concatenate([np.ones((*t.shape, 1)), splines[..., 1:] @ straight_ended], axis=-1)


# %%
years, from_before = np.linspace(0, end, 200), np.linspace(-1, end, 200)
figure, (left, right) = plt.subplots(1, 2, figsize=(7.5, 2.8), layout="constrained")
left.plot(from_before, time_basis(from_before)[:, 1:])
right.plot(years, baseline_basis(years), color="grey")
left.set(title="For a man's PSA", xlabel="Years since entry")
right.set(title="For the log baseline hazard", xlabel="Years since entry")
work.keep(figure, "build_bases", "The two sets of basis functions.", origin)

# %% [markdown]
# The natural splines are all zero at entry, so the intercept is a man's level then. Only late visits tell the
# three apart, so a man who leaves early says little about their weights. Remember that for the end of this notebook.
# The B-splines are local bumps, closest together where the data are.
#
# ## The priors, as pictures
#
# Twelve free weights could give a wild baseline. The paper's prior penalises their second differences,
#
# $$g \sim N\big(0,\ (\lambda K)^{-1}\big), \qquad K = D^\top D + 10^{-6} I, \qquad
# \lambda \sim \mathrm{Gamma}(5, 0.5),$$
#
# where $D$ takes second differences, and every Gamma is by shape and rate. This leaves the level and the trend
# nearly free, and asks only that the curve not bend much. PSA's errors are Student-t on 3 degrees of freedom.

# %% tags=["model"]
D = np.diff(np.eye(12), n=2, axis=0)
K = D.T @ D + 1e-6 * np.eye(12)

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(7.5, 2.8), layout="constrained")
for smoothing in rng.gamma(5, 1 / 0.5, size=15):
    weights = np.linalg.pinv(D) @ rng.normal(0, smoothing**-0.5, size=10)  # with no level and no trend
    left.semilogy(years, np.exp(baseline_basis(years) @ weights), color="C3", linewidth=0.8)
left.set(
    title="Bends that the prior allows a hazard", xlabel="Years since entry", ylabel="Ratio to its trend"
)
errors = np.linspace(-6, 6, 200)
right.semilogy(errors, stats.t(3).pdf(errors), label="Student-t")
right.semilogy(errors, stats.norm.pdf(errors), "--", color="grey", label="Normal")
right.set(title="Density of an error in PSA", xlabel="Error over σ", ylim=(1e-4, 1))
right.legend()
work.keep(
    figure, "build_priors", "Draws of the baseline's shape, and the errors' density.", "The model; no data"
)

# %% [markdown]
# The prior lets a hazard stray from its trend by a factor of a few, smoothly. It will resist a sharp early
# rise, which [notebook 06](06_simulation.ipynb) finds to be a real bias. On the right, an error of five times
# $\sigma$ is rare under the t but all but impossible under the normal, so one freak value will not drag a man's
# curve.
#
# ## Step 1: a mixed model for PSA
#
# Man $i$ has four coefficients $c_i$, which give his underlying level $m_i(t)$ through the time basis $B(t)$:
#
# $$y_i(t) = m_i(t) + \sigma\,\epsilon, \qquad m_i(t) = B(t)^\top c_i, \qquad c_i \sim N(\mu_i, \Omega).$$
#
# His mean $\mu_i$ holds the fixed effects $\beta$, with age moving the intercept. $\Omega$ has an inverse
# Wishart prior, whose scales $a$ are themselves estimated so that it does not dictate the variances.
#
# There are two textbook ways to write $c_i$. The *centred* one samples it directly. The *non-centred* one
# samples standard normals $z_i$ and sets $c_i = \mu_i + \Omega^{1/2} z_i$. They are the same model, and we
# will try both.


# %% tags=["model"]
def mixed_model(centred):
    beta = pm.Normal("beta", 0, 10, shape=5)
    mu = beta[:4] + beta[4] * np.outer(age, [1, 0, 0, 0])

    a = pm.Gamma("a", 0.5, 0.01, shape=4)
    by_factor = CholeskyCovTransform(4)  # PyMC needs the size spelt out when the scale is random
    precision = pm.Wishart("precision", nu=5, V=pt.diag(1 / (4 * a)), default_transform=by_factor)
    omega = pt.linalg.inv(precision)
    pm.Deterministic("sd", pt.sqrt(pt.diag(omega)))
    if centred:
        c = pm.MvNormal("c", mu, tau=precision, shape=(men, 4))
    else:
        c = pm.Deterministic("c", mu + pm.Normal("z", shape=(men, 4)) @ pt.linalg.cholesky(omega).T)

    tau = pm.Gamma("tau", 0.01, 0.01)  # one over sigma squared
    level = (time_basis(visits.time.to_numpy()) * c[man]).sum(axis=1)
    pm.StudentT("psa", nu=3, mu=level, sigma=tau**-0.5, observed=y)
    return c


# %%
sampling = {"chains": 2, "tune": 300, "draws": 300, "random_seed": seed} | work.pymc
with pm.Model():
    mixed_model(centred=False)
    mixed = pm.sample(initvals={"a": np.ones(4), "precision": np.eye(4)}, **sampling)


def summary(idata, names):
    table = az.summary(idata, var_names=names, ci_prob=0.95, ci_kind="eti", round_to="none")
    return table[["mean", "sd", "eti95_lb", "eti95_ub", "ess_bulk", "r_hat"]].reset_index(names="parameter")


first = summary(mixed, ["beta", "sd", "tau"])
show(first, f"{origin}; short chains.")
say(f"""`beta[0]` says that a man of 62 enters with a PSA of about {2 ** first["mean"][0] - 1:.1f} ng/ml, and `sd[0]`
that men differ from that by a factor of about {2 ** first["mean"][5]:.1f} in PSA + 1. Now read the last two
columns. An R-hat above 1.01 means that the chains disagree, and the effective sample size (ESS) is what the
draws are worth as independent ones. The intercept's is only {first.ess_bulk[0]:.0f}, though the data know it
well. We return to that.""")

# %% [markdown]
# ## One man's likelihood
#
# The link to progression is that a man's hazard depends on his underlying level, free of its noise:
#
# $$h_i(t) = h_0(t)\exp\big[\gamma\log(\mathrm{density}_i) + \alpha_1 m_i(t) + \alpha_2\{m_i(t) - m_i(t-1)\}\big].$$
#
# With $H$ its integral, his chance of no progression by $t$ is $S(t) = e^{-H(t)}$. Take a man whose biopsy at
# $L$ was negative and whose next, at $R$, was positive. All we know is that he progressed in between, so his
# likelihood is $S(L) - S(R)$. Here it is for one man, with his curve from step 1 and made-up hazard parameters.

# %%
i = np.argmax(np.where(status == 1, R, 0))
t = np.linspace(0, R[i] + 1, 400)
own = mixed["posterior"]["c"].mean(["chain", "draw"]).to_numpy()[i]
level, a_year_ago = time_basis(t) @ own, time_basis(t - 1) @ own
h = 0.06 * np.exp(0.2 * level + 2 * (level - a_year_ago))
S = np.exp(-np.cumsum(h) * t[1])

figure, (psa, hazard, survival) = plt.subplots(1, 3, figsize=(8.5, 2.8), sharex=True, layout="constrained")
psa.plot(visits.time[man == i], y[man == i], "k.", t, level, "C0")
hazard.plot(t, h, "C3")
hazard.fill_between(t, h, where=t <= L[i], color="grey", alpha=0.3)
hazard.fill_between(t, h, where=(t > L[i]) & (t <= R[i]), color="C3", alpha=0.3)
survival.plot(t, S, "C3")
survival.axhspan(*np.interp([R[i], L[i]], t, S), color="C3", alpha=0.3)
for axes, title in ((psa, "log2(PSA + 1), and m(t)"), (hazard, "Hazard h(t)"), (survival, "Survival S(t)")):
    axes.set(title=title, xlabel="Years since entry")
    axes.vlines([L[i], R[i]], 0, 1, "grey", ":", transform=axes.get_xaxis_transform())
work.keep(figure, "build_one_man", "One man's likelihood. The dotted lines are L and R.", origin)

# %% [markdown]
# His PSA contributes the t density of each point about the curve on the left. That curve sets the hazard in the
# middle. He came through the grey area and not through the red one, and the chance of exactly that is the height
# of the band on the right:
#
# $$S(L) - S(R) = e^{-\text{grey}}\,(1 - e^{-\text{red}}).$$
#
# A man with no positive biopsy contributes $e^{-\text{grey}}$ alone. The same $c_i$ is in both the PSA factor
# and this one, which is all that "joint" means.
#
# ## Step 2: a hazard with interval censoring
#
# The areas have no closed form, so we take each as a 15-point Gauss-Legendre sum. The nodes depend only on the
# data, so they cost nothing to find. A `pm.Potential` adds a term to the log density when there is no ready-made
# distribution. We try it first with PSA density as the only predictor.

# %% tags=["model"]
nodes, node_weights = np.polynomial.legendre.leggauss(15)


def area(log_hazard, who, start, stop):
    """The integral of the hazard from `start` to `stop`, for the men in the mask `who`."""
    half = (stop - start)[who, None] / 2
    times = start[who, None] + half * (nodes + 1)
    return (half * node_weights * pt.exp(log_hazard(who, times))).sum(axis=1)


def spline_weights(cause):
    smoothing = pm.Gamma(f"{cause}_smoothing", 5, 0.5)
    return pm.MvNormal(f"{cause}_spline", np.zeros(12), tau=smoothing * K)


def progression_likelihood(log_hazard):
    grey, red = area(log_hazard, L > 0, 0 * L, L), area(log_hazard, status == 1, L, R)
    pm.Potential("progression", -grey.sum() + pt.log1mexp(-red).sum())


# %%
with pm.Model():
    g, gamma = spline_weights("progression"), pm.Normal("gamma", 0, 10)
    progression_likelihood(
        lambda who, t: baseline_basis(t) @ g + gamma * (density - density.mean())[who, None]
    )
    alone = pm.sample(initvals={"progression_spline": np.full(12, -3.0)}, **sampling)

draws = az.extract(alone, var_names="progression_spline").to_numpy()
risk = 1 - np.exp(-np.cumsum(np.exp(baseline_basis(years) @ draws), axis=0) * years[1])
found = np.sort(R[status == 1])
followed = np.array([np.sum(time <= R) for time in found])
detected = 1 - np.cumprod(1 - 1 / followed)  # one minus Kaplan-Meier, with detection taken for progression

figure, axes = plt.subplots(layout="constrained")
axes.fill_between(years, *np.quantile(risk, [0.025, 0.975], axis=1), color="C3", alpha=0.18, linewidth=0)
axes.plot(years, risk.mean(axis=1), "C3", label="Progression, from the intervals")
axes.step(np.r_[0, found], np.r_[0, detected], "k", where="post", label="Detection, by Kaplan-Meier")
axes.set(xlabel="Years since entry", ylabel="Risk, with treatment set aside", xlim=(0, found[-1] + 0.5))
axes.legend(loc="upper left")
work.keep(figure, "build_interval", "A man of average density, with a 95% band.", f"{origin}; short chains")

# %% [markdown]
# The steps are when progression was found. The smooth curve is when it happened, as far as the intervals can
# say: it runs ahead of the steps between biopsies, and comes back towards them at each round.
#
# ## Step 3: the joint model, with treatment competing
#
# Treatment gets a hazard of the same form, with parameters of its own. It is seen when it happens, so it has
# the usual survival likelihood. Writing $S_1$ for progression and $S_2$, $h_2$ for treatment:
#
# | status | likelihood |
# |---|---|
# | censored | $S_1(L)\,S_2(R)$ |
# | progressed | $\{S_1(L) - S_1(R)\}\,S_2(R)$ |
# | treated | $S_1(L)\,S_2(R)\,h_2(R)$ |
#
# Why model treatment at all, if we care about progression? Because men with rising PSA choose it more often.
# Their leaving says something about their $c_i$, and ignoring that would bias the rest.


# %% tags=["model"]
def log_hazard_of(cause, c):
    g = spline_weights(cause)
    gamma, on_level, on_change = pm.Normal(f"{cause}_ratios", 0, 10, shape=3)

    def log_hazard(who, t):
        level = (time_basis(t) * c[who, None]).sum(axis=2)
        change = ((time_basis(t) - time_basis(t - 1)) * c[who, None]).sum(axis=2)
        return (
            (baseline_basis(t) * g).sum(axis=2)
            + gamma * density[who, None]
            + on_level * level
            + on_change * change
        )

    return log_hazard


with pm.Model() as joint_model:
    c = mixed_model(centred=True)
    progression_likelihood(log_hazard_of("progression", c))

    treatment, treated = log_hazard_of("treatment", c), status == 2
    pm.Potential(
        "treatment", -area(treatment, R > 0, 0 * R, R).sum() + treatment(treated, R[treated, None]).sum()
    )

# %%
start = {
    name: mixed["posterior"][name].mean(["chain", "draw"]).to_numpy()
    for name in ("beta", "a", "precision", "tau", "c")
}
start |= {f"{cause}_spline": np.full(12, -3.0) for cause in ("progression", "treatment")}
joint = pm.sample(model=joint_model, initvals=start, **sampling)

second = summary(joint, ["progression_ratios", "treatment_ratios", "beta", "sd"])
show(second, f"{origin}; short chains.")
say(f"""That is the ICJM. Each cause's three log hazard ratios are for log density, the level and the yearly change.
The last is {second["mean"][2]:.1f} for progression ({second.eti95_lb[2]:.1f} to {second.eti95_ub[2]:.1f}): so few
men leave it wide open. In this centred form the intercept's ESS is {second.ess_bulk[6]:.0f}, and the least is
{second.ess_bulk.min():.0f}, for `{second.parameter[second.ess_bulk.idxmin()]}`.""")

# %% [markdown]
# ## Why both plain forms mix slowly
#
# A sampler moves well when it can change one parameter without having to change hundreds of others in step.
# Each form breaks that somewhere. To see where, plot a population parameter against the one summary of the
# men's own coordinates that it is tied to.

# %%
plain, centred = az.extract(mixed, var_names=["beta", "z"]), az.extract(joint, var_names=["sd", "c"])
pairs = {
    "Non-centred": (plain["z"][:, 0].to_numpy().mean(axis=0), plain["beta"][0]),
    "Centred": (centred["c"][:, 3].to_numpy().std(axis=0), centred["sd"][3]),
}
figure, (left, right) = plt.subplots(1, 2, figsize=(7.5, 3), layout="constrained")
for axes, (title, pair) in zip((left, right), pairs.items(), strict=True):
    axes.plot(*pair, ".", markersize=3)
    axes.set_title(f"{title}: correlation {np.corrcoef(*pair)[0, 1]:.2f}")
left.set(xlabel="Mean of the men's z for the intercept", ylabel="Fixed intercept")
right.set(xlabel="SD of the men's last coefficient", ylabel="Its population SD")
shrunk = centred["c"].to_numpy().std(axis=2).mean(axis=0) / centred["sd"].to_numpy().mean(axis=1)
work.keep(figure, "build_mixing", "Posterior draws under each form.", f"{origin}; short chains")
say(f"""Both are narrow ridges. A man's own data leave his intercept only {shrunk[0]:.0%} as uncertain as the
population's spread. So in the non-centred form the fixed intercept cannot move unless every man's $z$ moves the
other way. His last coefficient stays {shrunk[3]:.0%} as uncertain, and is known mostly from the prior. So in the
centred form the population's SD cannot grow unless every man's coefficient spreads out with it. Each form suits
the directions that the other does not, and every man has both kinds.""")

# %% [markdown]
# ## Whitening
#
# The cure is to standardise each man by his own *posterior*, where the non-centred form uses the prior. Suppose
# his PSA likelihood were Gaussian in $c_i$, with precision $A_i$ and linear term $b_i$. His posterior would then
# have the precision $Q_i = \Omega^{-1} + A_i = G_i G_i^\top$, and in
#
# $$c_i = Q_i^{-1}(\Omega^{-1}\mu_i + b_i) + G_i^{-\top} z_i$$
#
# his $z_i$ would be standard normal whatever $\beta$ and $\Omega$ were. This is centred where he has data and
# non-centred where he has none. His likelihood is not Gaussian, but an approximation only has to be close: the
# formula is a change of variables, so with its Jacobian the posterior is exactly the same. The package samples
# in these coordinates.

# %%
cohort = icjm.Cohort(patients, visits, origin="simulated")
whitened = icjm.fit_model(cohort, "icjm1", seed, **work.sampling)


def efficiency(idata, intercept, last_sd):
    thousands = idata["sample_stats"]["n_steps"].sum().item() / 1000
    return [float(az.ess(draws.to_numpy())) / thousands for draws in (intercept, last_sd)]


ours = whitened.idata["posterior"]
forms = {
    "Non-centred, PSA alone": efficiency(
        mixed, mixed["posterior"]["beta"][..., 0], mixed["posterior"]["sd"][..., 3]
    ),
    "Centred": efficiency(joint, joint["posterior"]["beta"][..., 0], joint["posterior"]["sd"][..., 3]),
    "Whitened": efficiency(whitened.idata, ours["beta"][..., 0], ours["covariance"][..., 3, 3]),
}
table = pd.DataFrame(forms, index=["fixed intercept", "last SD"]).T.reset_index(names="form")
work.keep(table, "build_efficiency", "Effective draws for each thousand gradients.", origin, digits=2)
say(f"""A fit is as slow as its slowest parameter. By these two, the whitened form gets
{min(forms["Whitened"]) / max(min(forms["Centred"]), min(forms["Non-centred, PSA alone"])):.0f} times as much from a
gradient as the better plain one. That includes the gain from the package's integrator, which makes use of the nearly
normal shape that whitening leaves. The plain forms' figures come from short chains, and are rough.""")

# %% [markdown]
# ## Is it the package's model?
#
# We compare log densities at random points. Two known differences must be taken out. The package integrates
# the scales $a$ out, which is possible because given $\Omega$ they are Gamma. And it moves the population's
# parameters in other coordinates, whose Jacobian we find numerically. What is left must be a constant.

# %% tags=["model"]
package = icjm.pymc_model(icjm.Cohort(patients, visits), "icjm1", parameterisation="centred")
names = ["beta", "covariance", "residual_precision", "smoothing", "baseline", "log_hazard_ratio"]
quick = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
values_at = package.compile_fn(
    package.replace_rvs_by_values([package[name] for name in names]), inputs=package.value_vars, **quick
)
package_logp, our_logp = (
    each.compile_logp(**quick) for each in (package, remove_value_transforms(joint_model))
)


def our_parameters(point):
    beta, omega, tau, smoothing, spline, ratios = values_at(point)
    values = {"beta": beta, "precision": np.linalg.inv(omega), "tau": tau[0]}
    for k, cause in enumerate(("progression", "treatment")):
        values |= {
            f"{cause}_smoothing": smoothing[k],
            f"{cause}_spline": spline[k],
            f"{cause}_ratios": ratios[k],
        }
    return values


def log_jacobian(point):
    def flat(name, step):
        values = our_parameters(point | {name: point[name] + step.reshape(point[name].shape)})
        return np.hstack(list((values | {"precision": values["precision"][np.tril_indices(4)]}).values()))

    steps = [
        (name, 1e-5 * unit)
        for name in point
        if name != "random_coefficients"
        for unit in np.eye(point[name].size)
    ]
    return np.linalg.slogdet([(flat(name, step) - flat(name, -step)) / 2e-5 for name, step in steps])[1]


centre, gaps = package.initial_point(), []
for _ in range(4):
    point = {name: value + rng.normal(0, 0.2, value.shape) for name, value in centre.items()}
    values = our_parameters(point) | {"c": point["random_coefficients"], "a": rng.gamma(2, 1, size=4)}
    a_given_omega = stats.gamma.logpdf(
        values["a"], 0.5 + 5 / 2, scale=1 / (0.01 + 2 * np.diag(values["precision"]))
    )
    gaps.append(our_logp(values) - a_given_omega.sum() + log_jacobian(point) - package_logp(point))
assert np.ptp(gaps) < 1e-3
say(f"""Over {len(gaps)} random points the difference varies by {np.ptp(gaps):.0e}, which is rounding. The model that
you have just read is the one that the package fits.""")

# %% [markdown]
# ICJM 2 takes no new idea. The core ratio gets three more coefficients in the same $c_i$, a `pm.Binomial`
# likelihood on the logit of its own $m_i(t)$, and one more term in each hazard.

# %% tags=["set-up"]
show_versions()
