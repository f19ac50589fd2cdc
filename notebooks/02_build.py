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
# **The paper, 30 minutes.** How would I write this model myself?
#
# **Answer.** It takes a mixed model, two hazards that read each man's curve, and a
# likelihood for intervals. The textbook coordinates mix slowly, so we standardise each
# man by his own posterior.
#
# This is Section 3 of the paper, one piece at a time, in ordinary PyMC. We start with a
# mixed model for PSA, and find coordinates in which it is easy to sample. Then we write
# a survival model for an event that is seen only in intervals. Last, we join the two
# and add the competing event. The result is the paper's ICJM 1.
#
# We use some of the simulated stand-in's men: 120 by default, and 400 in the committed
# report. The first fits mix badly, and we show why. The next notebook fits all the men.

# %% tags=["parameters"]
profile = "standard"
seed = 1
men = 120

# %% jupyter={"source_hidden": true} tags=["set-up"]
import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import CholeskyCovTransform
from scipy import stats
from scipy.interpolate import BSpline

import icjm_utils as icjm
from icjm_utils.report import Workspace, say, show, show_versions

work = Workspace(profile)
rng = np.random.default_rng(seed)
men = min(men, 25) if work.smoke else men
origin = f"Simulated data: {men} men of the stand-in for PASS"

# %% tags=["model"]
everyone = icjm.read_cohort(work.root / "data/pass_synthetic")
patients = everyone.patients.head(men)
visits = everyone.measurements.dropna(subset="psa").query(
    "patient_id in @patients.patient_id"
)

# The man to whom each visit belongs, as a row of `patients`.
man = pd.Index(patients.patient_id).get_indexer(visits.patient_id)
y = np.log2(visits.psa.to_numpy() + 1)
age, density = patients.age.to_numpy() - 62, np.log(patients.psa_density.to_numpy())
L, R, status = (
    patients[name].to_numpy() for name in ("last_negative", "exit_time", "status")
)

# %% [markdown]
# ## Two sets of splines
#
# Two curves have no known shape: a man's PSA through time, and the baseline hazard.
# Each will be a weighted sum of fixed basis functions, so that the model stays linear
# in its weights.
#
# The baseline gets 12 cubic B-splines, with knots at the quantiles of the event times.
# A man's PSA gets only three functions and an intercept, since he will have weights of
# his own. They are *natural* splines, which have no curvature at the two ends and go on
# as straight lines. That matters, because we will ask for his PSA a year before any
# time, and so before entry.


# %% tags=["model"]
def b_splines(knots):
    return BSpline(
        np.r_[[knots[0]] * 3, knots, [knots[-1]] * 3], np.eye(len(knots) + 2), 3
    )


end = R.max()
knots = np.r_[0, np.quantile(np.r_[L, R], np.arange(1, 9) / 9), end]
baseline_basis = b_splines(knots)

# Natural splines combine B-splines to have no curvature at either end, as R's ns().
cubic = b_splines(np.r_[0, visits.time.quantile([1 / 3, 2 / 3]), end])
straight_ended = np.linalg.qr(cubic([0, end], nu=2)[:, 1:].T, mode="complete").Q[:, 2:]


def time_basis(t):
    """A one and three natural splines, along a new last axis."""
    inside = np.clip(t, 0, end)
    splines = cubic(inside) + (t - inside)[..., None] * cubic(inside, nu=1)
    return np.concatenate(
        [np.ones((*t.shape, 1)), splines[..., 1:] @ straight_ended], axis=-1
    )


# %% jupyter={"source_hidden": true} tags=["prose"]
years, from_before = np.linspace(0, end, 200), np.linspace(-1, end, 200)
figure, (left, right) = plt.subplots(1, 2, figsize=(7.5, 2.8), layout="constrained")
left.plot(from_before, time_basis(from_before)[:, 1:])
right.plot(years, baseline_basis(years), color="grey")
left.set(title="For a man's PSA", xlabel="Years since entry")
right.set(title="For the log baseline hazard", xlabel="Years since entry")

work.keep(figure, "build_bases", "The two sets of basis functions.", origin)

# %% [markdown]
# The natural splines are all zero at entry, so the intercept is a man's level then.
# Only late visits tell the three apart, so a man who leaves early says little about
# their weights. This will matter for the sampler. The B-splines are local bumps,
# closest together where the data are.
#
# ## The priors, as pictures
#
# Twelve free weights could give a very rough baseline. The paper's prior penalises
# their second differences,
#
# $$g \sim N\big(0,\ (\lambda K)^{-1}\big), \qquad K = D^\top D + 10^{-6} I, \qquad
# \lambda \sim \mathrm{Gamma}(5, 0.5),$$
#
# where $D$ takes second differences, and every Gamma is by shape and rate. This leaves
# the level and the trend nearly free, and asks only that the curve not bend much. PSA's
# errors are Student-t on 3 degrees of freedom.

# %% tags=["model"]
D = np.diff(np.eye(12), n=2, axis=0)
K = D.T @ D + 1e-6 * np.eye(12)

# %% jupyter={"source_hidden": true} tags=["prose"]
figure, (left, right) = plt.subplots(1, 2, figsize=(7.5, 2.8), layout="constrained")
for smoothing in rng.gamma(5, 1 / 0.5, size=15):
    second_differences = rng.normal(0, smoothing**-0.5, size=10)
    weights = np.linalg.pinv(D) @ second_differences  # with no level and no trend
    left.semilogy(
        years, np.exp(baseline_basis(years) @ weights), color="C3", linewidth=0.8
    )
left.set(
    title="Bends that the prior allows a hazard",
    xlabel="Years since entry",
    ylabel="Ratio to its trend",
)
errors = np.linspace(-6, 6, 200)
right.semilogy(errors, stats.t(3).pdf(errors), label="Student-t")
right.semilogy(errors, stats.norm.pdf(errors), "--", color="grey", label="Normal")
right.set(title="Density of an error in PSA", xlabel="Error over σ", ylim=(1e-4, 1))
right.legend()

caption = "Draws of the baseline's shape, and the errors' density."
work.keep(figure, "build_priors", caption, "The model; no data")

# %% [markdown]
# The prior lets a hazard differ from its trend by a factor of a few, smoothly. It
# penalises a sharp early rise, and [notebook 09](09_study_bias.ipynb) measures the bias
# that results. On the right, an error of five times $\sigma$ is rare under the t, but
# almost impossible under the normal. So with t errors, one outlying value has little
# effect on a man's curve.
#
# ## Step 1: a mixed model for PSA
#
# Man $i$ has four coefficients $c_i$, which give his underlying level $m_i(t)$ through
# the time basis $B(t)$:
#
# $$y_i(t) = m_i(t) + \sigma\,\epsilon, \qquad m_i(t) = B(t)^\top c_i, \qquad c_i \sim N(\mu_i, \Omega).$$
#
# His mean $\mu_i$ holds the fixed effects $\beta$, with age moving the intercept. For
# now we let the four coefficients vary independently between men, so $\Omega$ is just
# four SDs. Step 3 adds their correlations.
#
# There are two textbook ways to sample $c_i$. The *centred* form samples it directly.
# The *non-centred* form samples standard normals $z_i$ and sets
# $c_i = \mu_i + \Omega^{1/2} z_i$. They are the same model, and we try both.

# %% tags=["model"]
terms = ["intercept", "time 1", "time 2", "time 3"]
coords = {
    "man": patients.patient_id,
    "visit": range(len(visits)),
    "term": terms,
    "other_term": terms,
    "fixed_term": [*terms, "age"],
    "spline": range(12),
    "predictor": ["log density", "level", "yearly change"],
}
B = time_basis(visits.time.to_numpy())


def centred(mu):
    sd = pm.HalfNormal("sd", 2, dims="term")
    return pm.Normal("c", mu, sd, dims=("man", "term"))


def non_centred(mu):
    sd = pm.HalfNormal("sd", 2, dims="term")
    z = pm.Normal("z", dims=("man", "term"))
    return pm.Deterministic("c", mu + sd * z, dims=("man", "term"))


def mixed_model(form):
    beta = pm.Normal("beta", 0, 10, dims="fixed_term")
    c = form(mu=beta[:4] + beta[4] * np.outer(age, [1, 0, 0, 0]))

    tau = pm.Gamma("tau", 0.01, 0.01)  # one over sigma squared
    level = (B * c[man]).sum(axis=1)
    pm.StudentT("psa", nu=3, mu=level, sigma=tau**-0.5, observed=y, dims="visit")
    return c


# %%
sampling = {"chains": 2, "tune": 300, "draws": 300, "random_seed": seed} | work.pymc
traces = {}
for name, form in {"non_centred": non_centred, "centred": centred}.items():
    with pm.Model(coords=coords):
        mixed_model(form)
        traces[name] = pm.sample(**sampling)


def summary(idata, names):
    table = az.summary(
        idata, var_names=names, ci_prob=0.95, ci_kind="eti", round_to="none"
    )
    return table[["mean", "sd", "eti95_lb", "eti95_ub", "ess_bulk", "r_hat"]]


first = summary(traces["non_centred"], ["beta", "sd", "tau"])

# %% jupyter={"source_hidden": true} tags=["prose"]
show(
    first.reset_index(names="parameter"),
    f"{origin}; the non-centred form, with short chains.",
)
say(
    f"""A man of 62 enters with a PSA of about
    {2 ** first["mean"]["beta[intercept]"] - 1:.1f} ng/ml. Men differ from that by a
    factor of about {2 ** first["mean"]["sd[intercept]"]:.1f} in PSA + 1. Now read the
    last two columns. An R-hat above 1.01 means that the chains disagree. The effective
    sample size (ESS) is the number of independent draws that would be as precise. The
    intercept's ESS is only {first.ess_bulk["beta[intercept]"]:.0f}, though the data
    determine it well."""
)

# %% [markdown]
# ## Why both forms mix slowly
#
# A sampler is slow when it cannot change one parameter without changing hundreds of
# others at the same time. Each form has such a parameter. We plot it against the
# summary of the men's own coordinates that it depends on.

# %%
by_z, by_c = (az.extract(traces[name]) for name in ("non_centred", "centred"))
pairs = {
    "Non-centred": (
        by_z["z"].sel(term="intercept").mean("man"),
        by_z["beta"].sel(fixed_term="intercept"),
    ),
    "Centred": (by_c["c"].sel(term="time 3").std("man"), by_c["sd"].sel(term="time 3")),
}

# %% jupyter={"source_hidden": true} tags=["prose"]
figure, (left, right) = plt.subplots(1, 2, figsize=(7.5, 3), layout="constrained")
for axes, (title, pair) in zip((left, right), pairs.items(), strict=True):
    axes.plot(*pair, ".", markersize=3)
    axes.set_title(f"{title}: correlation {np.corrcoef(*pair)[0, 1]:.2f}")
left.set(xlabel="Mean of the men's z for the intercept", ylabel="Fixed intercept")
right.set(xlabel="SD of the men's last coefficient", ylabel="Its population SD")

# A man's posterior SD of each coefficient, as a share of the population's SD.
share = (by_z["c"].std("sample").mean("man") / by_z["sd"].mean("sample")).to_series()

caption = "Posterior draws under each form."
work.keep(figure, "build_mixing", caption, f"{origin}; short chains")
say(
    f"""A man's own data determine his intercept well: its posterior SD is
    {share["intercept"]:.0%} of the population's SD. So in the non-centred form, the
    fixed intercept can move only if every man's *z* moves the other way. His data say
    less of his last coefficient, where that share is {share["time 3"]:.0%}. So in the
    centred form, the population's SD can grow only if every man's coefficient spreads
    out with it. Every man has coefficients of both kinds."""
)

# %% [markdown]
# ## Whitening
#
# The non-centred form standardises each man by the *prior*. Whitening standardises him
# by his own *posterior*. Suppose that his log-likelihood were quadratic,
# $b_i^\top c_i - c_i^\top A_i c_i / 2$. His posterior would be normal, with the
# precision $Q_i = \Omega^{-1} + A_i = G_i G_i^\top$. Then in
#
# $$c_i = Q_i^{-1}(\Omega^{-1}\mu_i + b_i) + G_i^{-\top} z_i,$$
#
# his $z_i$ would be standard normal, whatever $\beta$ and $\Omega$ were. Where he has
# no data, $A_i = 0$ and this is the non-centred form. Where he has many, it is close to
# the centred one.
#
# His likelihood is Student-t and not normal, so we take $A_i$ and $b_i$ from least
# squares. They need only be close. The formula is a change of variables, so with its
# Jacobian, $1/|G_i|$, the posterior is exactly the same.
#
# The package factors each $Q_i$ at every step. PyTensor takes a minute to compile that,
# so here we whiten along four fixed axes, the eigenvectors $u$ of $A_i$. Along each
# axis, his posterior precision is $q = u^\top Q_i u$, and
#
# $$c_i = \mu_i + \sum_u u\,\Big\{\frac{u^\top(b_i - A_i\mu_i)}{q} + \frac{z}{\sqrt q}\Big\}.$$
#
# This is the formula above, but it ignores the correlations that $\Omega$ causes
# between the axes. That can only slow the sampler. The Jacobian is the product of the
# $1/\sqrt q$.

# %% tags=["model"]
information = 2 / 3 / 0.15**2  # of one value with t(3) errors, if sigma is about 0.15
A, b = np.zeros((men, 4, 4)), np.zeros((men, 4))
np.add.at(A, man, information * B[:, :, None] * B[:, None, :])
np.add.at(b, man, information * B * y[:, None])
along_axes, U = np.linalg.eigh(A)  # each u'Au, and each man's axes as columns
pairs_of_u = np.einsum("iju,iku->ijku", U, U).reshape(men, 16, 4)


def product(rows, matrix):
    """Each row times the matrix, or times its own one if there is one for each man."""
    return (rows[..., None] * matrix).sum(axis=-2)


def whiten(mu, precision):
    """Each man's c from his z. The caller adds the prior of c."""
    z = pm.Flat("z", dims=("man", "term"))
    q = along_axes + product(precision.ravel(), pairs_of_u)
    score = np.vecmat(b, U) - product(mu, A @ U)
    pm.Potential("jacobian", -pt.log(q) / 2)
    return mu + product(score / q + z / pt.sqrt(q), U.mT.copy())


def whitened(mu):
    sd = pm.HalfNormal("sd", 2, dims="term")
    c = whiten(mu, precision=np.eye(4) / sd**2)
    pm.Potential("prior_of_c", pm.logp(pm.Normal.dist(mu, sd), c))
    return c


# %%
with pm.Model(coords=coords):
    mixed_model(whitened)
    traces["whitened"] = pm.sample(**sampling)

# %% [markdown]
# All three forms had the same data, sampler and settings. A gradient is the sampler's
# unit of work.

# %%
rows = []
for name, idata in traces.items():
    ess = summary(idata, ["beta", "sd"]).ess_bulk
    thousands = idata["sample_stats"]["n_steps"].sum().item() / 1000
    rate = ess / thousands
    rows.append((name, rate["beta[intercept]"], rate["sd[time 3]"], rate.min()))
table = pd.DataFrame(rows, columns=["form", "fixed_intercept", "last_sd", "slowest"])
gain = table.slowest.iloc[-1] / table.slowest.iloc[:2].max()

# %% jupyter={"source_hidden": true} tags=["prose"]
caption = "Effective draws for each thousand gradients, in the mixed model."
work.keep(table, "build_efficiency", caption, f"{origin}; short chains", digits=2)
say(
    f"""A fit is as slow as its slowest parameter. By that measure, whitening gives
    {gain:.0f} times as many effective draws for each gradient as the better textbook
    form. These figures come from short chains, and are rough. The package samples in
    whitened coordinates."""
)

# %% [markdown]
# ## One man's likelihood
#
# The link to progression is that a man's hazard depends on his underlying level, free
# of its noise:
#
# $$h_i(t) = h_0(t)\exp\big[\gamma\log(\mathrm{density}_i) + \alpha_1 m_i(t) + \alpha_2\{m_i(t) - m_i(t-1)\}\big].$$
#
# With $H$ its integral, his chance of no progression by $t$ is $S(t) = e^{-H(t)}$. Take
# a man whose biopsy at $L$ was negative and whose next, at $R$, was positive. All we
# know is that he progressed in between, so his likelihood is $S(L) - S(R)$. Here it is
# for one man, with his curve from step 1 and made-up hazard parameters.

# %%
i = np.argmax(np.where(status == 1, R, 0))
t = np.linspace(0, R[i] + 1, 400)
own = by_c["c"].mean("sample").to_numpy()[i]
level, a_year_ago = time_basis(t) @ own, time_basis(t - 1) @ own
h = 0.06 * np.exp(0.2 * level + 2 * (level - a_year_ago))
S = np.exp(-np.cumsum(h) * t[1])

# %% jupyter={"source_hidden": true} tags=["prose"]
figure, (psa, hazard, survival) = plt.subplots(
    1, 3, figsize=(8.5, 2.8), sharex=True, layout="constrained"
)
psa.plot(visits.time[man == i], y[man == i], "k.", t, level, "C0")
hazard.plot(t, h, "C3")
hazard.fill_between(t, h, where=t <= L[i], color="grey", alpha=0.3)
hazard.fill_between(t, h, where=(t > L[i]) & (t <= R[i]), color="C3", alpha=0.3)
survival.plot(t, S, "C3")
survival.axhspan(*np.interp([R[i], L[i]], t, S), color="C3", alpha=0.3)
for axes, title in (
    (psa, "log2(PSA + 1), and m(t)"),
    (hazard, "Hazard h(t)"),
    (survival, "Survival S(t)"),
):
    axes.set(title=title, xlabel="Years since entry")
    axes.vlines([L[i], R[i]], 0, 1, "grey", ":", transform=axes.get_xaxis_transform())

