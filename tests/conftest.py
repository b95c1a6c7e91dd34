import os
from pathlib import Path

import pytest

# Two simulated devices, so that chains really are spread. JAX reads this when it starts.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
os.environ["MPLBACKEND"] = "agg"
# Workers, subprocesses and notebooks share what any of them has compiled, outside the user's cache.
os.environ["JAX_COMPILATION_CACHE_DIR"] = str(Path(__file__).parent.parent / "build" / "compiled")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # there is a worker for each core already

_SPREAD = ("test_docs.py", "test_experiments.py", "test_compilations.py")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's tests share fitted fixtures, and so a worker; except where each stands alone."""
    for item in items:
        if item.path.parent.name == "inference":
            item.add_marker(pytest.mark.core)
        if item.path.name not in _SPREAD:
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}.{item.path.stem}"))


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield
