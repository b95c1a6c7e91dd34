"""An interrupted fit goes on to the draws of one that was left alone."""

from types import SimpleNamespace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from hedgerow.inference import InputError, fitting, sample
from hedgerow.inference.running import checkpoints, devices, warmup
from hedgerow.models import horseshoe, ksbound
from tests.helpers import long

pytestmark = pytest.mark.filterwarnings("ignore::hedgerow.inference.FitWarning")


def model(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), 1), obs=y)


def plain(y=1.0, **options):
    return sample(model, {"y": y}, kernel="hmc", progress=False, **options)


def stack(**options):
    frames = [horseshoe.simulate("signal1", size=12, seed=k)[1]["image"] for k in range(2)]
    data = horseshoe.prepare(np.stack(frames), standardize="none", basis_size=(3, 3))
    return horseshoe.fit(data, sampler="gibbs", chains=2, draws=400, progress=False, **options)


def areas(**options):
    """It is extended and thinned, and its moves are refocused on the way."""
    data = ksbound.simulate("districts", areas=49, layout="grid", size=500.0, reach=1)[0]
    return ksbound.fit(data, chains=1, max_draws=7000, progress=False, **options)


class Stretches:
    """Counts those that are computed, and interrupts the fit at the `limit`."""

    def __init__(self, monkeypatch):
        self.count, self.limit, run = 0, None, devices.Seat.ask

        def counted(*inputs, **options):
            if self.count == self.limit:
                raise KeyboardInterrupt
            self.count += 1
            return run(*inputs, **options)

        monkeypatch.setattr(devices.Seat, "ask", counted)
        monkeypatch.setattr(checkpoints, "INTERVAL", 0)
        monkeypatch.setattr(checkpoints, "_PATIENCE", 0)

    def of(self, fit, limit=None, **options):
        self.count, self.limit = 0, limit
        try:
            return fit(**options)
        except KeyboardInterrupt:
            return None


@pytest.fixture(autouse=True)
def timeless(monkeypatch):
    """So that two results can be identical, their `seconds` included."""
    monkeypatch.setattr(fitting, "time", SimpleNamespace(monotonic=lambda: 0.0))


@pytest.fixture
def stretches(monkeypatch):
    return Stretches(monkeypatch)


def grouped(**options):
    return plain(chain_method="vectorized", **options)


@pytest.mark.parametrize("fit", [plain, grouped, stack, long(areas)])
@pytest.mark.slow
def test_a_fit_interrupted_three_times_repeats_no_work(fit, stretches, tmp_path):
    alone, total = stretches.of(fit), stretches.count
    parts = [3, total // 2 - 1, total // 4]
    for limit in parts:
        assert stretches.of(fit, limit, checkpoint=tmp_path) is None
    assert stretches.of(fit, checkpoint=tmp_path).identical(alone)
    # Of two frames, the one that was not interrupted may have had a stretch under way.
    assert 0 <= stretches.count - (total - sum(parts)) <= len(parts) * (fit is stack)


@pytest.mark.parametrize(
    "change", [{"y": 1.5}, {"seed": 1}, {"priors": {"mean": dist.Normal(0, 2)}}, {"warmup": 300}]
)
def test_another_fit_ignores_the_checkpoint(change, stretches, tmp_path):
    stretches.of(plain, 9, checkpoint=tmp_path)
    assert stretches.of(plain, checkpoint=tmp_path, **change).identical(plain(**change))


def test_an_edited_model_ignores_the_checkpoint(tmp_path, monkeypatch):
    plain(checkpoint=tmp_path)
    monkeypatch.setitem(globals(), "model", lambda y: numpyro.sample("mean", dist.Normal(9 * y)))
    assert plain(checkpoint=tmp_path)["posterior/mean"].mean() == pytest.approx(9, abs=0.2)


@pytest.mark.parametrize("part", ["head", "2"])
def test_a_damaged_checkpoint_is_made_again(part, stretches, tmp_path):
    alone = stretches.of(plain, checkpoint=tmp_path)
    (path,) = tmp_path.glob(f"*-{part}.npz")
    content = bytearray(path.read_bytes())
    content[len(content) // 4 : len(content) // 2] = bytes(len(content) // 2 - len(content) // 4)
    path.write_bytes(content)
    assert stretches.of(plain, checkpoint=tmp_path).identical(alone)
    assert stretches.count > 10


def test_a_replay_that_goes_astray_is_refused_once(stretches, tmp_path, monkeypatch):
    stretches.of(plain, 9, checkpoint=tmp_path)
    monkeypatch.setattr(warmup, "_FIRST_WINDOW", 7)
    with pytest.raises(InputError, match="does not match"):
        stretches.of(plain, checkpoint=tmp_path)
    assert stretches.of(plain, checkpoint=tmp_path).identical(plain())


def test_sampling_survives_a_checkpoint_that_cannot_be_written(tmp_path, caplog):
    (tmp_path / "file").touch()
    assert plain(checkpoint=tmp_path / "file/inside").identical(plain())
    assert "Cannot keep a checkpoint" in caplog.text


def test_a_run_goes_on_past_rounding_and_says_so_only_then(stretches, tmp_path, capsys):
    """With another number of threads, what `prepare` computes differs in its last digits."""

    def told(y):
        result = sample(model, {"y": np.array(y)}, kernel="hmc", checkpoint=tmp_path)
        return result, "going on from a checkpoint" in capsys.readouterr().err

    first, resumed = stretches.of(told, y=1.0)
    assert not resumed
    again, resumed = stretches.of(told, y=1.0 + 1e-14)
    assert (resumed, stretches.count) == (True, 0)
    np.testing.assert_array_equal(again["posterior/mean"], first["posterior/mean"])
    assert not stretches.of(told, y=1.001)[1]
