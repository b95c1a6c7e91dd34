"""One image, saved in every way that people save images."""

import io
import struct
import zlib

import fabio
import h5py
import hdf5plugin
import imagecodecs
import numpy as np
import pytest
import tifffile
import xarray as xr
from PIL import Image, ImageOps

from hedgerow.formats.errors import FormatError
from hedgerow.formats.images import is_array, read_frames, read_image, read_marks

RNG = np.random.default_rng(1)
COUNTS = RNG.poisson(40, (24, 30))
STACK = RNG.poisson(40, (6, 24, 30)).astype(np.int32)


def tiff(dtype, **options):
    return lambda path, x: tifffile.imwrite(path, x.astype(dtype), **options)


def picture(kind, mode="L", **options):
    return lambda path, x: Image.fromarray(x.astype("u1")).convert(mode).save(path, kind, **options)


def detector(kind, dtype="i4", **header):
    return lambda path, x: fabio.factory(kind).__class__(x.astype(dtype), header).write(str(path))


def npy(change):
    def write(path, x):
        with path.open("wb") as file:
            np.save(file, change(x))

    return write


def nexus(default=True, **options):
    def write(path, x):
        with h5py.File(path, "w") as file:
            file["entry/instrument/mask"] = np.zeros(x.shape[-2:])
            group = file.create_group("entry/plot")
            group.create_dataset("counts", data=x.astype("i4"), **options)
            group.attrs.update({"NX_class": np.bytes_("NXdata"), "signal": "counts"})
            if default:
                file.attrs["default"], file["entry"].attrs["default"] = "entry", "plot"

    return write


def linked(path, x):
    with h5py.File(path.with_name("frames.h5"), "w") as file:
        file["data"] = x
    with h5py.File(path, "w") as file:
        file["entry/data/data_000001"] = h5py.ExternalLink("frames.h5", "/data")


def packed(path, x):
    encoding = {"v": {"dtype": "i2", "scale_factor": 0.5, "add_offset": 9.0, "_FillValue": -999}}
    xr.Dataset({"v": (("y", "x"), x * 1.0)}).to_netcdf(path, engine="h5netcdf", encoding=encoding)


def with_thumbnail(path, x):
    with tifffile.TiffWriter(path) as file:
        file.write(x[::4, ::4].astype("u2"), subfiletype=1)
        file.write(x.astype("u2"))


def grey(samples):
    return lambda x: np.dstack([x] * 3 + [np.full_like(x, 255)] * (samples - 3))


