"""Kernels from files and from specifications such as ``gaussian:2``."""

import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ... import _checks, kernels
from ._atomic import guarded_file
from ._files import read_image, write_image
from ._formats import SUFFIXES, suffix_of
from ._kernel_text import is_octave, parse_octave, parse_table
from ._picture import Picture
from ._psf import normalised

_SPECS: dict[str, tuple[str, range, Callable[..., Tensor]]] = {
    "gaussian": (
        "SIGMA[,SIGMA[,SIGMA]]",
        range(1, 4),
        lambda *s: kernels.gaussian(s if len(s) > 1 else s[0]),
    ),
    "disk": ("RADIUS", range(1, 2), kernels.disk),
    "motion": ("LENGTH[,DEGREES]", range(1, 3), kernels.motion),
    "shake": ("SIZE[,SEED]", range(1, 3), kernels.shake),
}
SPEC_HELP = ", ".join(f"{name}:{usage}" for name, (usage, _, _) in _SPECS.items())
KERNEL_SUFFIXES = (".png", ".tif", ".tiff", ".npy", ".txt", ".csv", ".fits", ".nii")
"""What `write_kernel` writes."""
_LARGEST_FILE = 2**30


class KernelFile(NamedTuple):
    kernels: list[Tensor]
    """One, or one for each channel."""
    voxel: tuple[float | None, ...] = (None, None, None)
    """Depth, height and width in micrometres, where the file has them."""

    def options(self, voxel: Sequence[float | None]) -> dict[str, Any]:
        """What `deblur` needs to know of the first kernel, for an image with this ``voxel``."""
        scales = [a / b if a and b else 1.0 for a, b in zip(self.voxel, voxel, strict=True)]
        return {"ndim": (ndim := self.kernels[0].ndim), "kernel_scale": scales[-ndim:]}


def _from_spec(name: str, arguments: str) -> Tensor:
    usage, counts, build = _SPECS[name]
    try:
        numbers = [
            int(word) if word.strip().isdigit() else float(word) for word in arguments.split(",")
        ]
        if len(numbers) in counts:
            with torch.device("cpu"):  # It gets the precision that a kernel from a file has.
                return build(*numbers)
        reason = f"it has {len(numbers)} numbers"
    except (TypeError, ValueError) as error:
        reason = str(error)
    raise ValueError(f"expected {name}:{usage} ({reason})")


def _from_npy(path: Path) -> NDArray[Any]:
    with path.open("rb") as file:
        if file.read(6) != b"\x93NUMPY":
            raise ValueError("the file is not in NumPy's .npy format")
    try:  # Mapping the file checks its length, and refuses pickled objects.
        return np.array(np.lib.format.open_memmap(path, "r"))
    except (ValueError, EOFError, SyntaxError) as error:
        raise ValueError(
            f"the .npy file is truncated or does not hold numbers ({error})"
        ) from error


def _only_array(variables: dict[str, Any]) -> NDArray[Any]:
    arrays = {
        name: value
        for name, value in variables.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.size > 1
    }
    if len(arrays) != 1:
        found = ", ".join(arrays) or "none"
        raise ValueError(f"expected one numeric array in the .mat file; found {found}")
    (array,) = arrays.values()
    return np.moveaxis(array, 2, 0) if array.ndim == 3 else array  # MATLAB stacks are (H, W, D).


def _from_text(path: Path) -> NDArray[Any]:
    data = path.read_bytes()
    return _only_array(parse_octave(data)) if is_octave(data) else parse_table(data)


