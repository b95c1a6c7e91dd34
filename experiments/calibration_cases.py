"""For each sampler: draw parameters and data from the model function's prior, and fit the data.

The shipped priors take their scale from the data, and some are too wide to give data that a user
would have. Each case therefore names priors that are fixed beforehand, and that set the signal's
strength. Both the simulation and the fit get them through `priors=`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
import xarray as xr
from scipy.special import ndtr

from hedgerow.inference.priors import root_of_inverse_gamma
from hedgerow.inference.problems import Steps
from hedgerow.models import boundary, horseshoe, ksbound, spline, texture
from hedgerow.models.horseshoe.frame import make_frame
from hedgerow.models.spline import layout
from hedgerow.models.spline.marginal import NoisyCurve
from hedgerow.models.spline.preparation.families import FAMILIES
from hedgerow.models.texture.blobs import make_blobs

from .common import fitted, quiet_fit
from .edits import edited

_BLOCK = 50  # replicates that are simulated in one call


class Replicate(NamedTuple):
    """`truth` and `draws` hold the same quantities; `draws` has axes (chain, draw)."""

    truth: dict[str, Any]
    draws: dict[str, Any]
    result: xr.DataTree


class Case(NamedTuple):
    """`template` is any data set of the right layout. `observe(y)` prepares simulated values."""

    package: ModuleType
    template: Any
    priors: dict[str, Any]
    observe: Callable[[np.ndarray], Any]
    quantities: Callable[[Any, np.ndarray], dict[str, Any]]
    options: dict[str, Any]


@cache
def _simulated(
    make: Callable[[], Case], block: int, draws: int = _BLOCK
) -> tuple[Case, xr.DataTree]:
    case = make()
    how = {"prior_only": True, "chains": 1, "draws": draws, "seed": block}
    how["model"] = case.options.get("model")
    return case, quiet_fit(case.template, case.package, priors=case.priors, **how)


def replicate(make: Callable[[], Case], seed: int, **options: Any) -> Steps[Replicate]:
    case, drawn = _simulated(make, seed // _BLOCK)
    drawn = drawn.isel(chain=0, draw=seed % _BLOCK)
    (y,) = (x.values for x in drawn["prior_predictive"].data_vars.values())
    how = case.options | options | {"priors": case.priors, "seed": 1000 + seed}
    result = yield from fitted(case.observe(y), case.package, **how)
    truth, draws = (
        case.quantities(x.to_dataset(), y) for x in (drawn["prior"], result["posterior"])
    )
    return Replicate(truth, draws, result)


def _sites(sites: Any, *names: str) -> dict[str, Any]:
    return {name: sites[name].values for name in names}


def _near(value: float, spread: float = 0.2) -> Any:
    return dist.LogNormal(float(np.log(value)), spread)


def outline(edge: str, contrast: float) -> Case:
    side, radius = 36, 10.0
    priors = {"scale": _near(1.0, 0.25), "roughness": dist.Gamma(4.0, 4.0), "noise": _near(1.0)}
    priors |= {"inside": dist.Normal(contrast, contrast / 10), "outside": dist.Normal(0.0, 0.1)}
    priors |= {"blur": dist.Gamma(16.0, 16.0)} if edge == "blurred" else {}

    def observe(y: np.ndarray) -> Any:
        how = {"edge": edge, "differ": "mean", "features": 15, "weight": 1.0}
        data = boundary.prepare(y.reshape(side, side), center=(17.3, 17.6), noise="plain", **how)
        return replace(data, mean_radius=np.float64(radius), noise_floor=np.float64(0))

    def quantities(sites: Any, y: np.ndarray) -> dict[str, Any]:
        radii = sites["radius"].values
        found = {"radius": radii[..., 0], "area": (radii**2).mean(-1), "longest": radii.max(-1)}
        return _sites(sites, *priors) | found

    disc = np.hypot(*(np.indices((side, side)) - 17.5)) < radius
    noise = np.random.default_rng(0).normal(size=disc.shape)
    return Case(boundary, observe(contrast * disc + noise), priors, observe, quantities, {})


def band(axes: int, contrast: float) -> Case:
    """The band is that of a ball, and stays as it is. The data are drawn on its pixels."""
    side, radius = (36, 10.0) if axes == 2 else (26, 6.0)
    priors = {"scale": _near(0.3, 0.25), "roughness": dist.Gamma(4.0, 4.0), "noise": _near(1.0)}
    priors |= {"inside": dist.Normal(contrast, contrast / 10), "outside": dist.Normal(0.0, 0.1)}
    priors |= dict.fromkeys(("blur", "blur_z")[: axes - 1], dist.Gamma(64.0, 64.0))
    depth = radius - np.linalg.norm(np.indices([side] * axes) - side / 2 + 0.3, axis=0)
    image = contrast * ndtr(depth) + np.random.default_rng(0).normal(size=depth.shape)
    how = {"objects": "all", "volume": axes == 3, "differ": "mean", "noise": "plain"}
    template: Any = boundary.prepare(image, **how)
    trusted = replace(template.pixels, trust=np.ones(len(template.values)))
    template = replace(template, pixels=trusted)

    def observe(y: np.ndarray) -> Any:
        return replace(template, values=np.resize(y, len(template.values)))

    def quantities(sites: Any, y: np.ndarray) -> dict[str, Any]:
        radii = sites["radius"].values
        found = {"radius": radii[..., 0], "size": (radii**axes).mean(-1), "longest": radii.max(-1)}
        return _sites(sites, *priors) | found

    return Case(boundary, template, priors, observe, quantities, {})


def field(sampler: str, scale: float, side: int = 10) -> Case:
    priors = {"scale": _near(scale, 0.5), "noise": _near(1.0, 0.3)}
    priors["dependence"] = dist.Beta(10.0, 1.0)  # by name, or `prepare` may hold it fixed
    how: dict[str, Any] = {"basis_size": (3, 3)}
    if sampler == "nuts":
        priors, how = priors | {"cut": dist.Uniform(0.0, scale)}, {"shrinkage": "soft-threshold"}

    def observe(y: np.ndarray) -> Any:
        return horseshoe.prepare(y, standardize="none", hot_pixels="keep", noise="plain", **how)

    template = observe(np.random.default_rng(0).normal(size=(side, side)))
    return Case(
        horseshoe, template, priors, observe, partial(_of_field, priors), {"sampler": sampler}
    )


def noisy_field(kind: str, scale: float) -> Case:
    """The background of 1 is known. `kind` is "poisson", "clipped" or the name of an edit."""
    case, level = field("gibbs", scale), np.ones(())
    own = {"poisson": {"family": "poisson", "asked": True}, "clipped": {"floor": 0.0}}.get(kind, {})
    origin = replace(case.template.origin, background=level * (kind == "poisson"), sd=level, **own)

    def observe(y: np.ndarray) -> Any:
        parts = case.template.observed, case.template.graph, case.template.basis
        return make_frame(replace(origin, values=y), *parts, ())

    priors = {n: x for n, x in case.priors.items() if (n, kind) != ("noise", "poisson")}
    return case._replace(
        template=observe(np.arange(100.0).reshape(10, 10) % 3),
        priors=priors,
        observe=observe,
        quantities=partial(_of_field, priors),
        options={} if own else {"model": edited("horseshoe", kind)},
    )


def wider_field(kind: str, scale: float) -> Case:
    """`kind` is "blurred", with a kernel that is exact, or "joint", of three frames."""
    case, joint = field("gibbs", scale), kind == "joint"
    how: dict[str, Any] = {"joint": True} if joint else {"psf": 0.8}
    how |= {"standardize": "none", "hot_pixels": "keep", "noise": "plain", "basis_size": (3, 3)}

    def observe(y: np.ndarray) -> Any:
        data: Any = horseshoe.prepare(y, **how)
        blur = data.blur and replace(data.blur, error=0 * y)
        return replace(data, blur=blur, image=y, gain=np.ones(y.shape))

    priors = case.priors | ({"lean": dist.Uniform(-np.pi / 2, np.pi / 2)} if joint else {})
    template = observe(np.random.default_rng(0).normal(size=(3, 6, 6) if joint else (10, 10)))
    return Case(horseshoe, template, priors, observe, partial(_of_field, priors), {})


def _of_field(priors: dict[str, Any], sites: Any, y: np.ndarray) -> dict[str, Any]:
    signal, axes = sites["signal"].values, tuple(range(-y.ndim, 0))
    found = {"weight": sites["weights"].values[..., *[1] * y.ndim]} if "weights" in sites else {}
    return (found | _sites(sites, *priors)) | {
        "pixel": signal[..., *(1, 3, 4)[-y.ndim :]],
        "sum of squares": (signal**2).sum(axes),
        "misfit": ((signal - y) ** 2).sum(axes),
    }


def clusters(sampler: str, expected: float, periods: int = 1, smooth: bool = False) -> Case:
    """The sampler "auto" stands for clusters of any size."""
    how = {"reach": "any" if sampler == "auto" else 1, "smooth": smooth}
    grid = {"areas": 16, "layout": "grid", "size": expected, "periods": periods}
    origin = ksbound.simulate("flat", **grid)[0].origin
    priors = {"level": dist.Normal(0.0, 0.3), "slopes": dist.Normal(0.0, 0.3)}
    priors["spread"] = dist.HalfNormal(0.5)
    priors |= {"scatter": dist.LogNormal(-2.5, 0.5)} if sampler == "auto" else {}
    priors |= {"steps": dist.Normal(0.0, 0.3)} if periods > 1 else {}
    priors |= {"smooth_size": dist.HalfNormal(0.3)} if smooth else {}
    scalars = [x for x in ("level", "spread", "scatter", "smooth_size") if x in priors]

    def observe(y: np.ndarray) -> Any:
        table = {"y": y, "x": origin.covariates[:, 0], "e": origin.size, "id": origin.ids}
        table["t"], time = np.arange(len(y)) // 16, "t" if periods > 1 else None
        columns = {"response": "y", "covariates": ["x"], "expected": "e", "time": time}
        return ksbound.prepare(table, edges=origin.borders, **columns, **how)

    def quantities(sites: Any, y: np.ndarray) -> dict[str, Any]:
        steps = np.diff(sites["effect"].values[..., origin.edges])[..., 0]
        means = sites["fitted"].values * origin.size
        found = _sites(sites, *scalars, *["concentration"] * (sampler != "auto"))
        found |= {"change": steps[..., -3]} if periods > 1 else {}
        return found | {
            "slope": sites["slopes"].values[..., 0],
            "risk": sites["fitted"].values[..., 5],
            "jump": steps[..., 10],
            "boundaries": (np.diff(sites["labels"].values[..., origin.borders]) != 0).sum((-2, -1)),
            "log likelihood": (y * np.log(means) - means).sum(-1),
        }

    template = observe(np.round(origin.size))
    return Case(ksbound, template, priors, observe, quantities, {"sampler": sampler})


def patch(shape: tuple[int, ...], strength: float, blob: bool = False) -> Case:
    """A blob's free cells are fixed beforehand: a ring about a disc."""
    radii = np.linalg.norm(np.indices(shape).T - np.subtract(shape, 1) / 2, axis=-1).T / shape[0]
    ring = (radii > 0.1) & (radii < 0.45)
    blobs = make_blobs(radii < 0.28, ring, 1, shape) if blob else None
    noises = dict.fromkeys(("noise", "background_noise"), root_of_inverse_gamma(20.0, 20.0))
    priors = noises | dict.fromkeys(("offset", "background_offset"), dist.Normal(0.0, 0.1))
    priors["coefficients"] = dist.Normal(strength, strength / 6)

    def observe(y: np.ndarray) -> Any:
        data = texture.prepare(y, background="white", noise="plain", shape="rectangle")
        return replace(data, lattice=replace(data.lattice, centre=np.float64(0)), blobs=blobs)

    def quantities(sites: Any, y: np.ndarray) -> dict[str, Any]:
        region = sites["region"].values
        return _sites(sites, "noise", "background_noise", "offset") | {
            "coefficient": sites["coefficients"].values[..., -1],
            "start": region[..., 0, 0],
            "stop": region[..., -1, 1],
            "size": sites["area"].values,
        }

    template = observe(np.random.default_rng(0).normal(size=shape))
    return Case(texture, template, priors, observe, quantities, {"simulations": 19})


