"""Images of every depth start as a viewer shows them."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

import dolfinx_tamed as tamed
from starting import first
from support import box

LEVELS = np.array([[0, 14, 10, 15], [1, 5, 9, 13], [2, 6, 3, 12]]) / 15  # whole at any even depth
BYTES, WORDS = (np.rint(LEVELS * np.iinfo(kind).max).astype(kind) for kind in ("u1", "u2"))
TWELVE = np.rint(LEVELS * 4095).astype("u2")
WHITE, RGB = {"photometric": "miniswhite"}, {"photometric": "rgb"}


def shown(path, shape=LEVELS.shape, **keys):
    """The start as [page, row, column], from a mesh with a node for each pixel."""
    cells = np.array(shape[::-1]) - 1
    x, values = first(box(*cells.tolist()), path, at="edges", **keys)
    grid = np.empty(shape)
    grid.T[tuple(np.rint(x[: len(shape)].T * cells).astype(int).T)] = values
    return grid[..., ::-1, :]


def turned(orientation):
    return {"extratags": [(274, "H", 1, orientation, True)]}


TIFFS = {
    "8 bits, 0 is white": (255 - BYTES, WHITE),
    "16 bits, 0 is white": (65535 - WORDS, WHITE),
    "big-endian, deflated": (WORDS, {"byteorder": ">", "compression": "zlib"}),
    "big-endian floats, deflated": (LEVELS.astype("f4"), {"byteorder": ">", "compression": "zlib"}),
    "doubles": (LEVELS, {}),
    "half floats": (LEVELS.astype("f2"), {}),
    "LZW": (WORDS, {"compression": "lzw", "predictor": True}),
    "tiles": (BYTES, {"tile": (16, 16), "bigtiff": True}),
    "16-bit colour": (np.dstack([WORDS] * 3), RGB),
    "planes": (np.stack([WORDS] * 3), RGB | {"planarconfig": "separate"}),
    "black ink on glass": (np.dstack([0 * WORDS] * 3 + [65535 - WORDS]), RGB),
    "palette": (255 - BYTES, {"colormap": np.tile(257 * np.arange(256, dtype="u2")[::-1], (3, 1))}),
    "ImageJ": (WORDS, {"imagej": True}),
    "mirrored": (WORDS[:, ::-1], turned(2)),
    "upside down": (WORDS[::-1, ::-1], turned(3)),
    "transposed": (WORDS.T, turned(5)),
    "turned left": (np.rot90(WORDS), turned(6)),
    "turned right": (np.rot90(WORDS, -1), turned(8)),
}


@pytest.mark.parametrize("kind", TIFFS)
def test_a_tiff(tmp_path, kind):
    tifffile.imwrite(path := tmp_path / "u.tif", TIFFS[kind][0], **TIFFS[kind][1])
    data = TIFFS[kind][0]
    np.testing.assert_allclose(shown(path), data if data.dtype.kind == "f" else LEVELS, atol=1e-15)


def test_a_tiff_of_twelve_bits(tmp_path):
    packed = bytes.fromhex("".join(f"{level:03x}" for level in TWELVE.ravel()))
    tifffile.imwrite(path := tmp_path / "u.tif", np.frombuffer(packed, "u1").reshape(3, 6))
    with tifffile.TiffFile(path, mode="r+") as file:
        for tag, value in ("ImageWidth", 4), ("BitsPerSample", 12), ("ImageDescription", ""):
            file.pages[0].tags[tag].overwrite(value)
    np.testing.assert_allclose(shown(path), LEVELS, atol=1e-15)


@pytest.mark.parametrize(("kind", "scale"), [("u4", 2e8), ("i2", -100), ("i1", -7)])
def test_long_and_signed_integers_keep_their_numbers(tmp_path, kind, scale):
    numbers = np.rint(15 * LEVELS * scale)
    tifffile.imwrite(path := tmp_path / "u.tif", numbers.astype(kind))
    np.testing.assert_allclose(shown(path), numbers)
    with pytest.warns(tamed.TamedWarning, match="no white"):
        shown(path, range=[-1, 1])


def test_dim_colours_keep_their_sixteen_bits(tmp_path):
    dim = np.dstack([BYTES.astype("u2")] * 3)
    tifffile.imwrite(tmp_path / "u.tif", dim, **RGB)
    (tmp_path / "u.png").write_bytes(imagecodecs.png_encode(dim))
    for name in "u.tif", "u.png":
        with pytest.warns(tamed.TamedWarning, match="brightest pixel is 255 and white is 65535"):
            np.testing.assert_allclose(shown(tmp_path / name), LEVELS / 257)


def test_other_formats_agree(tmp_path):
    (tmp_path / "u.pgm").write_bytes(b"P5 4 3 4095\n" + TWELVE.astype(">u2").tobytes())
    for name, mode in ("u.gif", "P"), ("u.bmp", "L"), ("u.tif", "CMYK"), ("u.png", "LA"):
        Image.fromarray(BYTES).convert(mode).save(tmp_path / name)
    Image.fromarray(BYTES).save(tmp_path / "u.webp", lossless=True)
    (tmp_path / "dim.pgm").write_bytes(b"P5 4 3 15\n" + (BYTES // 17).tobytes())
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(shown(path), LEVELS, atol=1e-5, err_msg=path.name)


def test_a_preview_is_passed_over(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "u.tif") as file:
        file.write(BYTES)
        file.write(BYTES[:2, :2], subfiletype=1)
    np.testing.assert_allclose(shown(path), LEVELS)


@pytest.mark.parametrize("truncate", [False, True])
def test_a_stack_rises_along_z(tmp_path, truncate):
    stack, path = np.stack([WORDS, 65535 - WORDS]), tmp_path / "u.tif"
    tifffile.imwrite(path, stack, imagej=True, metadata={"axes": "ZYX"}, truncate=truncate)
    np.testing.assert_allclose(shown(path, stack.shape), [LEVELS, 1 - LEVELS], atol=1e-15)
    with pytest.raises(tamed.InputError, match="2 images, and the mesh is 2D"):
        shown(path)


def test_pages_that_are_no_whole_stack_are_refused(tmp_path):
    stack, path = np.stack([WORDS] * 5), tmp_path / "u.tif"
    for axes, cause in ("TYX", "times"), ("CYX", "channels"):
        tifffile.imwrite(path, stack, imagej=True, metadata={"axes": axes})
        with pytest.raises(tamed.InputError, match=f"its pages are {cause}"):
            shown(path, stack.shape)
    pages = [Image.fromarray(page) for page in stack]
    pages[0].save(path, save_all=True, append_images=pages[1:])
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 5])
    with pytest.raises(tamed.InputError, match="cut short"):
        shown(path, stack.shape)