def _from_mat(path: Path) -> NDArray[Any]:
    """Only numeric variables are loaded, so that no function handle or object is parsed."""
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        start = file.read(128)
    if b"\0" not in start and not start.startswith(b"MATLAB"):  # Octave's default, or -ascii.
        return _from_text(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            try:
                others = ("function", "opaque", "object", "cell", "struct", "char")
                names = [name for name, _, kind in whosmat(path) if kind not in others]
            except (TypeError, ValueError):
                names = None
            variables = loadmat(path, variable_names=names)
    except NotImplementedError as error:
        raise ValueError("the file is in MATLAB's 7.3 format; save it with -v7") from error
    except Exception as error:  # The reader has many exception types.
        _checks.pass_on_signals(error)
        raise ValueError(f"the .mat file is truncated or damaged ({error})") from error
    return _only_array(
        {
            name: value.toarray() if hasattr(value, "toarray") else value
            for name, value in variables.items()
            if not name.startswith("__")
        }
    )


def _checked(array: NDArray[Any]) -> Tensor:
    array = np.atleast_2d(array)
    if array.dtype.kind not in "biuf" or array.ndim > 3 or array.size == 0:
        raise ValueError(
            f"it holds {array.dtype} of shape {array.shape}; expected 2-D or 3-D real numbers"
        )
    kernel = torch.from_numpy(array.astype(np.float64, "C"))
    return normalised(kernel, kernel.ndim).to(torch.get_default_dtype())


def _from_image(path: Path) -> KernelFile:
    picture = read_image(path)
    pixels = picture.pixels.astype(np.float64)
    if picture.alpha is not None and not picture.extras.get("premultiplied"):
        pixels = pixels * picture.alpha
    if (pixels == pixels[..., :1]).all():
        pixels = pixels[..., :1]
    elif not picture.extras.get("planes") and np.isfinite(pixels).all():
        raise ValueError("the image's colour channels differ; expected a grey kernel")
    kernels = [_checked(channel) for channel in np.moveaxis(pixels, -1, 0)]
    return KernelFile(kernels, picture.extras.get("voxel", (None, None, None)))


def read_kernel_file(source: str | os.PathLike[str]) -> KernelFile:
    path = Path(source)
    name, _, arguments = str(source).partition(":")
    try:
        if name.lower() in _SPECS and not path.is_file():
            return KernelFile([_from_spec(name.lower(), arguments)])
        if not path.is_file():
            raise ValueError(f"there is no such file, and it is none of {SPEC_HELP}")
        if path.stat().st_size > _LARGEST_FILE:
            raise ValueError("the file is larger than 1 GiB")
        if suffix_of(path) in SUFFIXES:
            return _from_image(path)
        reader = {".npy": _from_npy, ".mat": _from_mat}.get(path.suffix.lower(), _from_text)
        return KernelFile([_checked(reader(path))])
    except ValueError as error:
        raise ValueError(f"kernel {source}: {str(error).removeprefix('kernel ')}") from error


def read_kernel(source: str | os.PathLike[str]) -> Tensor:
    """A kernel that sums to one, ``(h, w)`` or ``(d, h, w)``, from a file or a specification.

    Files are images (a TIFF stack is 3-D), ``.npy``, ``.mat`` or text; none is unpickled. An
    ImageJ or OME file with channels gives one kernel for each, along a first axis.
    Specifications are ``gaussian:SIGMA``, ``disk:RADIUS``, ``motion:LENGTH,DEGREES`` and
    ``shake:SIZE,SEED``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> ppa.imaging.read_kernel("disk:2").shape
        torch.Size([5, 5])
    """
    kernels = read_kernel_file(source).kernels
    return kernels[0] if len(kernels) == 1 else torch.stack(kernels)


def write_kernel(path: Path, kernel: Tensor, *, overwrite: bool) -> None:
    """A 2-D kernel that `read_kernel` reads back. A PNG has 16 bits, with the peak as white."""
    values, suffix = kernel.float().cpu().numpy(), path.suffix.lower()
    if suffix == ".png":
        values = (values / values.max() * 65535).round().astype(np.uint16)
    if suffix in SUFFIXES:
        write_image(path, Picture(values[..., None]), overwrite=overwrite)
        return
    with guarded_file(path, overwrite) as file:
        if suffix == ".npy":
            np.save(file, values)
        else:
            np.savetxt(file, values, "%.8f", "," if suffix == ".csv" else " ")
