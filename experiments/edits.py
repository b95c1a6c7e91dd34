"""Edits that users try first, each as a few replaced lines in the copy from `hedgerow edit`."""

from functools import cache
from typing import Any

from hedgerow.cli.edit import source

_REGIONS = "dist.Normal(inside, inside_noise), dist.Normal(outside, noise)"
_TAILS = 'numpyro.sample("tails", dist.Gamma(2.0, 0.1))'
_PIXELS = "pixels = dist.Normal(excess, noise)"
_ANY_FAMILY = {
    'if data.family != "gaussian" or not data.integrable:': "if True:",
    '    if data.family == "gaussian":\n        return dist.Normal(mean, scale)\n': "",
}
_POINTS = f"dist.StudentT({_TAILS}, mean, scale)"
_EFFECT = 'numpyro.deterministic("effect", jnp.asarray(atoms)[labels])'

EDITS = {
    ("boundary", "Student's t"): {
        _REGIONS: "dist.StudentT(4.0, inside, inside_noise), dist.StudentT(4.0, outside, noise)"
    },
    ("boundary", "Laplace"): {_REGIONS: _REGIONS.replace("Normal", "Laplace")},
    ("boundary", "negative binomial"): {
        "return dist.Poisson(inside), dist.Poisson(outside)": 'r = numpyro.sample("dispersion", '
        "dist.LogNormal(2.5, 1.5))\n"
        "        return dist.NegativeBinomial2(inside, r), dist.NegativeBinomial2(outside, r)"
    },
    ("boundary", "Matérn"): {
        "import eigenvalues, features": "import orders, features",
        "eigenvalues(roughness + data.bends, data.harmonics)": "roughness**5 "
        "* (roughness**2 + orders(data.harmonics) ** 2) ** -3.0",
    },
    ("boundary", "a sampled slope"): {
        f"return {_REGIONS}": 'slope = numpyro.sample("slope", dist.Normal(0.0, data.spread))\n'
        "    outside = outside + slope * jnp.linspace(-1, 1, data.values.shape[-1])\n"
        f"    return {_REGIONS}"
    },
    ("horseshoe", "Student's t"): {_PIXELS: "pixels = dist.StudentT(4.0, excess, noise)"},
    ("horseshoe", "noise that grows"): {
        _PIXELS: 'growth = numpyro.sample("growth", dist.HalfNormal(0.2))\n'
        "        pixels = dist.Normal(excess, jnp.hypot(noise, growth * excess))"
    },
    ("horseshoe", "regularised"): {
        '    numpyro.deterministic("local_scale"': '    slab = numpyro.sample("slab", '
        "dist.LogNormal(jnp.log(10 * data.noise), 1.0))\n"
        "    scale = slab * scale / jnp.sqrt(slab**2 + scale**2)\n"
        '    numpyro.deterministic("local_scale"'
    },
    ("spline", "Laplace"): _ANY_FAMILY | {_POINTS: "dist.Laplace(mean, scale)"},
    ("spline", "gamma"): _ANY_FAMILY
    | {
        "HalfCauchy(data.spread))\n    mean": "HalfNormal(1.0))\n    mean",
        "data.total_weight / noise**2)": 'data.total_weight / noise**2, "log")',
        _POINTS: "dist.Gamma(noise**-2, noise**-2 / mean)",
    },
    ("spline", "a covariate"): _ANY_FAMILY
    | {
        _POINTS: 'dist.Normal(mean + numpyro.sample("slope", dist.Normal(0, 5)) '
        "* jnp.cos(data.rows), scale)"
    },
    ("ksbound", "zero-inflated"): {
        "dist.Poisson(mean)": 'dist.ZeroInflatedPoisson(numpyro.sample("zeros", '
        "dist.Beta(1.0, 4.0)), mean)"
    },
    ("ksbound", "Student's t"): {"return dist.Normal(": "return dist.StudentT(4.0, "},
    ("ksbound", "an effect for each area"): {
        _EFFECT: f"{_EFFECT}\n"
        '    size = numpyro.sample("own_size", dist.HalfNormal(data.scale / 5))\n'
        '    level += size * numpyro.sample("own", dist.Normal().expand(data.y.shape).to_event())'
    },
    ("ksbound", "Pitman–Yor"): {
        "dist.Beta(1.0, concentration)": "dist.Beta(0.8, concentration "
        "+ 0.2 * jnp.arange(1, data.graph.sticks + 1) / data.graph.areas)"
    },
    ("ksbound", "effects that sum to zero"): {
        _EFFECT: "jnp.asarray(atoms)[labels]\n"
        '    effect = numpyro.deterministic("effect", effect - effect.mean())'
    },
    ("texture", "Student's t"): {"dist.Normal(offset, noise)": "dist.StudentT(4.0, offset, noise)"},
    ("texture", "Laplace coefficients"): {
        "dist.Normal(0.0, spread / data.noise)": "dist.Laplace(0.0, 0.3)"
    },
}


@cache
def edited(model: str, name: str) -> Any:
    text, found = source(model), {}
    for old, new in EDITS[model, name].items():
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    exec(compile(text, f"my_{model}.py", "exec"), found)
    return found["model"]
