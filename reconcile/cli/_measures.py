"""Options of the form NAME=VALUE, which name measures, their ratios, and quantiles."""

from collections.abc import Sequence


def pairs_of(flag: str, texts: Sequence[str] | None, example: str) -> dict[str, str]:
    """Read each NAME=VALUE that a repeatable flag was given."""
    pairs: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise ValueError(f"{flag} must be like {example}; got {text!r}.")
        if name in pairs:
            raise ValueError(f"{flag} names {name!r} twice. Keep one.")
        pairs[name] = value
    return pairs


def ratios_of(texts: Sequence[str] | None) -> dict[str, tuple[str, str]]:
    """Return the numerator and the denominator of each `--ratio`."""
    example = "price=revenue/units"
    ratios = {}
    for name, quotient in pairs_of("--ratio", texts, example).items():
        parts = [part.strip() for part in quotient.split("/")]
        if len(parts) != 2 or not all(parts):
            raise ValueError(
                f"--ratio must be like {example}, with one / between two columns; got {quotient!r}."
            )
        ratios[name] = (parts[0], parts[1])
    return ratios


def quantiles_of(texts: Sequence[str] | None) -> dict[str, float]:
    """Return the probability of each `--quantile`."""
    quantiles = {}
    for name, text in pairs_of("--quantile", texts, "low=0.1").items():
        try:
            probability = float(text)
        except ValueError:
            probability = 0.0
        if not 0 < probability < 1:
            raise ValueError(f"--quantile needs a probability, as in {name}=0.1; got {text!r}.")
        quantiles[name] = probability
    return quantiles
