"""Two published simulation designs at a reduced size, on a total, two groups and four leaves."""

import numpy as np
from scipy import signal, stats

import reconcile as rc
from benchmarks import mint_paper
from benchmarks.pages import markdown_table
from reconcile.metrics import energy_score
from reconcile.probabilistic import ScoreOptimalReconciler

TREE = rc.CrossSectionalHierarchy([[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1]])
BURN_IN = 100
# Design 3, T = 180, steps 1 to 16: the total, the groups, the leaves, and all series.
TABLE_4 = {
    "bottom-up": (6.0, 1.3, 0.0, 1.6),
    "ols": (-2.5, -3.4, -1.8, -2.4),
    "wlsv": (-2.3, -3.6, -2.4, -2.7),
    "struc": (-1.7, -3.1, -1.7, -2.1),
    "sam": (-1.8, -3.1, -1.2, -1.9),
    "shr": (-2.2, -3.8, -2.6, -2.9),
}


def _arima(ar, ma, shocks, rng):
    series = signal.lfilter([1, *ma], [1, *np.negative(ar)], shocks)[BURN_IN:]
    return np.cumsum(series) if rng.integers(2) else series


def _with_cancelling_noise(leaves, variances, rng):
    """Add one noise that cancels within each group, and one that cancels in the total."""
    noise = rng.normal(size=(len(leaves), 2)) * np.sqrt(variances)
    return TREE.aggregate(leaves + noise @ [[-1, 1, -1, 1], [-0.5, -0.5, 0.5, 0.5]])


def _coefficients(rng, reach):
    last = rng.uniform(0.5, 0.7)
    return [[], [last], [rng.uniform(-reach(last), reach(last)), last]][rng.integers(3)]


def smoothing_design(n_runs=1000, length=180, horizon=16):
    """Design 3 of Wickramasuriya, Athanasopoulos and Hyndman, against their Table 4."""
    from statsforecast.models import AutoETS

    rng = np.random.default_rng(0)
    methods = {name: mint_paper.method(name, TREE) for name in [*TABLE_4, "auto"]}
    errors = {name: [] for name in ["base", *methods]}
    for _ in range(n_runs):
        leaves = [
            _arima(
                _coefficients(rng, lambda last: 1 - last),
                _coefficients(rng, lambda last: (1 + last) / 3.4),
                rng.normal(size=BURN_IN + length),
                rng,
            )
            for _ in range(4)
        ]
        past, actual = np.split(
            _with_cancelling_noise(np.transpose(leaves), (10, 6), rng), [-horizon]
        )
        base, residuals = mint_paper.forecast_each(AutoETS(), past, horizon)
        errors["base"].append(actual - base)
        for name, method in methods.items():
            errors[name].append(actual - method.fit(residuals).transform(base))
    levels = dict(zip(("Total", "Groups", "Leaves"), TREE.levels.values(), strict=True))
    changes = mint_paper.changes(errors, levels | {"All": ...})
    ours, theirs = (
        sorted(TABLE_4, key=lambda name: table[name][-1]) for table in (changes, TABLE_4)
    )
    gap = max(abs(changes[name][-1] - TABLE_4[name][-1]) for name in TABLE_4)
    return (
        f"{mint_paper.beside(changes, TABLE_4, [*levels, 'All'])}\n\nOver all series, the order "
        f"{'is' if ours == theirs else '**is not**'} the paper's, and the largest difference is "
        f"{gap:.1f} points."
    )


def _gumbel_pair(theta, size, rng):
    """Marshall and Olkin's method, with a positive stable frailty."""
    frailty = stats.levy_stable.rvs(
        1 / theta, 1, scale=np.cos(np.pi / 2 / theta) ** theta, size=size, random_state=rng
    )
    return np.exp(-((rng.exponential(size=(2, size)) / frailty) ** (1 / theta)))


def _one_step_forecasts(series, n_fitted, most_lags=10):
    """Forecast by an autoregression with its order chosen by AIC on the first `n_fitted` values."""
    lagged = np.lib.stride_tricks.sliding_window_view(series[:-1], most_lags)[:, ::-1]
    features, targets = np.column_stack([np.ones(len(lagged)), lagged]), series[most_lags:]
    known, candidates = slice(n_fitted - most_lags), []
    for count in range(1, most_lags + 2):
        forecasts = (
            features[:, :count] @ np.linalg.lstsq(features[known, :count], targets[known])[0]
        )
        aic = known.stop * np.log(np.mean((targets - forecasts)[known] ** 2)) + 2 * count
        candidates.append((aic, count, forecasts))
    return np.r_[np.full(most_lags, np.nan), min(candidates)[2]]


def nonparametric_design(n_runs=20, n_fitted=500, n_learnt=100, n_tested=100, n_draws=200):
    """Gamakumara's design with Gumbel-copula errors: mean energy score one step ahead."""
    rng = np.random.default_rng(0)
    forms = {"covariance": 5.36, "cholesky": 5.37, "normalized_cholesky": 5.37, "projection": 5.38}
    source = {"base": 5.71, "ols": 5.51, "wlsv": 5.43, "shr": 5.33} | {
        f"optimal, {k}": v for k, v in forms.items()
    }
    scores = {name: [] for name in source}
    for _ in range(n_runs):
        size = BURN_IN + n_fitted + n_learnt + n_tested
        shocks = stats.beta.ppf(
            np.vstack([_gumbel_pair(theta, size, rng) for theta in (10, 8)]), 1, 3
        )
        leaves = [
            _arima(
                rng.uniform(0.3, 0.5, rng.integers(1, 3)),
                rng.uniform(0.3, 0.7, rng.integers(1, 3)),
                own - 0.25,
                rng,
            )
            for own in shocks
        ]
        actual = _with_cancelling_noise(np.transpose(leaves), (10, 7), rng)
        base = np.transpose([_one_step_forecasts(series, n_fitted) for series in actual.T])
        residuals = (actual - base)[~np.isnan(base[:, 0])][: -n_learnt - n_tested]
        draws = base[n_fitted:] + rng.choice(residuals, (n_draws, n_learnt + n_tested))
        learnt, tested = np.split(draws, [n_learnt], axis=1)
        results = {"base": tested}
        for name in ("ols", "wlsv", "shr"):
            results[name] = rc.MinTReconciler(TREE, name).fit(residuals).transform_samples(tested)
        for form in forms:
            optimal = ScoreOptimalReconciler(TREE, parameterization=form, random_state=0)
            optimal.fit(learnt, actual[n_fitted:-n_tested])
            results[f"optimal, {form}"] = optimal.transform_samples(tested)
        for name, result in results.items():
            scores[name].append(energy_score(actual[-n_tested:], result))
    ranks = dict(zip(source, stats.rankdata(list(source.values()), "min"), strict=True))
    return markdown_table(
        [
            {
                "Method": name,
                "Here": f"{np.mean(scores[name]):.3f}",
                "Rank": rank,
                "Source": source[name],
                "Source's rank": ranks[name],
            }
            for rank, name in enumerate(sorted(source, key=lambda name: np.mean(scores[name])), 1)
        ]
    )
