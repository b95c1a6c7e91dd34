import json

import h5py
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
    assert loaded.attrs["hedgerow_format"] == 2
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
    for attrs, message in (({}, "no hedgerow format"), ({"hedgerow_format": 3}, "Upgrade")):
        xr.Dataset(attrs=attrs).to_netcdf(path, engine="h5netcdf")
        with pytest.raises(InputError, match=message):
            load(path)


def test_a_changed_byte_is_noticed_or_harmless(result, tmp_path):
    save(result, path := tmp_path / "fit.nc")
    whole, noticed = path.read_bytes(), 0
    for place in np.random.default_rng(0).integers(len(whole), size=12):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            assert load(path).equals(result)
        except InputError:
            noticed += 1
    assert noticed > 6


def test_a_huge_claim_is_refused_before_it_is_read(result, tmp_path):
    save(result, path := tmp_path / "fit.nc")
    with h5py.File(path, "r+") as file:
        file.create_dataset("posterior/huge", (90_000, 90_000), "f8", chunks=True)
    with pytest.raises(InputError, match="claims 65 GB"):
        load(path)


def test_only_a_fit_is_overwritten(result, tmp_path):
    (tmp_path / "notes.nc").write_text("mine")
    xr.Dataset({"mine": 1}).to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    for path in tmp_path.iterdir():
        before = path.read_bytes()
        with pytest.raises(InputError, match="not a stored fit"):
            save(result, path)
        assert path.read_bytes() == before


def test_a_fit_records_how_it_was_made(result):
    stored = {name: json.loads(result.attrs[name]) for name in ("versions", "settings", "priors")}
    assert stored["versions"]["numpyro"] == numpyro.__version__
    assert (stored["settings"]["seed"], stored["settings"]["kernel"]) == (0, "hmc")
    assert list(stored["priors"]) == ["noise"]
    assert 'sample("mean", dist.Normal())' in result.attrs["model_text"]
