"""The answers: by area, by edge and by coefficient."""

import numpy as np
import xarray as xr

from ...inference.errors import InputError
from ...inference.results import discoveries, draws_of
from ...inference.settings import probability, real_number
from ...inference.tracing import fixed_sites
from .areas import Origin
from .layout import origin_of

_COPIED = ("converged", "max_rhat", "min_ess", "divergences", "sampler", "truncation_bound")
_CHUNK = 2_000_000


def summarize(
    result: xr.DataTree,
    *,
    level: float = 0.95,
    jump: float | None = None,
    fdr: float = 0.05,
    threshold: float | None = None,
) -> xr.Dataset:
    """Posterior means and probabilities, with credible intervals at `level`.

    Args:
        result: from `fit` or `load`.
        jump: the difference in `effect` that counts: a log risk ratio or log odds ratio, by default
            log 1.5; or in the units of a Gaussian y, by default 3/4 of its residual scatter.
        fdr: the share of listed boundaries that may be expected to have no such jump.
        threshold: for `p_exceed`; by default a relative risk of 1, or the whole map's probability
            or mean.

    Returns:
        By `area`: `fitted` (a relative risk, probability or mean) with `lower` and `upper`,
        `p_exceed`, and `effect`, the part that the covariates leave. By `edge`: `id_a` and `id_b`;
        `p_differ`, that their labels differ, and `p_differ_prior`; `p_jump`; `difference`, b's
        effect less a's; and `boundary`, whether the edge is listed. By `coefficient`, in the
        covariates' units: `estimate`, with its `_sd`, `_lower` and `_upper`.

    Example:
        >>> edges = summarize(result).drop_dims(["area", "coefficient"]).to_dataframe()
        >>> edges[edges.boundary]
    """
    origin, level, fdr = origin_of(result), probability("level", level), probability("fdr", fdr)
    jump = real_number("jump", result["scene"].attrs["jump"] if jump is None else jump, 0)
    usual = origin.overall if origin.family in ("gaussian", "binomial") else 1.0
    threshold = real_number("threshold", usual if threshold is None else threshold, -np.inf)
    tails = (1 - level) / 2, (1 + level) / 2
    fitted, effect, labels = (_by_area(result, origin, n) for n in ("fitted", "effect", "labels"))

    lower, upper = np.quantile(fitted, tails, axis=0)
    areas = {"fitted": fitted.mean(0), "lower": lower, "upper": upper}
    areas |= {"p_exceed": (fitted > threshold).mean(0), "effect": effect.mean(0)}
    p_differ, p_jump = _edge_probabilities(origin.edges, labels, effect, jump)
    a, b = origin.edges.T
    edges = {
        "id_a": origin.ids[a].astype(str),
        "id_b": origin.ids[b].astype(str),
        "p_differ": p_differ,
        "p_differ_prior": result["scene"]["p_differ_prior"].values,
        "p_jump": p_jump,
        "difference": areas["effect"][b] - areas["effect"][a],
        "boundary": discoveries(p_jump, fdr),
    }
    names, draws = _coefficients(result, origin)
    estimates = draws.mean(0), draws.std(0), *np.quantile(draws, tails, axis=0)
    ends = "", "_sd", "_lower", "_upper"
    summary = xr.Dataset(
        {name: ("area", x) for name, x in areas.items()}
        | {name: ("edge", x) for name, x in edges.items()}
        | {f"estimate{end}": ("coefficient", x) for end, x in zip(ends, estimates, strict=True)},
        {"area": origin.ids.astype(str), "coefficient": np.array(names, str)},
    )
    summary.attrs = {"level": level, "jump": jump, "fdr": fdr, "threshold": threshold}
    return summary.assign_attrs({n: result.attrs[n] for n in _COPIED}, family=origin.family)


def _by_area(result: xr.DataTree, origin: Origin, name: str) -> np.ndarray:
    draws = draws_of(result, name, "summarize").values
    if draws.shape[2:] != origin.ids.shape:
        raise InputError(f"summarize needs the site '{name}' to have one value for each area.")
    return draws.reshape(-1, len(origin.ids))


def _edge_probabilities(
    edges: np.ndarray, labels: np.ndarray, effect: np.ndarray, jump: float
) -> np.ndarray:
    found, step = np.empty((2, len(edges))), max(_CHUNK // len(labels), 1)
    for start in range(0, len(edges), step):
        a, b = edges[start : start + step].T
        events = labels.take(a, 1) != labels.take(b, 1), np.abs(effect[:, a] - effect[:, b]) > jump
        found[:, start : start + step] = [event.mean(0) for event in events]
    return found


def _coefficients(result: xr.DataTree, origin: Origin) -> tuple[list[str], np.ndarray]:
    """Those of the shipped model's sites that this fit has, whether sampled or fixed."""
    posterior, names = result["posterior"].to_dataset(), []
    fixed = fixed_sites(result)
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    columns = [np.empty((count, 0))]
    sites = {"intercept" if "intercept" in posterior else "level": ("intercept",)}
    for site, own in (sites | {"slopes": origin.names}).items():
        draws = posterior[site].values.reshape(count, -1) if site in posterior else None
        draws = np.tile(fixed[site].values, (count, 1)) if site in fixed else draws
        if draws is not None and draws.shape[1] == len(own):
            names += own
            columns.append(draws)
    return names, np.hstack(columns)
