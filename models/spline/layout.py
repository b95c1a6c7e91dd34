"""How a fit is laid out in a DataTree, and read back from it.

The group `scene` holds the user's columns and the design. The group `curve` holds the mixture that
is the curve's posterior, or else what turns a site's draws into curves. So a stored fit needs
neither the data nor an edited model for its curve.
"""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...inference.errors import InputError
from ...inference.fitting import check_result
from ...inference.results import draws_of
from ..trends import Profile
from .additive.predictors import Predictor
from .additive.residuals import MEAN, Series
from .additive.terms import Sum, Term
from .maths.links import line_prior
from .maths.mixture import Mixture
from .maths.sampled import Sampled
from .maths.splines import Basis
from .memory import Memory
from .points import Origin, Points
from .preparation.axis import Axis
from .preparation.design import Design
from .sampler.latent import Site
from .sampler.recognition import COLUMNS

_SCALARS = ("penalty", "noise", "share")
_FORM = ("kind", "columns", "lines", "by", "groups", "varies")


class Fitted(NamedTuple):
    """`edf` is each component's effective degrees of freedom; `profile`, the relative noise.

    along: the column that the profile follows. series: the order of a sum's correlated noise.
    """

    origin: Origin
    curve: Mixture | Sampled
    edf: np.ndarray
    profile: Profile | None = None
    along: int = 0
    series: Series | None = None

    def relative_noise(self, places: np.ndarray) -> np.ndarray:
        if not self.profile:
            return np.ones(len(places))
        if self.along != MEAN:
            return self.profile.at(places[:, self.along])
        assert isinstance(self.curve, Sampled)
        mean = self.curve.mean().draw(places, np.zeros(1, int), np.random.default_rng(0), False)
        return self.profile.at(mean[0][0])


def scene_group(data: Points) -> xr.Dataset:
    origin, design = data.origin, data.design
    variables = {name: ("row", getattr(origin, name)) for name in ("x", "y", "weights")}
    variables |= {name: ("point", getattr(design, name)) for name in ("place", "order")}
    variables |= {} if design.pace is None else {"pace": ("point", design.pace)}
    variables["interval"] = "end", np.array([origin.axis.start, origin.axis.stop])
    variables["line"] = "end", design.line
    attributes = {"names": json.dumps(origin.names), "ends": "pinned" if design.pinned else "free"}
    for k, own in enumerate(origin.predictors[1:], 1):
        variables[f"x_{k}"] = "row", own.values
        variables[f"interval_{k}"] = "end", np.array([own.axis.start, own.axis.stop])
    if not data.integrable:
        attributes["predictors"] = json.dumps(
            [(x.name, x.levels, x.cyclic) for x in origin.predictors]
        )
    return xr.Dataset(variables, {"point": origin.rows}, attributes)


def curve_group(mixture: Mixture, edf: np.ndarray, profile: Profile | None) -> xr.Dataset:
    variables = {name: ("component", getattr(mixture, name)) for name in _SCALARS}
    for prefix, dim, own in ("memory", "component", mixture.memory), ("profile", "knot", profile):
        variables |= {f"{prefix}_{n}": (dim, x) for n, x in own._asdict().items()} if own else {}
    dims = ("component", "point") if mixture.varies else ("point",)
    columns = {name: (dims, getattr(mixture, name)) for name in COLUMNS}
    return xr.Dataset(variables | columns | {"edf": ("component", edf)})


def sampled_group(data: Points, site: Site, ends: np.ndarray, edf: np.ndarray) -> xr.Dataset:
    """Beside the terms, it holds what a replay of the model at other places needs.

    `edf` has the degrees of freedom of some draws: in all, and then for each smooth.
    """
    variables: dict[str, Any] = {"ends": (("component", "smooth", "end"), ends)}
    variables |= {"edf": ("judged", edf[:, 0]), "smooth_edf": (("judged", "smooth"), edf[:, 1:])}
    variables["level"] = line_prior(site.link, data.y, data.size)[0]
    for k, term in enumerate(data.basis.terms):
        variables[f"shapes_{k}"] = (f"spline_{k}", f"shape_{k}"), term.shapes
        for axis, basis in enumerate(term.bases):
            variables[f"knots_{k}_{axis}"] = f"knot_{k}", basis.knots
            variables[f"pace_{k}_{axis}"] = f"gap_{k}", basis.pace
    told: dict[str, Any] = {"site": site.name, "link": site.link, "family": data.family}
    told["forms"] = json.dumps([{n: getattr(x, n) for n in _FORM} for x in data.basis.terms])
    if data.chain:
        told["series"] = json.dumps(data.origin.findings["correlation"].size)
    weights = data.weights
    if "spread" in data.terms:
        profile, weights = (
            data.origin.findings["spread"].size.profile,
            weights / data.relative_noise**2,
        )
        told["along"] = getattr(data.origin.findings["spread"].size, "along", 0)
        variables |= {f"profile_{n}": ("profile", x) for n, x in profile._asdict().items()}
    columns = {"values": data.count, "weights": weights, "size": data.size}
    variables |= {name: ("point", x) for name, x in columns.items()}
    return xr.Dataset(variables, attrs=told | {"terms": json.dumps(data.terms)})


def fitted(result: xr.DataTree) -> Fitted:
    check_result(result, "spline")
    if "curve" not in result.children:
        raise InputError(f"This fit has no curve, because {result.attrs['no_curve']}.")
    scene, curve = (
        {str(name): x.values for name, x in result[group].variables.items()}
        for group in ("scene", "curve")
    )
    attributes = result["scene"].attrs
    pins = np.array([0.0, 1.0] if attributes["ends"] == "pinned" else [])
    design = Design(scene["place"], scene["order"], scene["line"], pins, scene.get("pace"))
    x_name, y_name = json.loads(attributes["names"])
    described = json.loads(attributes.get("predictors", "[]")) or [(x_name, (), False)]
    predictors = tuple(
        Predictor(name, scene[f"x{end}"], Axis(*scene[f"interval{end}"]), tuple(levels), cyclic)
        for k, (name, levels, cyclic) in enumerate(described)
        for end in [f"_{k}" * bool(k)]
    )
    origin = Origin(predictors, scene["y"], scene["weights"], scene["point"], y_name)

    def part(prefix: str, kind: Any) -> Any:
        names = [f"{prefix}_{name}" for name in kind._fields]
        return kind(*(curve[name] for name in names)) if names[0] in curve else None

    if site := (told := result["curve"].attrs).get("site"):
        places = np.column_stack([x.place(x.values[origin.rows]) for x in predictors])
        basis = Sum(
            tuple(_term(curve, k, **x) for k, x in enumerate(json.loads(told["forms"]))), places
        )
        drawn = draws_of(result, site.replace("/", "."), "The curve").values.reshape(-1, basis.size)
        arrays = (curve[name] for name in ("ends", "values", "weights", "size"))
        sampled = Sampled(design, site, told["link"], basis, float(curve["level"]), drawn, *arrays)
        series = Series(*json.loads(told["series"])) if "series" in told else None
        edf = np.resize(curve["edf"], len(drawn))
        return Fitted(
            origin, sampled, edf, part("profile", Profile), int(told.get("along", 0)), series
        )
    arrays = (curve[name] for name in (*_SCALARS, *COLUMNS))
    mixture = Mixture(design, *arrays, memory=part("memory", Memory))
    return Fitted(origin, mixture, curve["edf"], part("profile", Profile))


def _term(curve: dict[str, np.ndarray], index: int, columns: list[int], **form: Any) -> Term:
    ends = [x for axis in range(2) if f"knots{(x := f'_{index}_{axis}')}" in curve]
    bases = tuple(Basis(curve[f"knots{x}"], curve[f"pace{x}"]) for x in ends)
    return Term(columns=tuple(columns), shapes=curve[f"shapes_{index}"], bases=bases, **form)