def points(roughness: float) -> Case:
    """The model ties the curve's size to the noise, so the `roughness` is the signal's strength."""
    x = np.linspace(0, 1, 40) ** 1.3
    priors = {"roughness": _near(roughness, 0.5), "noise": _near(1.0, 0.5)}

    def quantities(f: np.ndarray, y: np.ndarray) -> dict[str, Any]:
        misfit = ((f - y) ** 2).sum(-1)
        bulge = (f - f[..., :1] * (1 - x) - f[..., -1:] * x).max(-1)
        return {"curve": f[..., 25], "end": f[..., 0], "bulge": bulge, "misfit": misfit}

    observe = partial(spline.prepare, x, noise="plain")
    return Case(spline, observe(np.sin(9 * x)), priors, observe, quantities, {})


def curve(make: Callable[[], Case], seed: int, **options: Any) -> Steps[Replicate]:
    """The model integrates the curve out, so it is drawn here from the model's distribution.

    Its straight line has a flat prior. The posterior moves with that line, so any one will do for
    quantities that are linear in it, or free of it. The curve's maximum is neither.
    """
    case, drawn = _simulated(make, seed // _BLOCK)
    truth = _sites(drawn["prior"].isel(chain=0, draw=seed % _BLOCK), *case.priors, "smoothness")
    with jax.enable_x64(True):
        alone = NoisyCurve(case.template.design, truth["smoothness"], 0.0)
        values = np.asarray(jax.jit(NoisyCurve.sample)(alone, jax.random.key(seed)))
    y = values + truth["noise"] * np.random.default_rng(seed).standard_normal(len(values))
    result = yield from fitted(
        case.observe(y), spline, priors=case.priors, seed=1000 + seed, **options
    )
    curves = spline.predict(result, draws=100, seed=seed)["predictions/curve"].values
    draws = _sites(result["posterior"], *truth) | case.quantities(curves, y)
    return Replicate(truth | case.quantities(values, y), draws, result)


def responses(family: str, roughness: float, terms: str = "one") -> Case:
    """`family` may name an edit. The template's y sets the priors; its `count` is fitted."""
    count, edit = 40 if terms == "one" else 60, family not in FAMILIES
    x: Any = np.linspace(0, 1, count) ** 1.3
    how = {"family": "student" if edit else family, "trials": 5 if family == "binomial" else None}
    if terms == "three":
        other, hour = np.random.default_rng(0).random((2, count))
        x, how = {"x": x, "other": other, "hour": hour}, how | {"period": {"hour": 1}}
    how["smoothness"] = "varying" if terms == "varying" else "constant"
    template = spline.prepare(x, np.arange(count) * 7 % 5, noise="plain", **how)
    priors = {"roughness": _near(roughness, 0.3)}
    priors |= {"noise": _near(1.0, 0.3)} if how["family"] in ("student", "gaussian") else {}
    priors |= {"dispersion": _near(3.0, 0.5)} if family == "negative-binomial" else {}
    priors |= {"tails": _near(4.0, 0.5)} if family == "student" else {}

    def quantities(sites: Any, y: np.ndarray) -> dict[str, Any]:
        f = sites["f"].values
        found = {"curve": f[..., 25], "end": f[..., 0], "top": f.max(-1), "sd": f.std(-1)}
        found |= _sites(sites, *priors) | {"agreement": f @ (y - y.mean())}
        if terms == "three":
            found |= dict(zip("abc", np.moveaxis(found.pop("roughness"), -1, 0), strict=True))
        if terms == "varying":
            found |= {f"wave {k}": sites["bending"].values[..., 0, k] for k in (0, 1, 5)}
        return found

    options = {"model": edited("spline", family)} if edit else {}
    return Case(spline, template, priors, lambda y: replace(template, count=y), quantities, options)


def plausible(make: Callable[[], Case], seed: int, **options: Any) -> Steps[Replicate]:
    """The line's wide prior mostly gives absurd counts. Choosing by y alone keeps ranks uniform."""
    case, drawn = _simulated(make, seed // _BLOCK, 100 * _BLOCK)
    y = drawn["prior_predictive/y"].values[0]
    usual = (np.abs(y).max(1) < 200) & (np.mean(y == np.median(y, 1)[:, None], 1) < 0.6)
    chosen = np.flatnonzero(usual)[seed % _BLOCK]
    how = case.options | options | {"priors": case.priors, "seed": 1000 + seed}
    result = yield from fitted(case.observe(y[chosen] * 1.0), spline, **how)
    truth = case.quantities(_with_curve(drawn).isel(chain=0, draw=chosen), y[chosen])
    return Replicate(truth, case.quantities(_with_curve(result), y[chosen]), result)


def _with_curve(result: xr.DataTree) -> xr.Dataset:
    """A fit may have added knots, so its coefficients need its own basis."""
    basis, sites = layout.fitted(result).curve.basis, result["posterior"].to_dataset()
    return sites.assign(
        f=sites["coefficients"]
        @ xr.DataArray(basis.splines @ basis.shapes, dims=("point", "spline"))
    )


def with_edit(name: str, make: Callable[..., Case], *arguments: Any) -> Case:
    case = make(*arguments)
    model = edited(case.package.__name__.rpartition(".")[2], name)
    return case._replace(options=case.options | {"model": model})


def _from_prior(make: Callable[..., Case], *arguments: Any) -> Callable[..., Steps[Replicate]]:
    return partial(replicate, partial(make, *arguments))


CASES: dict[str, Callable[..., Steps[Replicate]]] = {
    "boundary, table, weak": _from_prior(outline, "sharp", 1.0),
    "boundary, sharp strip, strong": _from_prior(outline, "sharp", 6.0),
    "boundary, blurred strip, weak": _from_prior(outline, "blurred", 1.5),
    "boundary, blurred strip, strong": _from_prior(outline, "blurred", 8.0),
    "boundary, field, weak": _from_prior(band, 2, 1.5),
    "boundary, field, strong": _from_prior(band, 2, 8.0),
    "boundary, surface, weak": _from_prior(band, 3, 1.0),
    "boundary, surface, strong": _from_prior(band, 3, 6.0),
    "boundary, edited to Student's t, weak": _from_prior(
        with_edit, "Student's t", outline, "sharp", 1.0
    ),
    "boundary, edited to Laplace, strong": _from_prior(with_edit, "Laplace", outline, "sharp", 6.0),
    "horseshoe, collapsed, weak": _from_prior(field, "collapsed", 0.3),
    "horseshoe, collapsed, strong": _from_prior(field, "collapsed", 3.0),
    "horseshoe, gibbs, weak": _from_prior(field, "gibbs", 0.3),
    "horseshoe, gibbs, strong": _from_prior(field, "gibbs", 3.0),
    "horseshoe, soft threshold, weak": _from_prior(field, "nuts", 1.0, 6),
    "horseshoe, soft threshold, strong": _from_prior(field, "nuts", 4.0, 6),
    "horseshoe, blurred, weak": _from_prior(wider_field, "blurred", 0.5),
    "horseshoe, blurred, strong": _from_prior(wider_field, "blurred", 5.0),
    "horseshoe, joint, weak": _from_prior(wider_field, "joint", 0.3),
    "horseshoe, joint, strong": _from_prior(wider_field, "joint", 3.0),
    "horseshoe, poisson, weak": _from_prior(noisy_field, "poisson", 0.3),
    "horseshoe, poisson, strong": _from_prior(noisy_field, "poisson", 3.0),
    "horseshoe, clipped, strong": _from_prior(noisy_field, "clipped", 2.0),
    "horseshoe, edited to Student's t, strong": _from_prior(noisy_field, "Student's t", 2.0),
    "spline, nuts, weak": partial(curve, partial(points, 1.5), method="nuts"),
    "spline, nuts, strong": partial(curve, partial(points, 10.0), method="nuts"),
    "spline, quadrature, weak": partial(curve, partial(points, 1.5), method="quadrature"),
    "spline, quadrature, strong": partial(curve, partial(points, 10.0), method="quadrature"),
    "spline, poisson, weak": partial(plausible, partial(responses, "poisson", 1.5)),
    "spline, negative binomial": partial(plausible, partial(responses, "negative-binomial", 3.0)),
    "spline, binomial, strong": partial(plausible, partial(responses, "binomial", 4.0)),
    "spline, student, strong": partial(plausible, partial(responses, "student", 5.0)),
    "spline, three terms, poisson, weak": partial(
        plausible, partial(responses, "poisson", 1.2, "three")
    ),
    "spline, three terms, gaussian, strong": partial(
        plausible, partial(responses, "gaussian", 3.0, "three")
    ),
    "spline, varying smoothness": partial(
        plausible, partial(responses, "gaussian", 3.0, "varying")
    ),
    "spline, edited to Laplace, weak": partial(plausible, partial(responses, "Laplace", 1.5)),
    "ksbound, any size, weak": _from_prior(clusters, "auto", 5.0),
    "ksbound, any size, strong": _from_prior(clusters, "auto", 200.0),
    "ksbound, any size, periods and a smooth part": _from_prior(clusters, "auto", 30.0, 3, True),
    "ksbound, untruncated, weak": _from_prior(clusters, "untruncated", 5.0),
    "ksbound, untruncated, strong": _from_prior(clusters, "untruncated", 200.0),
    "ksbound, truncated, weak": _from_prior(clusters, "truncated", 5.0),
    "ksbound, truncated, strong": _from_prior(clusters, "truncated", 200.0),
    "ksbound, edited to zero-inflated, strong": _from_prior(
        with_edit, "zero-inflated", clusters, "untruncated", 30.0
    ),
    "texture, series, weak": _from_prior(patch, (150,), 0.25),
    "texture, series, strong": _from_prior(patch, (150,), 0.7),
    "texture, image, weak": _from_prior(patch, (20, 20), 0.08),
    "texture, image, strong": _from_prior(patch, (20, 20), 0.22),
    "texture, blob, weak": _from_prior(patch, (20, 20), 0.08, True),
    "texture, blob, strong": _from_prior(patch, (20, 20), 0.22, True),
    "texture, edited to Student's t, strong": _from_prior(
        with_edit, "Student's t", patch, (150,), 0.7
    ),
}
