import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from hedgerow.formats.errors import FormatError
from hedgerow.formats.images import Selection, read_image, read_marks

RNG = np.random.default_rng(0)
BYTES = RNG.integers(0, 256, (24, 30), dtype=np.uint8)
WORDS = RNG.integers(0, 65536, (24, 30), dtype=np.uint16)
FLOATS = RNG.normal(0, 1e-3, (24, 30))
COLOUR = RNG.integers(0, 256, (24, 30, 3), dtype=np.uint8)


def pillow(path, values, **options):
    Image.fromarray(values).save(path, **options)


def npy(path, values):
    with path.open("wb") as file:
        np.save(file, values)


def hdf5(path, values):
    with h5py.File(path, "w") as file:
        file["entry/data"], file["entry/time"] = values, np.arange(3)


@pytest.mark.parametrize(
    ("name", "write", "values"),
    [
        ("a.png", pillow, BYTES),
        ("a.png", pillow, WORDS),
        ("a.png", pillow, BYTES > 99),
        ("a.bmp", pillow, BYTES),
        ("a.tif", tifffile.imwrite, WORDS),
        ("a.tif", tifffile.imwrite, WORDS.astype(np.int16)),
        ("a.tif", tifffile.imwrite, FLOATS),
        ("a.tif", lambda p, v: tifffile.imwrite(p, v, byteorder=">"), FLOATS.astype(np.float32)),
        ("a.tif", lambda p, v: tifffile.imwrite(p, v, compression="lzw", bigtiff=True), WORDS),
        ("a.npy", npy, np.asfortranarray(FLOATS)),
        ("a.h5", hdf5, WORDS),
        ("misnamed.png", tifffile.imwrite, WORDS),
    ],
)
def test_values_are_unchanged_and_truncation_is_refused(name, write, values, tmp_path):
    write(path := tmp_path / name, values)
    np.testing.assert_array_equal(read_image(path).values, values)
    whole = path.read_bytes()
    for share in (0.01, 0.3, 0.9):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(FormatError, match=name):
            read_image(path)


def test_jpeg_is_turned_upright(tmp_path):
    ramp, exif = np.tile(np.arange(30, dtype=np.uint8) * 8, (24, 1)), Image.Exif()
    exif[0x0112] = 6
    pillow(path := tmp_path / "a.jpg", ramp, exif=exif, quality=100)
    np.testing.assert_allclose(read_image(path).values, np.rot90(ramp, -1), atol=2)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(FormatError, match="truncated"):
        read_image(path)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_colour_and_transparency(name, tmp_path):
    alpha = np.where(BYTES < 20, 0, 255).astype(np.uint8)
    pillow(path := tmp_path / name, np.dstack([COLOUR, alpha]))
    np.testing.assert_array_equal(
        read_image(path, Selection(1)).values, np.where(alpha, COLOUR[..., 1], np.nan)
    )
    grey = read_image(path)
    np.testing.assert_allclose(grey.values[alpha > 0], COLOUR[alpha > 0] @ [0.2125, 0.7154, 0.0721])
    assert len(grey.notes) == 2
    pillow(path, np.dstack([BYTES] * 3))
    np.testing.assert_array_equal(read_image(path).values, BYTES)


def test_colour_png_keeps_sixteen_bits(tmp_path):
    (path := tmp_path / "a.png").write_bytes(
        imagecodecs.png_encode(np.dstack([WORDS, WORDS // 2, WORDS]))
    )
    np.testing.assert_array_equal(read_image(path, Selection(1)).values, WORDS // 2)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_palette_gives_colours_to_images_and_indices_to_labels(name, tmp_path):
    picture = Image.fromarray(BYTES % 3)
    picture.putpalette([200] * 3 + [10] * 3 + [90] * 3)
    picture.save(path := tmp_path / name)
    values = read_image(path).values
    np.testing.assert_allclose(values / values.max(), np.array([1, 0.05, 0.45])[BYTES % 3])
    np.testing.assert_array_equal(read_marks(path), BYTES % 3)


def test_coloured_labels_stay_apart(tmp_path):
    pillow(
        path := tmp_path / "a.png", np.array([[0, 0, 0], [0, 0, 9], [9, 0, 0]], np.uint8)[BYTES % 3]
    )
    np.testing.assert_array_equal(read_marks(path), BYTES % 3)


def append_pages(path, stack):
    for page in stack:
        tifffile.imwrite(path, page, append=True)


@pytest.mark.parametrize("write", [tifffile.imwrite, append_pages, npy])
def test_a_stack_needs_a_choice(write, tmp_path):
    write(path := tmp_path / "stack.tif", np.stack([WORDS, WORDS // 2]))
    with pytest.raises(FormatError, match=r"2 planes.*--channel"):
        read_image(path)
    np.testing.assert_array_equal(read_image(path, Selection(1)).values, WORDS // 2)
    with pytest.raises(FormatError, match="no channel 2"):
        read_image(path, Selection(2))


def test_what_is_no_image_is_refused(tmp_path):
    path = tmp_path / "file"
    with pytest.raises(FormatError, match="No such file"):
        read_image(path)
    for content, message in ((b"", "empty"), (b"1,2\n3,4\n", "not a PNG")):
        path.write_bytes(content)
        with pytest.raises(FormatError, match=message):
            read_image(path)
    for values, message in (
        (FLOATS * 1j, "complex"),
        (FLOATS[0], "not an image"),
        (FLOATS.astype(object), "objects"),
    ):
        npy(path, values)
        with pytest.raises(FormatError, match=message):
            read_image(path)
    hdf5(path, WORDS)
    with pytest.raises(FormatError, match="It has: entry/data"):
        read_image(path, Selection(dataset="missing"))
