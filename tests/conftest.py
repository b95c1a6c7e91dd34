import os

import pytest

# Two simulated devices, so that chains really are spread. JAX reads this when it starts.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """The command keeps compiled programs; they must not land in the user's own cache."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield
