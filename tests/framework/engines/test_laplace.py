import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import kalmanac as km
from kalmanac import families
from support.dense import assert_close, central_difference, joint, random_case

AR = km.StateSpace(0.8, 0.3, 1.0, obs_intercept=0.5)
WALK = km.StateSpace(1.0, 0.1, 1.0)
FAMILIES = [
    (families.Poisson(2.0), lambda x: stats.poisson(2 * np.exp(x))),
    (families.Binomial(5), lambda x: stats.binom(5, expit(x))),
    (families.NegativeBinomial(3.0), lambda x: stats.nbinom(3, 3 / (3 + np.exp(x)))),
    (families.Gamma(2.5), lambda x: stats.gamma(2.5, scale=np.exp(x) / 2.5)),
    (families.StudentT(5, 0.4), lambda x: stats.t(5, x, 0.4)),
    (families.StochasticVolatility(), lambda x: stats.norm(0, np.exp(x / 2))),
    (families.Gaussian(0.3), lambda x: stats.norm(x, 0.3**0.5)),
]


def log_density(distribution, y):
    return distribution.logpmf(y) if hasattr(distribution.dist, "logpmf") else distribution.logpdf(y)


def by_quadrature(law, y):
    """The likelihood and the posterior mean and variance of the signal of AR, on a fine grid of states."""
    grid = np.linspace(-7, 7, 701)
    moves = stats.norm(0.8 * grid[:, None], 0.3**0.5).pdf(grid) * 0.02
    seen = [np.ones(701) if np.isnan(value) else np.exp(log_density(law(grid + 0.5), value)) for value in y]
    forward, backward = [stats.norm(0, (0.3 / 0.36) ** 0.5).pdf(grid) * 0.02 * seen[0]], [np.ones(701)]
    for now, later in zip(seen[1:], seen[:0:-1], strict=True):
        forward.append(forward[-1] @ moves * now)
        backward.append(moves @ (backward[-1] * later))
    posterior = np.array(forward) * backward[::-1] / forward[-1].sum()
    mean = posterior @ grid
    return np.log(forward[-1].sum()), mean + 0.5, posterior @ grid**2 - mean**2


@pytest.mark.parametrize(("family", "law"), FAMILIES)
def test_densities_derivatives_and_moments_are_scipys(family, law):
    x = np.linspace(-2, 2, 9)
    y = family.sample(np.random.default_rng(0), x)
    assert_close(family.log_density(y, x), log_density(law(x), y))
    gradient, hessian = family.derivatives(y, x)
    assert_close(gradient, central_difference(lambda x: family.log_density(y, x), x, 1.0), 1e-8)
    assert_close(hessian, central_difference(lambda x: family.derivatives(y, x)[0], x, 1.0), 1e-8)
    assert_close(family.moments(x), law(x).stats())
    draws = family.sample(np.random.default_rng(0), np.full(100_000, 0.3))
    np.testing.assert_allclose(
        [1 + draws.mean(), draws.var()], np.array(law(0.3).stats()) + np.array([1, 0]), rtol=0.04
    )


@pytest.mark.parametrize(("family", "law"), FAMILIES)
def test_importance_sampling_matches_quadrature_within_its_own_error(family, law, on_each_form):
    model = km.NonGaussian(AR, family)
    y = model.simulate(15, seed=1).y[:, 0]
    y[[0, 7]] = np.nan
    y[4] = {families.StudentT: 4.0, families.StochasticVolatility: 0.0}.get(type(family), y[4])
    loglik, mean, var = by_quadrature(law, y)
    smoothed = model.smooth(y, draws=20_000, **on_each_form)
    assert abs(smoothed.loglik - loglik) < 4 * smoothed.loglik.se + 1e-9 and smoothed.loglik.se < 0.02
    assert (np.abs(smoothed.signal_mean - mean) < 5 * smoothed.signal_mean_se + 1e-9).all()
    np.testing.assert_allclose(smoothed.signal_var, var, rtol=0.15)


def test_indefinite_curvature_gives_the_dense_mode_determinant_and_draws(on_each_form):
    family, y = families.StudentT(3, 0.3), np.array([0.4, 0.7, 3.0, 0.2, np.nan, -2.0, 0.6, 0.5])
    arrays = {
        name: getattr(AR, name)
        for name in ("transition", "state_cov", "design", "initial_mean", "initial_cov", "diffuse")
    }
    prior, seen = joint(arrays, 8)[1][:8, :8], ~np.isnan(y)
    smoothed = km.NonGaussian(AR, family).smooth(y, draws=60_000, **on_each_form)
    mode = smoothed.signal_mode
    gradient, hessian = (np.nan_to_num(part) for part in family.derivatives(y, mode))
    assert hessian.max() > 0
    assert_close(prior @ gradient, mode - 0.5)
    cov = np.linalg.inv(np.linalg.inv(prior) - np.diag(hessian))
    laplace = family.log_density(y, mode)[seen].sum() + stats.multivariate_normal(cov=prior).logpdf(mode - 0.5)
    laplace += 0.5 * np.linalg.slogdet(2 * np.pi * cov)[1]
    assert km.NonGaussian(AR, family).loglik(y, **on_each_form) == pytest.approx(laplace, abs=1e-10)
    assert_close(np.cov(smoothed.draws[..., 0].T), cov, 0.03)


def gaussian_pair(correlated):
    arrays, y = random_case(1, steps=12, m=3, diffuse=2, varying=True, correlated=correlated)
    return km.StateSpace(**arrays), km.StateSpace(**arrays | {"obs_cov": None}), arrays["obs_cov"], y


def test_a_gaussian_family_gives_the_exact_gaussian_answer():
    exact, bare, noise, y = gaussian_pair(correlated=False)
    smoothed = km.NonGaussian(bare, families.Gaussian(np.einsum("tii->ti", noise))).smooth(y, draws=50)
    assert smoothed.loglik == pytest.approx(exact.loglik(y), abs=1e-10) and smoothed.ess == pytest.approx(50)
    assert_close(smoothed.mean, exact.smooth(y).mean)
    assert_close(smoothed.cov, exact.smooth(y).cov)


def test_a_users_family_may_couple_the_series_and_have_gaps():
    exact, bare, noise, y = gaussian_pair(correlated=True)
    seen = ~np.isnan(y)
    padded = np.where(seen[:, :, None] & seen[:, None, :], noise, np.eye(3))
    precision = np.linalg.inv(padded) * seen[:, :, None]

    def gradient(y, x):
        return np.einsum("tij,tj->ti", precision, np.nan_to_num(y - x))

    def density(y, x):
        constant = seen.sum(axis=1) * np.log(2 * np.pi) + np.linalg.slogdet(padded)[1]
        return -0.5 * (constant + (np.nan_to_num(y - x) * gradient(y, x)).sum(axis=1))

    smoothed = km.NonGaussian(bare, families.Custom(density, gradient, lambda y, x: -precision)).smooth(y, draws=20)
    assert smoothed.loglik == pytest.approx(exact.loglik(y), abs=1e-9)
    assert_close(smoothed.cov, exact.smooth(y).cov)


def test_the_laplace_score_is_exact_for_a_coupled_family_and_for_mixed_ones():
    def shares(x):
        return np.exp(x) / (1 + np.exp(x).sum(axis=1, keepdims=True))

    multinomial = families.Custom(
        lambda y, x: (y * x).sum(axis=1) - 9 * np.log1p(np.exp(x).sum(axis=1)),
        lambda y, x: y - 9 * shares(x),
        lambda y, x: 9 * shares(x)[:, :, None] * (shares(x)[:, None] - np.eye(2)),
    )
    y = np.random.default_rng(0).multinomial(9, [0.2, 0.3, 0.5], 25)[:, :2].astype(float)
    y[5] = np.nan
    for family in (multinomial, ["negative_binomial", "student_t"]):
        model = km.MARSS(Z=[[1], ["z"]], B="unconstrained", family=family)
        point = model.fit(y, draws=0, max_iter=1).params
        direction = point * np.cos(np.arange(len(point)))
        slope = central_difference(lambda p, m=model: m.loglik(y, p, draws=0), point, direction)
        assert model.score(y, point, draws=0) @ direction == pytest.approx(slope, rel=1e-6)


def test_a_fixed_level_is_a_generalised_linear_model():
    counts, effort = np.array([3.0, 0, 7, 2, 5]), np.array([1.0, 0.5, 2, 1, 3])
    mode = km.NonGaussian(WALK.replace(state_cov=0.0), families.Poisson(effort)).mode(counts)
    assert_close(mode, np.full(5, np.log(17 / 7.5)))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_all_zero_counts_have_no_finite_mode(family):
    with pytest.raises(km.KalmanacError, match="No finite mode exists"):
        km.NonGaussian(WALK, family).mode(np.zeros(50))
    with pytest.raises(km.KalmanacError, match="no finite mode exists"):
        km.Structural(family=family).fit(np.zeros(50))
    batch = km.NonGaussian(WALK, family).smooth(np.stack([np.zeros((50, 1)), np.arange(50)[:, None] % 2]), draws=200)
    assert "no finite mode" in batch.status[0] and batch.status[1] == "ok" and np.isnan(batch.mean[0]).all()
    assert batch.loglik[1] == pytest.approx(km.NonGaussian(WALK, family).loglik(np.arange(50) % 2, 200), abs=1e-9)


def test_unreliable_weights_are_reported():
    model = km.NonGaussian(km.StateSpace(0.0, 25.0, 1.0), "binomial")
    with pytest.warns(km.KalmanacWarning, match="weights are unreliable"):
        model.loglik(np.arange(200) % 2, draws=500)


def test_a_count_forecast_is_a_distribution():
    model = km.NonGaussian(AR, "poisson")
    y = model.simulate(30, seed=3).y[:, 0]
    forecast, before = model.forecast(y, 2, draws=40_000), by_quadrature(stats_poisson, y)[0]
    table = forecast.probabilities(40)
    exact = [np.exp(by_quadrature(stats_poisson, [*y, count])[0] - before) for count in range(41)]
    np.testing.assert_allclose(table.iloc[0, :8], exact[:8], rtol=0.03)
    assert forecast.mean[0] == pytest.approx(exact @ np.arange(41), rel=0.005)
    assert forecast.interval(0.9)[1][0] == (table.iloc[0].cumsum() >= 0.95).idxmax()
    assert_close(model.sample(y, 3000).mean(axis=0), model.smooth(y).mean, 0.05)


def stats_poisson(x):
    return stats.poisson(np.exp(x))


@pytest.mark.parametrize(
    "model",
    [km.Structural(family="gamma"), km.MARSS(B="unconstrained", U="zero", x0="zero", A="unequal", family="gamma")],
)
def test_monte_carlo_em_ends_where_the_sampled_likelihood_does(model):
    y = km.NonGaussian(km.StateSpace(0.95, 0.1, 1.0), families.Gamma(4.0)).simulate(120, seed=0).y
    direct, by_em = model.fit(y), model.fit(y, method="mcem")
    assert by_em.converged and "mcem" in set(by_em.trace["stage"])
    assert (np.abs(by_em.params - direct.params) < 0.1 * direct.std_errors()).all()


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("poisson", -1, r"y is -1 at row 3 \(2002\), column 'b'.*not negative"),
        ("poisson", 0.5, "whole number"),
        (families.Binomial(4), 5, "between 0 and"),
        (families.Gamma(2), 0, "positive number"),
        (families.Poisson([[1, 1], [1, 1], [1, 0]]), 1, r"row 3 .* column 'b'.*exposure must be a positive"),
        (families.Poisson(np.ones((5, 3))), 1, "must cover 3 steps of 2 series"),
        (families.Gamma(), 1, "needs numbers for its shape"),
        (["poisson"] * 3, 1, "3 families for the 2 series"),
        ("poison", 1, "Unknown family"),
    ],
)
def test_values_outside_the_support_are_refused_by_row_and_column(family, value, message):
    y = pd.DataFrame({"a": [1, 2, 3], "b": [1, np.nan, value]}, index=[2000, 2001, 2002])
    with pytest.raises(km.KalmanacError, match=message):
        km.NonGaussian(km.StateSpace(1.0, 0.1, [[1.0], [1.0]]), family).mode(y)


def test_the_moments_of_a_distant_forecast_do_not_hang_on_a_few_draws():
    model, y = km.NonGaussian(WALK, "poisson"), np.resize([7, 9, 12], 30)
    forecast, last = model.forecast(y, 40), model.smooth(y, draws=20_000)
    var = last.signal_var[-1] + 0.1 * np.arange(1, 41)
    mean = np.exp(last.signal_mean[-1] + var / 2)
    np.testing.assert_allclose(forecast.mean, mean, rtol=0.02)
    np.testing.assert_allclose(forecast.se, np.sqrt(mean + mean**2 * np.expm1(var)), rtol=0.04)


def test_the_monte_carlo_error_of_the_states_is_their_spread_over_seeds():
    model = km.NonGaussian(km.StateSpace(0.8, 0.3, 1.0), "poisson")
    y = model.simulate(15, seed=0).y
    runs = [model.smooth(y, draws=400, seed=seed) for seed in range(60)]
    spread, stated = np.std([run.mean for run in runs], axis=0), np.mean([run.mean_se for run in runs], axis=0)
    assert 0.8 < np.mean(stated / spread) < 1.25