caption = "One man's likelihood. The dotted lines are L and R."
work.keep(figure, "build_one_man", caption, origin)

# %% [markdown]
# His PSA contributes the t density of each point about the curve on the left. That
# curve sets the hazard in the middle. The grey area is $H(L)$, and the red one
# $H(R) - H(L)$. The chance of progression between $L$ and $R$ is the height of the band
# on the right:
#
# $$S(L) - S(R) = e^{-\text{grey}}\,(1 - e^{-\text{red}}).$$
#
# A man with no positive biopsy contributes $e^{-\text{grey}}$ alone. The same $c_i$ is
# in both the PSA factor and this one, and that is what makes the model joint.
#
# ## Step 2: a hazard with interval censoring
#
# The areas have no closed form, so we take each as a Gauss-Legendre sum. Knots crowd
# where events do, and one rule over all of follow-up could pass over a peak between
# them. So each span between knots gets its own three nodes (the package takes four).
#
# A `pm.Potential` adds a term to the log density. We use one for this likelihood, and
# one for the prior of the spline's weights.
#
# The weights give the log hazard of a man whose predictors are all zero, and no real
# man is like that. They would be strongly correlated with the hazard ratios. So the
# sampler moves the weights of a *typical* man, and we subtract what his predictors add.

# %% tags=["model"]
nodes, node_weights = np.polynomial.legendre.leggauss(3)


def area(log_hazard, start, stop):
    """Each man's integral of the hazard, from `start` to `stop`."""
    edges = np.clip(knots, start[:, None], stop[:, None])
    half = np.diff(edges)[..., None] / 2
    t = (edges[:, :-1, None] + half * (nodes + 1)).reshape(len(edges), -1)
    weights = (half * node_weights).reshape(t.shape)
    return (weights * pt.exp(log_hazard(t))).sum(axis=1)


def spline_weights(cause, typical):
    smoothing = pm.Gamma(f"{cause}_smoothing", 5, 0.5)
    g = pm.Flat(f"{cause}_spline", dims="spline") - typical
    roughness = (product(g, K) * g).sum()
    pm.Potential(f"{cause}_prior", (12 * pt.log(smoothing) - smoothing * roughness) / 2)
    return g


def progression_likelihood(log_hazard):
    grey, red = area(log_hazard, 0 * L, L), area(log_hazard, L, R)[status == 1]
    pm.Potential("progression", -grey.sum() + pt.log1mexp(-red).sum())


# %% [markdown]
# ## Step 3: the joint model, with treatment competing
#
# First, the paper lets a man's coefficients be correlated. Its prior of the covariance
# $\Omega$ is
#
# $$\Omega^{-1} \sim \mathrm{Wishart}\big(5,\ \{4\,\mathrm{diag}(a)\}^{-1}\big), \qquad a_j \sim \mathrm{Gamma}(0.5,\ 0.01).$$
#
# A Wishart is the multivariate form of the Gamma prior for a precision. With 5 degrees
# of freedom, one more than the number of effects, each correlation is uniform from -1
# to 1. A fixed scale would pull all the variances towards one value. So each effect has
# its own scale $a_j$, with a wide prior, which makes the prior of its SD a wide half-t
# (Huang and Wand 2013).


# %% tags=["model"]
def correlated(mu):
    a = pm.Gamma("a", 0.5, 0.01, dims="term")
    precision = pm.Wishart(
        "precision",
        nu=5,
        V=np.eye(4) / (4 * a),
        default_transform=CholeskyCovTransform(4),  # PyMC cannot infer the size here
        dims=("term", "other_term"),
    )
    c = whiten(mu, precision)

    # The multivariate normal's log density, but for a constant.
    half_log_determinant = pt.log(pt.diag(pt.linalg.cholesky(precision))).sum()
    squares = (product(c - mu, precision) * (c - mu)).sum()
    pm.Potential("prior_of_c", men * half_log_determinant - squares / 2)
    return c


