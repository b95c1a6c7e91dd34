import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr

from hedgerow.inference import InputError, load, sample, save


@pytest.fixture(scope="module")
def result():
    def model(y):
        with numpyro.handlers.scope(prefix="group"):
            mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("y", dist.Normal(mean, numpyro.sample("noise", dist.HalfNormal())), obs=y)

    options = {"kernel": "hmc", "log_likelihood": True, "progress": False}
    return sample(model, {"y": np.arange(3.0)}, priors={"noise": 1}, **options)


def test_a_fit_comes_back_identical(result, tmp_path):
    save(result, tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    assert loaded.identical(result)
    assert loaded.attrs["hedgerow_format"] == 1
    save(loaded, tmp_path / "fit.nc")  # the file is not held open
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


def test_a_failed_save_keeps_the_earlier_file(result, tmp_path):
    save(result, tmp_path / "fit.nc")
    broken = result.copy()
    broken.attrs = {"unstorable": {"a": 1}}
    with pytest.raises(TypeError):
        save(broken, tmp_path / "fit.nc")
    assert load(tmp_path / "fit.nc").identical(result)
    assert len(list(tmp_path.iterdir())) == 1


def test_files_that_cannot_be_opened_say_why(result, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(InputError, match="no such file"):
        load(path)
    save(result, path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="damaged"):
        load(path)
    for attrs, message in (({}, "no hedgerow format"), ({"hedgerow_format": 2}, "Upgrade")):
        xr.Dataset(attrs=attrs).to_netcdf(path, engine="h5netcdf")
        with pytest.raises(InputError, match=message):
            load(path)
