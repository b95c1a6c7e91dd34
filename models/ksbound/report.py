"""A fit in words and in tables."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .layout import reach_of

_LISTED = 5
FITTED = {"gaussian": "mean", "binomial": "probability"}
_AREAS = "fitted lower upper p_exceed observed size effect effect_lower effect_upper smooth"
_EDGES = "p_differ p_differ_prior p_jump difference difference_lower difference_upper boundary"
_CHANGES = "p_change change change_lower change_upper changed"


def jump_text(summary: xr.Dataset) -> str:
    jump, family = summary.attrs["jump"], summary.attrs["family"]
    if family == "gaussian":
        return f"a jump above {jump:.3g}"
    return f"{'an odds' if family == 'binomial' else 'a risk'} ratio above {np.exp(jump):.3g}"


def tables(summary: xr.Dataset) -> dict[str, pd.DataFrame]:
    """By the name of their file. A row's index runs through the map, period by period."""
    time, family = ["time"] * ("time" in summary.dims), summary.attrs["family"]

    def table(keys: list[str], names: str) -> pd.DataFrame:
        own = [name for name in (*keys, *names.split()) if name in summary]
        whole = summary[names.split()[0]]
        return pd.DataFrame({n: summary[n].broadcast_like(whole).values.ravel() for n in own})

    areas, edges = table(["area", *time], _AREAS), table(["id_a", "id_b", *time], _EDGES)
    size = "trials" if family == "binomial" else "expected"
    areas = areas.drop(columns=["size"] * (family == "gaussian"))
    found = {"areas": areas.rename(columns={"area": "id", "size": size}), "edges": edges}
    found["boundaries"] = _ranked(edges[edges["boundary"]]).drop(columns="boundary")
    ends = {"mean": "", "sd": "_sd", "lower": "_lower", "upper": "_upper"}
    estimates = {name: summary[f"estimate{end}"].values for name, end in ends.items()}
    found["coefficients"] = pd.DataFrame({"name": summary["coefficient"].values} | estimates)
    if time:
        found["changes"] = table(["area", "step"], _CHANGES).rename(
            columns={"area": "id", "step": "time"}
        )
        found["changes"].insert(
            1, "previous", summary["time"].values[:-1].repeat(summary.sizes["area"])
        )
    return found


def _ranked(edges: Any) -> pd.DataFrame:
    """From the likeliest jump to the least likely; among equals, the largest first."""
    return edges.iloc[np.lexsort((-edges["difference"].abs(), -edges["p_jump"]))]


def facts(result: xr.DataTree, summary: xr.Dataset) -> dict[str, Any]:
    known = {name: summary.attrs[name] for name in ("family", "jump", "fdr", "threshold")}
    known |= {name: result.attrs[name] for name in ("sampler", "stand_in", "truncation_bound")}
    known |= {"reach": (reach := reach_of(result)), "smooth": "smooth" in summary}
    known |= {"sticks": result["scene"].attrs["sticks"] if reach == 1 else None}
    if "time" in summary.dims:
        known |= {"periods": summary["time"].values, "trend": summary["trend"].values}
        known |= {"changes": int(summary["changed"].sum())}
    known |= {"areas": summary.sizes["area"], "edges": summary.sizes["edge"]}
    return known | {"boundaries": int(summary["boundary"].sum())}


def report(result: xr.DataTree, summary: xr.Dataset) -> list[str]:
    known, percent = facts(result, summary), f"{summary.attrs['level'] * 100:g}%"
    over = f" in {len(known['periods'])} periods" if "periods" in known else ""
    lines = [
        f"{known['boundaries']} of {summary['boundary'].size} edges{over} are boundaries, with "
        f"{jump_text(summary)}, at a false discovery rate of {known['fdr'] * 100:g}%."
    ]
    named = [
        f"{x['id_a']}–{x['id_b']}{over and ' in ' + x['time']} ({x['p_jump']:.2f})"
        for x in _ranked(tables(summary)["edges"]).head(_LISTED).to_dict("records")
    ]
    lines.append(f"Likeliest jumps: {', '.join(named)}.")
    if over:
        counts = zip(summary["step"].values, summary["changed"].values.sum(1), strict=True)
        steps = ", ".join(f"{count} in {step}" for step, count in counts if count)
        lines.append(f"Areas whose risk jumped against the common trend: {steps or 'none'}.")
    for name in summary["coefficient"].values:
        own = summary.sel(coefficient=name)
        mean, lower, upper = (own[f"estimate{end}"].item() for end in ("", "_lower", "_upper"))
        lines.append(f"{name}: {mean:.3g} ({percent}: {lower:.3g} to {upper:.3g})")
    how = "the untruncated sampler, a stand-in for the sticks"
    if known["reach"] == "any":
        how = "clusters of any size"
    elif known["sampler"] == "truncated":
        how = f"{known['sticks']} sticks"
        if np.isfinite(known["truncation_bound"]):
            how += f", which change the prior by at most {known['truncation_bound']:.2g}"
    how += "; a smooth part" * known["smooth"]
    return [*lines, f"Model: {'edited; ' * int(result.attrs['edited'])}{known['family']}; {how}."]
