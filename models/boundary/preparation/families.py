"""The noise families in NumPy: which values each allows, and estimates for the pilot."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, xlogy

from ....inference.errors import InputError
from ....inference.settings import one_of

FAMILIES = ("gaussian", "bernoulli", "poisson", "exponential")


class Levels(NamedTuple):
    """The mean and standard deviation of a pixel in each region."""

    inside: float
    outside: float
    inside_noise: float
    noise: float

    @property
    def differ_in_mean(self) -> bool:
        """Whether brightness, more than noisiness, sets the regions apart."""
        return abs(self.inside - self.outside) > abs(self.inside_noise - self.noise)

    def at(self, share: Any) -> tuple[Any, Any]:
        return (
            self.outside + share * (self.inside - self.outside),
            self.noise + share * (self.inside_noise - self.noise),
        )


@dataclass(frozen=True)
class Noise:
    """What the user said about the two regions; see `prepare`."""

    family: str
    differ: str
    inside: str | None = None
    inside_noise: str | None = None

    def levels(self, values: np.ndarray, share: np.ndarray) -> Levels:
        """Estimates, given each pixel's share of the object."""
        weights = np.stack([share, 1 - share]).astype(float)
        overall, counts = values.mean(), weights.sum(1) + 1e-9
        gram = weights @ weights.T + 1e-6 * np.eye(2)
        means = overall + np.linalg.solve(gram, weights @ (values - overall))
        if self.differ == "variance":
            means[:] = overall
        if self.family == "gaussian":
            squares = (values - means @ weights) ** 2
            variances = weights @ squares / counts
            if self.differ == "mean":
                variances[:] = squares.mean()
            least = max(0.01 * abs(means[0] - means[1]), 0.01 * variances.max() ** 0.5, 1e-150)
            return Levels(*means, *np.maximum(np.sqrt(variances), least))
        if self.family == "bernoulli":
            means = (np.clip(means, 0, 1) * counts + 0.5) / (counts + 1)
        else:
            least = 0.5 / (counts + 1) if self.family == "poisson" else 1e-6 * overall + 1e-150
            means = np.maximum(means, least)
        return Levels(*means, *self.sd(means, 0.0))

    def sd(self, mean: Any, noise: Any) -> Any:
        if self.family == "bernoulli":
            return np.sqrt(mean * (1 - mean))
        if self.family == "poisson":
            return np.sqrt(mean)
        return mean if self.family == "exponential" else noise

    def log_density(self, values: np.ndarray, levels: Levels, share: Any) -> np.ndarray:
        """Up to a term that depends on the values alone."""
        mean, noise = levels.at(share)
        if self.family == "bernoulli":
            return xlogy(values, mean) + xlogy(1 - values, 1 - mean)
        if self.family == "poisson":
            return xlogy(values, mean) - mean
        if self.family == "exponential":
            return -np.log(mean) - values / mean
        return -np.log(noise) - 0.5 * ((values - mean) / noise) ** 2

    def log_ratio(self, values: np.ndarray, levels: Levels) -> np.ndarray:
        return self.log_density(values, levels, 1.0) - self.log_density(values, levels, 0.0)

    def contrast(self, levels: Levels) -> float:
        """The root of the regions' symmetric KL divergence: for Gaussians, the step in sds."""
        a, b, s, t = levels
        if self.family == "gaussian":
            squared = ((a - b) ** 2 * (s**-2 + t**-2) + (s / t - t / s) ** 2) / 2
        else:  # the log ratio is linear in the value
            squared = -np.diff(self.log_ratio(np.array([a, b]), levels))[0]
        return float(np.sqrt(max(squared, 0.0)))

    def votes(self, values: np.ndarray, inside: np.ndarray, outside: np.ndarray) -> "Votes":
        """Turn values into noisy votes, whose mean is 1 over `inside` and 0 over `outside`."""
        if inside.sum() < 2 or outside.sum() < 2:
            return Votes(np.full(len(values), 0.5), 0.0)
        known = inside | outside
        levels = self.levels(values[known], inside[known])
        chance = expit(self.log_ratio(values, levels))
        low, high = chance[outside].mean(), chance[inside].mean()
        if not high - low > 1e-9:
            return Votes(np.full(len(values), 0.5), 0.0)
        votes = (chance - low) / (high - low)
        return Votes(votes, 1 / max((votes[inside].var() + votes[outside].var()) / 2, 0.01))


class Votes(NamedTuple):
    """`strength` is one over the variance of a vote."""

    values: np.ndarray
    strength: float


def check_noise(
    values: np.ndarray, family: str, differ: str | None, inside: Any, inside_noise: Any
) -> tuple[Noise, np.ndarray]:
    """The options, checked against the values; and the values, as 0 and 1 if they are binary."""
    one_of("family", family, ("auto", *FAMILIES))
    one_of("differ", differ, (None, "mean", "variance", "both"))
    one_of("inside", inside, (None, "higher", "lower"))
    one_of("inside_noise", inside_noise, (None, "higher", "lower"))
    present = np.isfinite(values)
    low, high = np.nanmin(values), np.nanmax(values)
    between = present & (values != low) & (values != high)
    if family == "auto":
        family = "gaussian" if between.any() or differ or inside_noise else "bernoulli"

    def refuse(wrong: np.ndarray, need: str) -> None:
        if wrong.any():
            first = tuple(int(i) for i in np.argwhere(wrong)[0])
            raise InputError(
                f"The {family} family needs {need}, but {wrong.sum()} pixels are not: the first, "
                f"at {first}, is {values[first]:g}. Use the gaussian family for such values."
            )

    if family == "bernoulli":
        refuse(between, f"two values only, such as {low:g} and {high:g}")
        values = np.where(present, values == high, np.nan)
    elif family == "poisson":
        refuse(present & (values != np.round(values)), "counts, which are whole numbers")
    if family in ("poisson", "exponential"):
        refuse(values < 0, "values that are zero or above")
    if family == "exponential" and np.mean(values[present] == 0) > 0.2:
        refuse(values == 0, "values that are nearly all above zero")

    if family != "gaussian" and (differ not in (None, "mean") or inside_noise):
        raise InputError(f"The {family} family has no variance of its own to differ or be ordered.")
    differ = differ or ("both" if family == "gaussian" else "mean")
    if (inside and differ == "variance") or (inside_noise and differ == "mean"):
        name = "inside" if differ == "variance" else "inside_noise"
        raise InputError(f"{name} orders something that is equal when only the {differ} differs.")
    return Noise(family, differ, inside, inside_noise), values
