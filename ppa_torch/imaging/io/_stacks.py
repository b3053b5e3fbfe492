"""Opens the files of microscopes as `Stack`s, each through its own reader."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..._extras import optional
from ._formats import format_of
from ._metadata import forgiving
from ._ome_zarr import zarr_stacks
from ._picture import Picture, UnreadableError, check_size, decoding
from ._stack import Stack, number_in, split


def _reader(module: str, name: str) -> Any:
    return optional(module, "microscopy", f"a {name} file")


def _scaled(value: Any, factor: float) -> float | None:
    return abs(float(value)) * factor if value and float(value) else None


def _czi(path: Path, files: ExitStack) -> list[Stack]:
    file = files.enter_context(_reader("czifile", "CZI").CziFile(path))
    text, facts = file.metadata() or "", dict[str, Any]()
    with forgiving("the voxel size and the channels"):
        root = ElementTree.fromstring(text)
        sizes = (root.findtext(f".//Scaling//Distance[@Id='{axis}']/Value") for axis in "ZYX")
        channels = root.findall(".//Image/Dimensions/Channels/Channel")
        facts = {
            "voxel": [_scaled(size, 1e6) for size in sizes],
            "channels": [each.get("Name") for each in channels],
            "wavelengths": [
                _scaled(each.findtext("EmissionWavelength"), 1e-3) for each in channels
            ],
            "numerical_aperture": number_in(text, "LensNA"),
            "refractive_index": number_in(text, "(?:Immersion)?RefractiveIndex"),
        }
    axes = file.axes.replace("S", "P").replace("0", "S")  # There, S is a scene.
    return split(file.asarray(out="memmap"), axes, **facts)


def _lif(path: Path, files: ExitStack) -> list[Stack]:
    stacks = []
    for image in files.enter_context(_reader("liffile", "LIF").LifFile(path)).images:
        steps = {
            axis: at[1] - at[0]
            for axis, at in image.coords.items()
            if axis in "TZYX" and len(at) > 1
        }
        text = ElementTree.tostring(image.xml_element, "unicode")
        stacks += split(
            image.asarray(out="memmap"),
            "".join(image.dims),
            image.name,
            voxel=[_scaled(steps.get(axis), 1e6) for axis in "ZYX"],
            channels=[each.get("LUTName") for each in image.xml_element.iter("ChannelDescription")],
            numerical_aperture=number_in(text, "NumericalAperture"),
            refractive_index=number_in(text, "RefractionIndex"),
            interval=_scaled(steps.get("T"), 1),
        )
    return stacks


def _nd2(path: Path, files: ExitStack) -> list[Stack]:
    file, facts = files.enter_context(_reader("nd2", "ND2").ND2File(path)), dict[str, Any]()
    with forgiving("the voxel size and the channels"):
        channels = file.metadata.channels
        known = zip(file.voxel_size(), channels[0].volume.axesCalibrated, strict=True)
        facts = {
            "voxel": [size if calibrated else None for size, calibrated in known][::-1],
            "channels": [each.channel.name for each in channels],
            "wavelengths": [_scaled(each.channel.emissionLambdaNm, 1e-3) for each in channels],
            "numerical_aperture": channels[0].microscope.objectiveNumericalAperture,
            "refractive_index": channels[0].microscope.immersionRefractiveIndex,
        }
    return split(file.to_dask(), "".join(file.sizes), **facts)


def _deltavision(path: Path, files: ExitStack) -> list[Stack]:
    file = files.enter_context(_reader("mrc", "DeltaVision").DVFile(path))
    waves = [getattr(file.hdr, f"wave{k + 1}", 0) for k in range(file.sizes["C"])]
    aperture = re.search(r"X/(\d\.\d+)", file.lens or "")
    return split(
        file.data,
        file.axes,
        voxel=[_scaled(size, 1) for size in file.voxel_size[::-1]],
        channels=[f"{wave} nm" if wave else None for wave in waves],
        wavelengths=[_scaled(wave, 1e-3) for wave in waves],
        numerical_aperture=aperture and float(aperture[1]),
    )


_READERS = {"CZI": _czi, "LIF": _lif, "ND2": _nd2, "DeltaVision": _deltavision}


@contextmanager
def opened_stacks(path: Path, axes: str | None = None) -> Iterator[list[Stack]]:
    """Each image of a microscope's file. ``axes`` names those of a plain Zarr array."""
    name = format_of(path)
    with ExitStack() as files:
        with decoding(name):
            stacks = zarr_stacks(path, axes) if name == "Zarr" else _READERS[name](path, files)
        if not stacks or not all(all(each.pixels.shape) for each in stacks):
            raise UnreadableError(f"the {name} file holds no image")
        yield stacks


def read(path: Path) -> Picture:
    """A file with one stack, as a picture."""
    with opened_stacks(path) as (stack, *others):
        times, _, *space = stack.pixels.shape
        if others or times > 1:
            raise UnreadableError(
                f"the file holds {1 + len(others)} images, the first with {times} time points; "
                "expected one stack (the ppa-torch command restores them all)"
            )
        check_size(space)
        pixels = np.moveaxis(stack.pixels[(slice(None),) * 5][0], 0, -1)
    extras = {"voxel": tuple(stack.voxel), "planes": True}
    return Picture(np.ascontiguousarray(pixels if len(pixels) > 1 else pixels[0]), extras=extras)