# %% [markdown]
# Second, treatment gets a hazard of the same form, with parameters of its own. It is
# seen when it happens, so it has the usual survival likelihood. Writing $S_1$ for
# progression and $S_2$, $h_2$ for treatment:
#
# | status | likelihood |
# |---|---|
# | censored | $S_1(L)\,S_2(R)$ |
# | progressed | $\{S_1(L) - S_1(R)\}\,S_2(R)$ |
# | treated | $S_1(L)\,S_2(R)\,h_2(R)$ |
#
# Why model treatment at all, if we care about progression? Because men with rising PSA
# choose it more often. Their leaving says something about their $c_i$, and ignoring
# that would bias the rest.


# %% tags=["model"]
def log_hazard_of(cause, c):
    ratios = pm.Normal(f"{cause}_ratios", 0, 10, dims="predictor")
    gamma, on_level, on_change = ratios[0], ratios[1], ratios[2]
    g = spline_weights(cause, typical=gamma * density.mean() + on_level * y.mean())

    def log_hazard(t):
        level = (time_basis(t) * c[:, None]).sum(axis=2)
        change = ((time_basis(t) - time_basis(t - 1)) * c[:, None]).sum(axis=2)
        baseline = (baseline_basis(t) * g).sum(axis=2) + gamma * density[:, None]
        return baseline + on_level * level + on_change * change

    return log_hazard


with pm.Model(coords=coords) as joint_model:
    c = mixed_model(correlated)
    progression_likelihood(log_hazard_of("progression", c))
    treatment = log_hazard_of("treatment", c)
    at_exit = (status == 2) * treatment(R[:, None])[:, 0]
    pm.Potential("treatment", at_exit - area(treatment, 0 * R, R))

# %%
start = {name: by_c[name].mean("sample").to_numpy() for name in ("beta", "tau")}
start |= {"a": np.ones(4), "precision": np.eye(4)}
for cause in ("progression", "treatment"):
    start[f"{cause}_spline"] = np.full(12, -3.0)
names = ["progression_ratios", "treatment_ratios"]
longer = sampling | {"draws": 2 * sampling["draws"]}
if profile == "paper":  # long enough to converge
    longer |= {"chains": 4, "tune": 700, "draws": 1600, "target_accept": 0.95}
joint = pm.sample(model=joint_model, initvals=start, var_names=names, **longer)
ours = summary(joint, names)

# %% [markdown]
# ## Is it the package's model?
#
# That is the ICJM. Here are its log hazard ratios, beside the package's for the same
# men.

# %%
cohort = icjm.Cohort(patients, visits, origin="simulated")
fit = icjm.fit_model(cohort, "icjm1", seed, **work.sampling)
theirs = fit.summary().query("submodel in ['primary', 'competing']")
table = ours[["mean", "sd", "ess_bulk", "r_hat"]].reset_index(names="parameter")
table[["package_mean", "package_sd"]] = theirs[["mean", "sd"]].to_numpy()

apart = ((table["mean"] - table.package_mean) / table.sd).abs()
error = np.sqrt(1 / table.ess_bulk + 1 / theirs.ess_bulk.to_numpy())

# %% jupyter={"source_hidden": true} tags=["prose"]
show(table, f"{origin}.", 3)
say(
    f"""The two sets of means differ by at most {apart.max():.2f} posterior SDs.
    The largest of the six differences is {(apart / error).max():.1f} Monte Carlo
    standard errors. By chance, the largest of six passes 2.6 in one run of 20."""
)
divergences = joint["sample_stats"]["diverging"].sum().item()
converged = table.r_hat.max() <= 1.01 and table.ess_bulk.min() >= 400
verdict = "has converged" if converged and not divergences else "has not converged"
say(f"""The model built by hand **{verdict}**. The largest R-hat of these six is
{table.r_hat.max():.3f}, their smallest ESS is {table.ess_bulk.min():,.0f}, and
the number of divergences is {divergences}.
{"" if profile == "paper" else "The committed report has more men and draws."}""")

# %% [markdown]
# A test makes the exact comparison.
# `test_the_model_built_by_hand_has_the_packages_density` runs this notebook's cells,
# and evaluates both log densities at random points. It allows for the package's other
# coordinates, and for its integrating the scales $a$ out. **The two log densities then
# differ by a constant, to within 0.001.**
#
# ICJM 2 needs no new idea. The core ratio gets three more coefficients in the same
# $c_i$, a `pm.Binomial` likelihood on the logit of its own $m_i(t)$, and one more term
# in each hazard.

# %% jupyter={"source_hidden": true} tags=["set-up"]
show_versions()
