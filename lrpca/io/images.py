"""Frames from still images: a folder of them, or the pages of a TIFF stack."""

import re
import struct
import warnings
from collections.abc import Container, Iterator
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from PIL import ExifTags, Image, ImageOps

from lrpca.io.source import Frame, Source

TIFF_SUFFIXES = {".tif", ".tiff"}
IMAGE_SUFFIXES = TIFF_SUFFIXES | {
    *(".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".jp2", ".bmp", ".gif", ".webp", ".avif"),
    *(".pgm", ".ppm", ".pbm", ".pnm", ".tga"),
}
# What Pillow raises on a damaged file depends on where the damage is.
_DAMAGE = (OSError, SyntaxError, ValueError, TypeError, EOFError, KeyError, struct.error)


class _Header(NamedTuple):
    name: str
    size: tuple[int, int]
    colour: bool
    deep: bool


class ImageSource(Source):
    """Images whose headers are all checked before any is decoded."""

    def _accept(self, headers: list[_Header]) -> None:
        if not headers:
            raise ValueError(f"{self.label} holds no readable image; give frames as PNG or JPEG")
        first = headers[0]
        self.check_size(*first.size)
        for header in headers:
            if header.size != first.size:
                raise self.mixed_sizes((first.name, first.size), (header.name, header.size))
            if header.deep != first.deep:
                raise ValueError(
                    f"{self.label} has frames of mixed bit depth ({first.name} and "
                    f"{header.name}); save them all at one depth"
                )
        self.length = len(headers)
        self._colour = any(header.colour for header in headers)

    def _frame(self, number: int, pixels: np.ndarray) -> Frame:
        if self._colour and pixels.ndim == 2:
            pixels = np.dstack([pixels] * 3)
        return Frame(number, number / self.rate, pixels)


class Folder(ImageSource):
    """The images in a folder, in natural order. Other files are passed over."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.files, headers = [], []
        for file in self._sequence(path):
            try:
                with Image.open(file) as image:
                    headers.append(_header(image, file.name))
                self.files.append(file)
            except Image.DecompressionBombError:
                raise ValueError(f"{file} is too large for a frame; resize it first") from None
            except _DAMAGE:
                self._warn_unreadable(file)
        self._accept(headers)

    def read(self, wanted: Container[int], end: int | None) -> Iterator[Frame]:
        for number, file in enumerate(self.files[:end]):
            if number in wanted:
                try:
                    with Image.open(file) as image:
                        pixels = _pixels(image, file)
                except _DAMAGE:
                    self._warn_unreadable(file)
                    continue
                yield self._frame(number, pixels)

    def _sequence(self, folder: Path) -> list[Path]:
        files = [
            file
            for file in sorted(folder.iterdir(), key=natural_key)
            if file.suffix.lower() in IMAGE_SUFFIXES and not file.name.startswith(".")
            if file.is_file()
        ]
        numbered = [file.stem for file in files if re.search(r"\d", file.stem)]
        if 2 * len(numbered) <= len(files):
            return files
        # Beside numbered frames, "thumbnail.jpg" is a stray, but "shot.jpg" leads "shot (2).jpg".
        stems = {*numbered, numbered[0].partition(" (")[0]}
        if strays := [file.name for file in files if file.stem not in stems]:
            self.warn(f"skipping images that are not numbered like the rest: {', '.join(strays)}")
        return [file for file in files if file.stem in stems]

    def _warn_unreadable(self, file: Path) -> None:
        self.warn(f"skipping {file.name}, which is truncated or not an image")


class TiffStack(ImageSource):
    """The pages of a TIFF file, without its thumbnails."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._path = path
        self._pages: list[int] = []
        headers = []
        with warnings.catch_warnings(record=True) as complaints:
            warnings.simplefilter("always")
            try:
                with Image.open(path) as image:
                    declared = _imagej_count(image)
                    for page in _pages(image):
                        headers.append(_header(image, f"page {page}"))
                        self._pages.append(page)
                whole = len(headers) >= declared
            except Image.DecompressionBombError:
                raise ValueError(f"{path} is too large for a frame; resize it first") from None
            except _DAMAGE:
                whole = False
        if not headers:
            raise ValueError(
                f"{path} is not a readable TIFF stack; save it with 8-bit, 16-bit or 32-bit pages"
            )
        if not whole or any("EXIF" in str(complaint.message) for complaint in complaints):
            self._warn_damaged()
        self._accept(headers)

    def read(self, wanted: Container[int], end: int | None) -> Iterator[Frame]:
        with Image.open(self._path) as image:
            for number, page in enumerate(self._pages[:end]):
                if number in wanted:
                    try:
                        image.seek(page)
                        pixels = _pixels(image, self._path)
                    except _DAMAGE:
                        self._warn_damaged()
                        continue
                    yield self._frame(number, pixels)

    def _warn_damaged(self) -> None:
        self.warn("the file is truncated or damaged; using the pages that can be read")


def natural_key(path: Path) -> tuple[list[str | int], str]:
    """Sorts "2" before "10", and ignores case."""
    parts = re.split(r"(\d+)", path.stem.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], path.name


def _pages(image: Image.Image) -> Iterator[int]:
    while True:
        if not image.getexif().get(ExifTags.Base.NewSubfileType, 0) & 1:
            yield image.tell()
        try:
            image.seek(image.tell() + 1)
        except EOFError:
            return


def _imagej_count(image: Image.Image) -> int:
    description = str(image.getexif().get(ExifTags.Base.ImageDescription, ""))
    found = re.search(r"^images=(\d+)", description, re.MULTILINE)
    return int(found[1]) if found else 0


def _header(image: Image.Image, name: str) -> _Header:
    width, height = image.size
    # Pillow reports a TIFF's size upright already, and would decode a PNG to look for its EXIF.
    may_turn = image.format != "TIFF" and "exif" in image.info
    if may_turn and image.getexif().get(ExifTags.Base.Orientation, 1) > 4:
        width, height = height, width
    deep = image.mode.startswith(("I", "F")) or _is_deep_colour(image)
    return _Header(name, (width, height), Image.getmodebase(image.mode) != "L", deep)


def _is_deep_colour(image: Image.Image) -> bool:
    """Whether Pillow would cut the image down to 8 bits."""
    if image.mode not in ("RGB", "RGBA"):
        return False
    if image.format == "TIFF":
        return bool(np.max(image.getexif().get(ExifTags.Base.BitsPerSample, 8)) > 8)
    layout = next((tile.args for tile in getattr(image, "tile", ())), None)
    if image.format == "PPM":
        return isinstance(layout, tuple) and layout[-1] > 255
    return image.format == "PNG" and ";16" in str(layout)


def _pixels(image: Image.Image, path: Path) -> np.ndarray:
    if _is_deep_colour(image):
        flags = cv2.IMREAD_COLOR | cv2.IMREAD_ANYDEPTH
        done, pages = cv2.imreadmulti(str(path), image.tell(), 1, flags=flags)
        if not done:
            raise OSError(f"cannot decode {path}")
        return np.ascontiguousarray(pages[0][..., ::-1])
    image = ImageOps.exif_transpose(image)
    if not image.mode.startswith(("I", "F")):
        return np.array(image.convert("L" if Image.getmodebase(image.mode) == "L" else "RGB"))
    sixteen_bits = image.mode.startswith("I;16") or path.suffix.lower() not in TIFF_SUFFIXES
    return np.array(image).astype(np.uint16 if sixteen_bits and image.mode != "F" else np.float32)
