"""The names that `--method` takes.

They are spelt out here, so that a wrong one is refused before scikit-learn is imported. A test
holds them equal to those of `commands._methods.METHODS` and `covariance.SHORT_NAMES`.
"""

from reconcile._messages import listed, suggestion

RECONCILER_NAMES = (
    "auto",
    "bottom-up",
    "top-down",
    "level-conditional",
    "two-step",
    "iterative",
    "erm",
)
COVARIANCE_NAMES = (
    "ols",
    "struc",
    "wls",
    "wlsh",
    "wlsv",
    "acov",
    "sar1",
    "har1",
    "strar1",
    "sam",
    "ssam",
    "bdsam",
    "shr",
    "sshr",
    "bdshr",
    "wishart",
    "oasd",
    "csstr",
    "testr",
    "size",
)
METHOD_HELP = (
    f"{', '.join(RECONCILER_NAMES)}, or a covariance for MinT such as shr, wlsv, size or struc."
)


def require_method(name: str) -> str:
    """Return a method's name as it is spelt above, or raise if there is no such method."""
    name = name.lower().replace("_", "-")
    known = [*RECONCILER_NAMES, *COVARIANCE_NAMES]
    if name not in known:
        raise ValueError(
            f"There is no method {name!r}.{suggestion(name, known)} Choose among "
            f"{listed(known, len(known))}."
        )
    return name