FORMS = {
    **{f"TIFF {t}": tiff(t) for t in ("u1", "u2", "i2", "u4", "i4", "i8", "f2", "f4", "f8")},
    **{f"TIFF {c}": tiff("u2", compression=c) for c in ("lzw", "zlib", "zstd", "packbits", "lzma")},
    "TIFF predictor": tiff("f4", compression="zlib", predictor=True),
    "TIFF 12-bit": tiff("u2", bitspersample=12),
    "TIFF tiles": tiff("u2", tile=(16, 16)),
    "TIFF big-endian": tiff("i4", byteorder=">"),
    "TIFF ImageJ": tiff("f4", imagej=True),
    "TIFF OME": tiff("u2", ome=True),
    "TIFF thumbnail": with_thumbnail,
    "TIFF planar": lambda p, x: tiff("u2", photometric="rgb", planarconfig="separate")(
        p, np.stack([x] * 3)
    ),
    **{f"{k} {m}": picture(k, m) for k in ("PNG", "TIFF") for m in ("L", "LA", "P", "RGB", "RGBA")},
    **{f"BMP {m}": picture("BMP", m) for m in ("L", "P", "RGB")},
    "GIF": picture("GIF"),
    "WebP": picture("WEBP", "RGB", lossless=True),
    "PNG 16": lambda p, x: p.write_bytes(imagecodecs.png_encode(x.astype("u2"))),
    "PNG RGBA 16": lambda p, x: p.write_bytes(imagecodecs.png_encode(grey(4)(x).astype("u2"))),
    "NPY big-endian": npy(lambda x: x.astype(">f4")),
    "NPY Fortran": npy(np.asfortranarray),
    "NPY with spare axes": npy(lambda x: x[None, :, :, None]),
    "NeXus": nexus(),
    "NeXus without defaults": nexus(False, compression="gzip"),
    "NeXus bitshuffle": nexus(**hdf5plugin.Bitshuffle()),
    "HDF5 link": linked,
    "netCDF packed": packed,
    **{f"EDF {t}": detector("edfimage", t) for t in ("u2", "i4", "f4")},
    "CBF": detector("cbfimage"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_values_or_is_refused_when_cut(form, tmp_path):
    FORMS[form](path := tmp_path / "image", COUNTS)
    assert is_array(path)
    for picture in read_image(path), read_image(path, series=True), read_frames(path)[0]:
        np.testing.assert_array_equal(picture.values, COUNTS)
    whole = path.read_bytes()
    for share in np.linspace(0.02, 0.98, 25):
        path.write_bytes(whole[: int(share * len(whole))])
        try:
            values = read_image(path).values
        except FormatError:
            continue
        if form != "TIFF thumbnail":  # only padding or metadata was lost
            np.testing.assert_array_equal(values, COUNTS)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_every_orientation_is_pillows(orientation, tmp_path):
    exif, path = Image.Exif(), tmp_path / "a.png"
    exif[274] = orientation
    Image.fromarray(COUNTS.astype("u2")).save(path, exif=exif)
    with Image.open(path) as stored:
        expected = np.asarray(ImageOps.exif_transpose(stored))
    np.testing.assert_array_equal(read_image(path).values, expected)
    tifffile.imwrite(path, COUNTS.astype("u2"), extratags=[(274, "H", 1, orientation)])
    np.testing.assert_array_equal(read_image(path).values, expected)


def edf_frames(path, stack):
    image = fabio.edfimage.EdfImage(stack[0])
    for frame in stack[1:]:
        image.append_frame(data=frame)
    image.write(str(path))


@pytest.mark.parametrize(
    "write",
    [
        tiff("i4"),
        tiff("u2", imagej=True, truncate=True),
        lambda p, x: tiff("u2", imagej=True, metadata={"axes": "TZYX"})(p, x.reshape(3, 2, 24, 30)),
        lambda p, x: tiff("u1", photometric="rgb")(p, np.stack([x] * 3, -1)),
        npy(np.asarray),
        nexus(),
        edf_frames,
    ],
)
def test_frames_of_a_stack(write, tmp_path):
    write(path := tmp_path / "a", STACK)
    np.testing.assert_array_equal(read_frames(path)[0].values, STACK)
    picture, numbers = read_frames(path, frames=slice(2, 4))
    np.testing.assert_array_equal(picture.values, STACK[2:4])
    assert numbers == range(2, 4)


def test_a_few_frames_come_from_a_stack_beyond_the_limit(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("d", (10**6, 24, 30), "i4", chunks=(1, 24, 30))[5:11] = STACK
    np.testing.assert_array_equal(read_frames(path, frames=slice(5, 11))[0].values, STACK)
    with pytest.raises(FormatError, match="fewer with --frames"):
        read_frames(path)


def test_what_could_be_misread_is_refused(tmp_path):
    npy(grey(3))(path := tmp_path / "a", COUNTS)
    with pytest.raises(FormatError, match="colours or frames"):
        read_frames(path)
    layout = h5py.VirtualLayout((24, 30), "i4")
    layout[:] = h5py.VirtualSource("gone.h5", "d", (24, 30))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("d", layout)
    with pytest.raises(FormatError, match=r"gone\.h5, which is missing"):
        read_image(path)


def test_black_paint_on_a_clear_layer_is_a_mask(tmp_path):
    layer = np.zeros((24, 30, 4), "u1")
    layer[3:9, :, 3] = 255
    Image.fromarray(layer).save(path := tmp_path / "a.png")
    np.testing.assert_array_equal(read_marks(path), layer[..., 3] > 0)


def _claims(kind, path):
    if kind == "PNG":
        picture("PNG")(path, COUNTS)
        whole = path.read_bytes()
        head = b"IHDR" + struct.pack(">II", 90_000, 90_000) + whole[24:29]
        path.write_bytes(whole[:12] + head + struct.pack(">I", zlib.crc32(head)) + whole[33:])
    elif kind == "TIFF":
        tifffile.imwrite(path, COUNTS.astype("u1"), metadata=None)
        with tifffile.TiffFile(path, mode="r+") as file:
            for tag in ("ImageWidth", "ImageLength"):
                file.pages[0].tags[tag].overwrite(90_000)
    elif kind == "NPY":
        header = {"descr": "<f8", "fortran_order": False, "shape": (90_000, 90_000)}
        np.lib.format.write_array_header_1_0(content := io.BytesIO(), header)
        path.write_bytes(content.getvalue())
    elif kind == "HDF5":
        with h5py.File(path, "w") as file:
            file.create_dataset("d", (90_000, 90_000), "f8", chunks=True)
    else:
        detector(kind)(path, COUNTS)
        whole = path.read_bytes()
        for old in (b"= 24", b"= 30", b"Dimension: 24", b"Dimension: 30"):
            whole = whole.replace(old, old[:-2] + b"90000")
        path.write_bytes(whole)


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "NPY", "HDF5", "edfimage", "cbfimage"])
def test_a_huge_claim_is_refused_from_the_header(kind, tmp_path):
    _claims(kind, path := tmp_path / "a")
    with pytest.raises(FormatError, match=r"too large.*limit is 100,000,000"):
        read_image(path)
