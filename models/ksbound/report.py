"""A fit in words."""

from typing import Any

import numpy as np
import xarray as xr

_LISTED = 5
FITTED = {"gaussian": "mean", "binomial": "probability"}


def jump_text(summary: xr.Dataset) -> str:
    jump, family = summary.attrs["jump"], summary.attrs["family"]
    if family == "gaussian":
        return f"a jump above {jump:.3g}"
    return f"{'an odds' if family == 'binomial' else 'a risk'} ratio above {np.exp(jump):.3g}"


def ranked(summary: xr.Dataset) -> np.ndarray:
    """The edges, from the likeliest jump to the least likely; among equals, the largest first."""
    return np.lexsort((-np.abs(summary["difference"].values), -summary["p_jump"].values))


def facts(result: xr.DataTree, summary: xr.Dataset) -> dict[str, Any]:
    known = {name: summary.attrs[name] for name in ("family", "jump", "fdr", "threshold")}
    known |= {name: result.attrs[name] for name in ("sampler", "stand_in", "truncation_bound")}
    known |= {"sticks": result["scene"].attrs["sticks"]}
    known |= {"areas": summary.sizes["area"], "edges": summary.sizes["edge"]}
    return known | {"boundaries": int(summary["boundary"].sum())}


def report(result: xr.DataTree, summary: xr.Dataset) -> list[str]:
    known, percent = facts(result, summary), f"{summary.attrs['level'] * 100:g}%"
    lines = [
        f"{known['boundaries']} of {known['edges']} edges are boundaries, with "
        f"{jump_text(summary)}, at a false discovery rate of {known['fdr'] * 100:g}%."
    ]
    likeliest = [summary.isel(edge=edge) for edge in ranked(summary)[:_LISTED]]
    named = [f"{x['id_a'].item()}–{x['id_b'].item()} ({x['p_jump'].item():.2f})" for x in likeliest]
    lines.append(f"Likeliest jumps: {', '.join(named)}.")
    for name in summary["coefficient"].values:
        own = summary.sel(coefficient=name)
        mean, lower, upper = (own[f"estimate{end}"].item() for end in ("", "_lower", "_upper"))
        lines.append(f"{name}: {mean:.3g} ({percent}: {lower:.3g} to {upper:.3g})")
    how = "the untruncated sampler, a stand-in for the sticks"
    if known["sampler"] == "truncated":
        how = f"{known['sticks']} sticks"
        if np.isfinite(known["truncation_bound"]):
            how += f", which change the prior by at most {known['truncation_bound']:.2g}"
    return [*lines, f"Model: {'edited; ' * int(result.attrs['edited'])}{known['family']}; {how}."]
