"""OME-Zarr: versions 0.4 and 0.5 are read, and 0.5 is written."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..._extras import optional
from ._metadata import note_loss
from ._picture import UnreadableError
from ._stack import AXES, Stack, split

_MICROMETRES = {
    "angstrom": 1e-4,
    "nanometer": 1e-3,
    "micrometer": 1.0,
    "millimeter": 1e3,
    "meter": 1e6,
}
_SECONDS = {"millisecond": 1e-3, "second": 1.0, "minute": 60.0, "hour": 3600.0}
_OPTICS = "wavelengths", "numerical_aperture", "refractive_index"
"""The standard has no place for these, so they stand under our own name."""


def zarr_stacks(path: Path, axes: str | None) -> list[Stack]:
    root = optional("zarr", "volumes", "a Zarr store").open(path, mode="r")
    if hasattr(root, "shape"):
        if axes is None and not 2 <= root.ndim <= 3:
            raise UnreadableError(f"the Zarr array has shape {root.shape}; name its axes by --axes")
        return split(root, axes or AXES[-root.ndim :])
    groups = [root]
    if "multiscales" not in _described(root):
        groups = [root[key] for key in sorted(filter(str.isdigit, root.group_keys()), key=int)]
    if not groups or not all("multiscales" in _described(each) for each in groups):
        raise UnreadableError("the Zarr store holds no OME image; give the path of one inside it")
    return [stack for group in groups for stack in _stacks_of(group, axes)]


def _described(group: Any) -> Any:
    return group.attrs.get("ome", group.attrs)


def _stacks_of(group: Any, axes: str | None) -> list[Stack]:
    described = _described(group)
    image = described["multiscales"][0]
    finest, named = image["datasets"][0], image.get("axes", AXES)
    named = [each if isinstance(each, dict) else {"name": each} for each in named]
    kinds = {"time": "T", "channel": "C"}
    letters = axes or "".join(
        kinds.get(each.get("type", ""), each["name"][0].upper()) for each in named
    )
    moves = [move for part in (finest, image) for move in part.get("coordinateTransformations", [])]
    steps = {}
    for k, (letter, axis) in enumerate(zip(letters, named, strict=False)):
        if unit := (_MICROMETRES | _SECONDS).get(axis.get("unit", "")):
            steps[letter] = unit * math.prod(move["scale"][k] for move in moves if "scale" in move)
    if len(image["datasets"]) > 1:
        note_loss("the pyramid of reduced images", "it shows the image before restoration")
    if "labels" in group or any(any(move.get("translation", ())) for move in moves):
        note_loss("any labels, and the position on the stage", "only the image is written")
    optics = group.attrs.get("ppa_torch", {})
    return split(
        group[finest["path"]],
        letters,
        image.get("name") or "",
        voxel=[steps.get(axis) for axis in "ZYX"],
        channels=[each.get("label") for each in described.get("omero", {}).get("channels", [])],
        interval=steps.get("T"),
        **{name: optics[name] for name in _OPTICS if name in optics},
    )


def place_of(index: int, count: int) -> str:
    """Where in a store one of ``count`` images has its array."""
    return "0" if count == 1 else f"{index}/0"


def describe(root: Any, stacks: Sequence[Stack], ranges: Sequence[Sequence[Any]]) -> None:
    """Make the group ``root``, which holds the stacks' arrays, an OME-Zarr store. ``ranges`` has
    each one's least and greatest value in each channel."""
    if len(stacks) > 1:
        root.attrs["ome"] = {"version": "0.5", "bioformats2raw.layout": 3}
    for index, (stack, limits) in enumerate(zip(stacks, ranges, strict=True)):
        steps = stack.interval, None, *stack.voxel
        kinds, units = ["time", "channel", *["space"] * 3], ["second", "", *["micrometer"] * 3]
        axes = [
            {"name": name, "type": kind, **({"unit": unit} if step else {})}
            for name, kind, unit, step in zip(AXES.lower(), kinds, units, steps, strict=True)
        ]
        scale = {"type": "scale", "scale": [float(step or 1) for step in steps]}
        datasets = [{"path": "0", "coordinateTransformations": [scale]}]
        names = dict(enumerate(stack.channels))
        channels = [
            {
                "label": names.get(k) or f"Channel {k}",
                "color": "FFFFFF",
                "window": {"min": low, "max": high, "start": low, "end": high},
            }
            for k, (low, high) in enumerate(limits)
        ]
        group = root if len(stacks) == 1 else root[str(index)]
        group.attrs["ppa_torch"] = {name: getattr(stack, name) for name in _OPTICS}
        group.attrs["ome"] = {
            "version": "0.5",
            "multiscales": [{"name": stack.name, "axes": axes, "datasets": datasets}],
            "omero": {"channels": channels},
        }
