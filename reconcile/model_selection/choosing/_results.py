"""What was tried and chosen, as a table and in words."""

from typing import Any

import numpy as np

from reconcile._messages import counted, listed, warn
from reconcile.exceptions import FallbackWarning
from reconcile.linalg import Array
from reconcile.model_selection.choosing._trials import Trials


def results_table(names: list[str], trials: Trials, weights: Array) -> dict[str, Any]:
    """Return the columns of `AutoReconciler.cv_results_`."""
    scores = trials.scores()
    best_first = np.argsort(-scores, kind="stable")
    return {
        "candidate": names,
        "mean_test_score": scores,
        "rank_test_score": np.argsort(best_first) + 1,
        "weight": weights,
        "error": trials.failures,
    }


def summary_of(results: dict[str, Any], score: float, n_rows: int) -> str:
    """Put a `results_table` into a paragraph, with the `score` of its mean on `n_rows` rows."""
    names = results["candidate"]
    choice = _choice_in_words(names, results["weight"])
    rows = counted(n_rows, "row")
    if np.isnan(score):
        return f"{choice} With {rows} of errors, there is no test."

    scores = results["mean_test_score"]
    ranked = [index for index in np.argsort(-scores) if not np.isnan(scores[index])]
    alone = ", ".join(f"{names[index]} {1 - scores[index]:.3f}" for index in ranked)
    sentences = [
        choice,
        f"On {rows} of past errors, held out in blocks, the mean squared error relative to the "
        f"base forecasts was {1 - score:.3f} (below 1 is a gain).",
        f"Alone, they scored: {alone}.",
    ]
    for name, failure in zip(names, results["error"], strict=True):
        if failure:
            sentences.append(f"{name} failed: {failure}")
    return " ".join(sentences)


def _choice_in_words(names: list[str], weights: Array) -> str:
    chosen = [index for index in np.argsort(-weights) if weights[index]]
    if len(chosen) == 1:
        return f"The forecasts are those of {names[chosen[0]]}."
    shares = ", ".join(f"{names[index]} ({weights[index]:.0%})" for index in chosen)
    return f"The forecasts are the weighted mean of {shares}."


def warn_of_failures(names: list[str], failures: list[str]) -> None:
    """Warn of the candidates that failed, if any did."""
    failed = {name: failure for name, failure in zip(names, failures, strict=True) if failure}
    if not failed:
        return
    first_failure = next(iter(failed.values()))
    message = f"Left out {listed(failed)}, which failed. The first: {first_failure}"
    warn(FallbackWarning(message, kind="failed_candidates", override="candidates", failures=failed))
