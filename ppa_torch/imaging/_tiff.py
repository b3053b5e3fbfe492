"""TIFF, stacks included, through tifffile."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from ._picture import (
    ORIENTATION_TAG,
    Picture,
    UnreadableError,
    check_size,
    split_alpha,
    upright,
    with_alpha,
)


@contextmanager
def _strict() -> Iterator[None]:
    """tifffile logs a broken chain of pages and goes on; here that is an error."""

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            problems.append(record.getMessage())
        return False

    problems: list[str] = []
    tifffile.logger().addFilter(refuse)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(refuse)
    if problems:
        raise UnreadableError(f"the TIFF file is truncated or damaged ({problems[0]})")


def _samples(file: tifffile.TiffFile) -> tuple[NDArray[Any], str]:
    """Every page's samples, and a letter for each axis."""
    series = [each for each in file.series if not each.keyframe.is_reduced] or file.series
    if not series:
        raise UnreadableError("the TIFF file is truncated or holds no image")
    first = series[0]
    if any((each.shape, each.dtype) != (first.shape, first.dtype) for each in series):
        raise UnreadableError(
            f"the TIFF file holds {len(series)} unlike images; expected one, or a stack"
        )
    sizes = [size for size, axis in zip(first.shape, first.axes, strict=True) if axis != "S"]
    check_size(sizes if len(series) == 1 else [len(series), *sizes])
    for page in file.pages:
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=0) > file.filehandle.size:
            raise UnreadableError("the TIFF file is truncated")
    if len(series) == 1:
        return first.asarray(), first.axes
    return np.stack([each.asarray() for each in series]), "Z" + first.axes


def _channels_last(samples: NDArray[Any], axes: str) -> NDArray[Any]:
    kept = [k for k, axis in enumerate(axes) if samples.shape[k] > 1 or axis in "YX"]
    samples, axes = (
        samples.reshape([samples.shape[k] for k in kept]),
        "".join(axes[k] for k in kept),
    )
    channels = [k for k, axis in enumerate(axes) if axis in "SC"]
    if len(channels) > 1 or len(axes) - len(channels) > 3:
        raise UnreadableError(
            f"the TIFF file has axes {axes}; expected at most depth, Y, X and channels"
        )
    return np.moveaxis(samples, channels[0], -1) if channels else samples[..., None]


def read(path: Path) -> Picture:
    with _strict(), tifffile.TiffFile(path) as file:
        samples, axes = _samples(file)
        page, imagej = file.pages.first, file.imagej_metadata
        samples = _channels_last(samples, axes)
        if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None and not imagej:
            samples = page.colormap.T[samples[..., 0]]
            if page.colormap.max() < 256 or not (page.colormap % 257).any():
                samples = (samples % 256).astype(np.uint8)
        elif samples.dtype.kind in "bu" and page.bitspersample < 8:
            samples = samples.astype(np.uint8) * np.uint8(255 // (2**page.bitspersample - 1))
        kinds = [kind for kind in page.extrasamples if kind != EXTRASAMPLE.UNSPECIFIED]
        orientation = int(page.tags.valueof(ORIENTATION_TAG, 1))
        pixels, alpha = split_alpha(upright(samples, orientation), bool(kinds))
        if page.photometric == PHOTOMETRIC.MINISWHITE:
            pixels = np.iinfo(pixels.dtype).max - pixels if pixels.dtype.kind == "u" else -pixels
        tags = {
            "resolution": page.resolution[:: -1 if orientation > 4 else 1],
            "resolutionunit": page.resolutionunit,
            "alpha": kinds[:1],
            "planes": "C" in axes,
            "imagej": imagej
            and {k: imagej[k] for k in ("spacing", "unit", "finterval") if k in imagej},
            "depth": "T" if "T" in axes else "Z",
        }
        extras = {"cmyk": page.photometric == PHOTOMETRIC.SEPARATED, "tiff": tags}
        return Picture(pixels, alpha, page.iccprofile, None, extras)


def objection(picture: Picture) -> str | None:
    return None


def write(file: BinaryIO, picture: Picture) -> None:
    tags, samples, channels = (
        picture.extras.get("tiff", {}),
        with_alpha(picture),
        picture.pixels.shape[-1],
    )
    axes = tags.get("depth", "Z") * picture.is_stack + "YX"
    photometric = (
        "separated" if picture.extras.get("cmyk") else "rgb" if channels == 3 else "minisblack"
    )
    options: dict[str, Any] = {
        name: tags[name] for name in ("resolution", "resolutionunit") if name in tags
    }
    if tags.get("planes") and channels > 1:
        samples, axes, photometric = np.moveaxis(samples, -1, -3), axes[:-2] + "CYX", "minisblack"
    elif samples.ndim > len(axes):
        axes, options["planarconfig"] = axes + "S", "contig"
        if picture.alpha is not None:
            others = channels - {"minisblack": 1, "rgb": 3, "separated": 4}[photometric]
            options["extrasamples"] = ["unspecified"] * others + (
                tags.get("alpha") or ["unassalpha"]
            )
    tifffile.imwrite(
        file,
        samples,
        photometric=photometric,
        imagej=tags.get("imagej") is not None,
        metadata={"axes": axes, **(tags.get("imagej") or {})},
        iccprofile=picture.profile,
        **options,
    )
