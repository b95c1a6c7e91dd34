"""What every model's `fit` checks before it starts, and notes in its result."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import xarray as xr

from ..inference.errors import InputError
from ..inference.priors import Priors
from ..inference.results import messages

Data = TypeVar("Data")


def check_data(data: Any, kind: type[Data], name: str, caller: str = "fit") -> Data:
    if not isinstance(data, kind):
        raise InputError(
            f"{caller} needs the data that {name}.prepare returns, not {type(data).__name__}."
        )
    return data


def check_priors(priors: Priors | str | None) -> None:
    if isinstance(priors, str) and priors != "paper":
        raise InputError(f"priors must be 'paper', or a mapping from site names, not {priors!r}.")


def label(
    result: xr.DataTree,
    name: str,
    *,
    edited: bool,
    stand_in: str = "none",
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    terms: Mapping[str, str] | None = None,
) -> None:
    """The `warnings` follow the sampler's own. `terms` are the noise's, each with its evidence."""
    if terms is not None:
        result.attrs["noise_terms"] = json.dumps(dict(terms))
    if terms:
        listed = "; ".join(f"{term} ({evidence})" for term, evidence in terms.items())
        notes = [*notes, f"Noise terms: {listed}. noise='plain' gives the paper's model."]
    result.attrs |= {
        "model": name,
        "edited": int(edited),
        "stand_in": stand_in,
        "notes": json.dumps([*notes]),
        "warnings": json.dumps([*messages(result), *warnings]),
    }


def check_result(result: Any, name: str) -> None:
    if not isinstance(result, xr.DataTree) or result.attrs.get("model") != name:
        raise InputError(f"This is not the result of {name}.fit.")
