"""TIFF pages, PNG and JPEG pictures, and folders with one file for each frame."""

import collections
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from ..._errors import InputError, context, size_text

TIFF = (".tif", ".tiff")
PICTURES = (".png", ".jpg", ".jpeg")
PNG, JPEG = b"\x89PNG", b"\xff\xd8\xff"  # how such files start
RAW = (".raw", ".bin", ".img", ".vol")
_DECIMAL = r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)"  # a minus sign counts where no letter or digit stands before it
_INTEGER = r"(\d+)"


class Pages:
    """Images of one size along a new first axis, each read when it is needed."""

    def __init__(self, pages: Sequence[Callable[[], np.ndarray]]) -> None:
        first = pages[0]()
        self._pages, self.shape, self.dtype = pages, (len(pages), *first.shape), first.dtype

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        def part(number: int) -> np.ndarray:
            page = self._pages[number]()
            if page.shape != self.shape[1:]:
                raise InputError(
                    f"image {number + 1} is {size_text(page.shape)}, but the first is {size_text(self.shape[1:])}"
                )
            return np.array(page[index[1:]])

        numbers = np.arange(len(self._pages))[index[0] if index else slice(None)]
        return part(int(numbers)) if numbers.ndim == 0 else np.array([part(n) for n in numbers])


def tiff_scale(file: tifffile.TiffFile) -> tuple[float, float]:
    """a and b such that the readings are a + b · stored. ImageJ saves signed 16-bit images that way."""
    page, keys = file.pages.first, file.imagej_metadata or {}
    is_colour = page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
    # tifffile also writes a plain stack of three or four frames as the planes of a colour image.
    if is_colour and not (file.is_shaped and page.planarconfig == tifffile.PLANARCONFIG.SEPARATE):
        raise InputError('it is a colour image; save one grey value per pixel (in tifffile, photometric="minisblack")')
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise InputError(
            f"its compression, {getattr(page.compression, 'name', page.compression)}, cannot be read; save it without"
        )
    if keys.get("cf", 0) != 0:
        raise InputError("it has an ImageJ calibration that is no straight line; convert it to 32-bit there")
    return float(keys.get("c0", 0)), float(keys.get("c1", 1))


def start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(132)


def read_picture(path: Path) -> np.ndarray:
    """Programs often save grey pictures as three equal colours, and with an alpha channel."""
    content = path.read_bytes()
    image = imagecodecs.png_decode(content) if content.startswith(PNG) else imagecodecs.jpeg8_decode(content)
    if image.ndim == 3 and image.shape[2] > 2 and np.ptp(image[..., :3], axis=2).any():
        raise InputError("it is a colour image; save one grey value per pixel")
    return image[..., 0] if image.ndim == 3 else image


def read_frame(path: Path) -> np.ndarray:
    if start_of(path).startswith((PNG, JPEG)):
        with context(path.name):
            return read_picture(path)
    with context(path.name), tifffile.TiffFile(path) as file:
        shift, factor = tiff_scale(file)
        return file.asarray() if (shift, factor) == (0, 1) else shift + factor * file.asarray().astype(float)


@dataclass(frozen=True)
class Folder:
    """Its frames in order, and the name of one after which the numbering jumps, if there is such a place."""

    files: tuple[Path, ...]
    gap: str | None


def list_frames(folder: Path, pattern: str | None, is_raw: bool) -> Folder:
    files = [f for f in folder.iterdir() if f.is_file() and not f.name.startswith(".")]
    if pattern is None:
        kinds = ([f for f in files if f.suffix.lower() in ends] for ends in ([RAW] if is_raw else [TIFF, PICTURES]))
        files = next(filter(None, kinds), [])  # pictures beside TIFF files are previews
    else:
        files = [f for f in files if f.match(pattern)]
    if not files:
        wanted = f"files like '{pattern}'" if pattern else "raw frames" if is_raw else ".tif, .png or .jpg files"
        raise InputError(
            f'the folder holds no {wanted}; choose files with pattern = "...", and give raw ones dtype and shape'
        )
    # 1.10 after 1.9 is a counter and no decimal fraction: those do not end in 0 unless all are as long.
    fractions = {text.split(".")[1] for f in files for text in re.findall(_DECIMAL, f.stem) if "." in text}
    is_counter = len(set(map(len, fractions))) > 1 and any(len(text) > 1 and text.endswith("0") for text in fractions)
    parts = {f: re.split(_INTEGER if is_counter else _DECIMAL, f.stem.lower()) for f in files}
    usual, count = collections.Counter(tuple(words[::2]) for words in parts.values()).most_common(1)[0]
    if pattern is None and len(usual) > 1 and len(files) / 2 < count < len(files):
        strays = sorted(f.name for f in files if tuple(parts[f][::2]) != usual)
        like = next(f for f in files if f.name not in strays)
        raise InputError(
            f"{', '.join(strays[:3])} {'is' if len(strays) == 1 else 'are'} not named like the frames, such as "
            f"{like.name}; "
            f'move what is no view, or choose the views as in pattern = "{re.sub("[0-9]", "?", like.name)}"'
        )
    files.sort(key=lambda f: [float(word) if n % 2 else word for n, word in enumerate(parts[f])])
    gap = None
    if count == len(files) > 3 and len(usual) > 1:
        numbers = np.array([parts[f][1::2] for f in files], float)
        for column in numbers.T:
            steps = np.diff(column)
            step = np.median(steps)
            if (
                step > 0
                and np.mean(np.isclose(steps, step, rtol=0.2)) > 0.7
                and steps.min() > 0
                and steps.max() > 1.7 * step
            ):
                gap = files[int(steps.argmax())].name
    return Folder(tuple(files), gap)
