"""Ways to run several chains: in threads, in sequence, under `vmap`, or across devices."""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from . import convoy
from .compiling import cores, executable
from .settings import Settings


def resolve(chain_method: str) -> str:
    """On a CPU, `vmap` makes every chain wait for the longest trajectory."""
    if convoy.in_convoy():
        return "vectorized"
    if chain_method != "auto":
        return chain_method
    return "threads" if jax.default_backend() == "cpu" else "vectorized"


def device_count(settings: Settings) -> int:
    """How many devices the chains are spread over: each must get the same number."""
    most = jax.local_device_count() if resolve(settings.chain_method) == "parallel" else 1
    return max(count for count in range(1, most + 1) if settings.chains % count == 0)


def run_chains(
    identity: Hashable,
    advance: Callable[..., Any],
    settings: Settings,
    chains: Any,
    *shared: Any,
    thorough: bool,
) -> Any:
    """`advance(chain, *shared)` along the leading axis of `chains`, stacked as NumPy arrays."""
    method = resolve(settings.chain_method)
    if method in ("vectorized", "parallel"):
        together = jax.vmap(advance, (0, *[None] * len(shared)))
        if convoy.in_convoy():
            return convoy.ask(identity, together, chains, *shared)
        together = convoy.spread(together, count := device_count(settings), 1, len(shared))
        run = executable((identity, "vmap", count), together, chains, *shared, thorough=thorough)
        return jax.device_get(run(chains, *shared))

    each = [jax.tree.map(lambda x, i=i: x[i], chains) for i in range(settings.chains)]
    run = executable(
        (identity, "single"), advance, each[0], *shared, one_thread=True, thorough=thorough
    )

    def one(chain: Any) -> Any:
        with settings.precision():
            return jax.device_get(run(chain, *shared))

    if method == "threads" and cores() > 1:
        with ThreadPoolExecutor(min(cores(), settings.chains)) as pool:
            results = list(pool.map(one, each))
    else:
        results = [one(chain) for chain in each]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
