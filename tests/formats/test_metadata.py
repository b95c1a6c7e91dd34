"""What an image file says about itself is honoured."""

import fabio
import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr
from PIL import Image

from hedgerow.formats.errors import FormatError
from hedgerow.formats.images import Selection, read_frames, read_image, read_marks

VALUES = np.random.default_rng(0).poisson(40, (24, 30))
GONE = np.zeros((24, 30), bool)
GONE[8:16] = True


def filled(value, dtype="i4"):
    return np.where(GONE, value, VALUES).astype(dtype)


def gdal(path):
    tifffile.imwrite(path, filled(-3.3e38, "f4"), extratags=[(42113, "s", 0, "-3.3e+38")])


def mask_page(path):
    with tifffile.TiffWriter(path) as file:
        file.write(filled(7), metadata=None)
        file.write(~GONE, subfiletype=4, photometric="mask", metadata=None)


def netcdf(path):
    array = xr.DataArray(filled(5000), attrs={"missing_value": 5000})
    array.to_dataset(name="v").to_netcdf(path, engine="h5netcdf")


def nexus(path):
    with h5py.File(path, "w") as file:
        file["entry/instrument/detector/data"] = filled(7)
        file["entry/instrument/detector/pixel_mask"] = np.where(GONE, 2, 2**31).astype("u4")


def unwritten(path):
    with h5py.File(path, "w", userblock_size=1024) as file:
        array = file.create_dataset("d", VALUES.shape, "i4", chunks=(8, 30))
        array[:8], array[16:] = VALUES[:8], VALUES[16:]


def modules(path):
    with h5py.File(path.with_name("source.h5"), "w") as file:
        file["d"] = VALUES
    layout, source = (
        h5py.VirtualLayout((24, 30), "i8"),
        h5py.VirtualSource("source.h5", "d", (24, 30)),
    )
    layout[:8], layout[16:] = source[:8], source[16:]
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("d", layout)


def edf(path):
    values = filled(np.linspace(-10.05, -9.95, 30), "f4")
    fabio.edfimage.EdfImage(values, {"Dummy": "-10", "DDummy": "0.1"}).write(str(path))


def cbf(path):
    fabio.cbfimage.CbfImage(filled(-1)).write(str(path))


@pytest.mark.parametrize("write", [gdal, mask_page, netcdf, nexus, unwritten, modules, edf, cbf])
def test_what_is_declared_as_no_data_is_left_out(write, tmp_path):
    write(path := tmp_path / "a")
    found = read_image(path)
    np.testing.assert_array_equal(found.values, filled(np.nan, float))
    assert f"{GONE.sum()} pixels that the file marks" in " ".join(found.notes)


def test_noise_beside_an_edf_files_dummy_is_kept(tmp_path):
    values = np.where(GONE, -1, np.random.default_rng(0).normal(size=GONE.shape)).astype("f4")
    fabio.edfimage.EdfImage(values, {"Dummy": "-1", "DDummy": "0.1"}).write(str(tmp_path / "a"))
    np.testing.assert_array_equal(np.isnan(read_image(tmp_path / "a").values), GONE)


def test_named_values_are_left_out(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", filled(0.1, "f4"))
    found = read_image(path, Selection(missing=("0.1",)))
    np.testing.assert_array_equal(found.values, filled(np.nan, float))


def test_imagejs_colour_table_and_signed_offset(tmp_path):
    table = np.random.default_rng(0).integers(0, 65536, (3, 256), "u2")
    tifffile.imwrite(path := tmp_path / "a.tif", VALUES.astype("u1"), imagej=True, colormap=table)
    np.testing.assert_array_equal(read_image(path).values, VALUES)
    signed = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite(path, (VALUES - 40 + 32768).astype("u2"), imagej=True, metadata=signed)
    np.testing.assert_array_equal(read_image(path).values, VALUES - 40)


@pytest.mark.parametrize(("kind", "axes"), [("imagej", "TCYX"), ("ome", "TCYX"), ("ome", "CTYX")])
def test_a_stacks_axes_keep_channels_and_times_apart(kind, axes, tmp_path):
    stack = (VALUES + 100 * np.arange(6).reshape(3, 2, 1, 1)).astype("u2")
    stored = stack if axes == "TCYX" else stack.swapaxes(0, 1)
    options = {kind: True, "metadata": {"axes": axes}, "photometric": "minisblack"}
    tifffile.imwrite(path := tmp_path / "a.tif", stored, **options)
    np.testing.assert_array_equal(read_frames(path, Selection(1))[0].values, stack[:, 1])
    np.testing.assert_array_equal(read_image(path, Selection(0, frame=2)).values, stack[2, 0])
    with pytest.raises(FormatError, match="3 frames of 2 channels"):
        read_frames(path, frames=slice(None))


def test_a_pixel_size(tmp_path):
    options = {"imagej": True, "resolution": (4, 2), "metadata": {"unit": "micron"}}
    tifffile.imwrite(path := tmp_path / "a.tif", VALUES.astype("u2"), **options)
    assert read_image(path).pixel_size[:2] == (0.5, 0.25)
    Image.fromarray(VALUES.astype("u1")).save(path, "PNG", dpi=(72, 72))
    assert read_image(path).pixel_size is None


def test_a_jpeg_can_be_a_mask_but_holds_no_labels(tmp_path):
    Image.fromarray(np.roll(GONE, 3, 0).astype("u1") * 255).save(path := tmp_path / "a.jpg")
    np.testing.assert_array_equal(read_marks(path), np.roll(GONE, 3, 0))
    with pytest.raises(FormatError, match="JPEG"):
        read_marks(path, labels=True)
