"""Turn `--prior` flags into priors. The text is parsed, and never evaluated."""

import ast
import math
from collections.abc import Sequence
from typing import Any

from .options import UsageError

DISTRIBUTIONS = (
    *("Beta", "Cauchy", "Chi2", "Exponential", "Gamma", "Gumbel", "HalfCauchy", "HalfNormal"),
    *("InverseGamma", "Kumaraswamy", "Laplace", "LogNormal", "LogUniform", "Logistic", "Normal"),
    *("Pareto", "StudentT", "TruncatedCauchy", "TruncatedNormal", "Uniform", "Weibull"),
)


def parse_priors(flags: Sequence[str]) -> dict[str, Any] | str:
    if "paper" in flags:
        if len(flags) > 1:
            raise UsageError("--prior paper cannot be combined with other priors.")
        return "paper"
    priors = {}
    for flag in flags:
        site, equals, text = (part.strip() for part in flag.partition("="))
        if not (site and equals and text):
            raise UsageError(f"--prior '{flag}' must look like 'SITE=HalfNormal(2)' or SITE=1.")
        if site in priors:
            raise UsageError(f"--prior is given twice for '{site}'.")
        try:
            priors[site] = _prior(ast.parse(text, mode="eval").body)
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise UsageError(
                f"--prior '{flag}' is neither a number nor like Normal(0, 1)."
            ) from error
        except (OverflowError, TypeError, ValueError) as error:
            raise UsageError(f"--prior '{flag}': {str(error).rstrip('.')}.") from error
    return priors


def _prior(node: ast.expr) -> Any:
    if not isinstance(node, ast.Call):
        return _number(node)
    name = ast.unparse(node.func).removeprefix("dist.")
    if name not in DISTRIBUTIONS:
        raise ValueError(f"the distribution must be one of {', '.join(DISTRIBUTIONS)}")
    arguments = [_number(argument) for argument in node.args]
    keywords = {str(keyword.arg): _number(keyword.value) for keyword in node.keywords}

    import jax
    import numpyro.distributions as dist

    with jax.enable_x64(True):
        prior = getattr(dist, name)(*arguments, **keywords, validate_args=True)
        if not getattr(prior, "low", -math.inf) < getattr(prior, "high", math.inf):
            raise ValueError("the lower bound must be below the upper one")
    return prior


def _number(node: ast.expr) -> float:
    sign = 1.0
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        sign, node = -1.0 if isinstance(node.op, ast.USub) else 1.0, node.operand
    value = node.value if isinstance(node, ast.Constant) else None
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError("only finite, plain numbers are allowed, alone or as parameters")
    return sign * value
