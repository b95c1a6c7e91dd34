"""The answers: by area, by edge and by coefficient."""

from typing import Any

import numpy as np
import xarray as xr

from ...inference.errors import InputError
from ...inference.results import discoveries, draws_of
from ...inference.settings import probability, real_number
from ...inference.tracing import fixed_sites
from .areas import Origin
from .layout import origin_of, reach_of

_COPIED = ("converged", "max_rhat", "min_ess", "divergences", "sampler", "truncation_bound")
_CHUNK = 2_000_000
_CHANGES = {"p_change": "p_jump"} | {
    f"change{x}": f"difference{x}" for x in ("", "_lower", "_upper")
}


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
            log 1.5, or 0.405; or in the units of a Gaussian y, by default 3/4 of its scatter.
        fdr: the share of listed boundaries that may be expected to have no such jump.
        threshold: for `p_exceed`; by default a relative risk of 1, or the whole map's probability
            or mean.

    Returns:
        By `area`: `observed` and `size`; `fitted` (a relative risk, probability or mean) with
        `lower` and `upper`; `p_exceed`; and `effect`, the part that the covariates, the trend and
        any `smooth` part leave. By `edge`: `id_a` and `id_b`; `p_differ`, that their labels
        differ, and `p_differ_prior`; `p_jump`; `difference`, b's effect less a's; and `boundary`,
        whether the edge is listed. By `coefficient`, in the covariates' units: `estimate`, with
        its `_sd`. Effects, differences and estimates have a `_lower` and `_upper`.

        With periods, areas and edges are by `time` too, beside the common `trend`. By `step` and
        `area` come the effect's `change`, `p_change`, that it exceeds the jump, and `changed`.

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
    shift = effect.mean(1, keepdims=True) * (reach_of(result) == "any")
    effect, (periods, count), borders = effect - shift, origin.grid, origin.borders

    areas = {"observed": origin.y, "size": origin.size} | _interval(fitted, tails, "fitted", "")
    areas |= {"p_exceed": (fitted > threshold).mean(0)} | _interval(effect, tails, "effect")
    every = _by_edge(origin.edges, labels, effect, jump, tails)
    every["p_differ_prior"] = np.asarray(result["scene/p_differ_prior"])
    edges = {name: x[: periods * len(borders)] for name, x in every.items()}
    edges["boundary"] = discoveries(edges["p_jump"], fdr)
    variables: dict[str, Any] = {
        name: (("time", dim), x.reshape(periods, -1))
        for dim, own in {"area": areas, "edge": edges}.items()
        for name, x in own.items()
    }
    ids = origin.ids[:count].astype(str)
    variables |= {"id_a": ("edge", ids[borders[:, 0]]), "id_b": ("edge", ids[borders[:, 1]])}
    coords, posterior = {"area": ids}, result["posterior"].to_dataset()
    if origin.modes is not None:
        variables["smooth"] = "area", posterior["smooth"].values.mean((0, 1))
    if origin.periods:
        changes = {new: every[old][periods * len(borders) :] for new, old in _CHANGES.items()}
        changes["changed"] = discoveries(changes["p_change"], fdr)
        variables |= {n: (("step", "area"), x.reshape(-1, count)) for n, x in changes.items()}
        trend = _interval(posterior["trend"].values.reshape(-1, periods), tails, "trend")
        variables |= {name: ("time", x) for name, x in trend.items()}
        coords |= {"time": np.array(origin.periods), "step": np.array(origin.periods[1:])}
    names, draws = _coefficients(result, origin)
    draws[:, [name == "intercept" for name in names]] += shift
    estimates = draws.mean(0), draws.std(0), *np.quantile(draws, tails, axis=0)
    ends = "", "_sd", "_lower", "_upper"
    variables |= {f"estimate{a}": ("coefficient", b) for a, b in zip(ends, estimates, strict=True)}
    summary = xr.Dataset(variables, coords | {"coefficient": np.array(names, str)})
    summary = summary if origin.periods else summary.isel(time=0)
    summary.attrs = {"level": level, "jump": jump, "fdr": fdr, "threshold": threshold}
    return summary.assign_attrs({n: result.attrs[n] for n in _COPIED}, family=origin.family)


def _by_area(result: xr.DataTree, origin: Origin, name: str) -> np.ndarray:
    draws = draws_of(result, name, "summarize").values
    if name == "labels" and draws.shape[2:] == origin.grid[1:]:
        draws = np.tile(draws.astype(np.int32, copy=False), origin.grid[0])
    if draws.shape[2:] != origin.ids.shape:
        raise InputError(f"summarize needs the site '{name}' to have one value for each area.")
    return draws.reshape(-1, len(origin.ids))


def _interval(
    draws: np.ndarray, tails: Any, name: str, prefix: str | None = None
) -> dict[str, Any]:
    lower, upper = np.quantile(draws, tails, axis=0)
    prefix = f"{name}_" if prefix is None else prefix
    return {name: draws.mean(0), f"{prefix}lower": lower, f"{prefix}upper": upper}


def _by_edge(
    edges: np.ndarray, labels: np.ndarray, effect: np.ndarray, jump: float, tails: Any
) -> dict[str, np.ndarray]:
    parts, step = [], max(_CHUNK // len(labels), 1)
    for start in range(0, len(edges), step):
        a, b = edges[start : start + step].T
        difference = effect.take(b, 1) - effect.take(a, 1)
        own = {
            "p_differ": labels.take(a, 1) != labels.take(b, 1),
            "p_jump": np.abs(difference) > jump,
        }
        own = {name: x.mean(0) for name, x in own.items()}
        parts.append(own | _interval(difference, tails, "difference"))
    return {name: np.concatenate([x[name] for x in parts]) for name in parts[0]}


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
