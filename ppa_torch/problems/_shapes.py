"""Brings images, kernels and maps to the one layout ``(N, C, *space)``, or says why it cannot."""

from torch import Tensor

from .._batch import with_axes
from .._checks import broadcasts

_SPACE = {1: "L", 2: "H, W", 3: "D, H, W"}


def as_images(y: Tensor, ndim: int, name: str = "y") -> Tensor:
    space = _SPACE[ndim]
    if not ndim <= y.ndim <= ndim + 2 or 0 in y.shape[-ndim - 1 :]:
        raise ValueError(
            f"{name} has shape {tuple(y.shape)}; expected ({space}), (C, {space}) or "
            f"(N, C, {space}), with at least one pixel"
        )
    return with_axes(y, ndim + 2)


def split_shape(y: Tensor, ndim: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shape of the batch, which is empty for a single image, and that of a sample."""
    return tuple(y.shape[: -ndim - 1]), tuple(y.shape[-ndim - 1 :])


def check_kernel(kernel: Tensor, ndim: int) -> None:
    space = _SPACE[ndim].lower()
    if not ndim <= kernel.ndim <= ndim + 2 or 0 in kernel.shape[-ndim - 1 :]:
        raise ValueError(
            f"kernel has shape {tuple(kernel.shape)}; expected ({space}), (C, {space}) or "
            f"(N, 1 or C, {space}), with at least one entry"
        )


def as_kernels(kernel: Tensor, images: Tensor, boundary: str = "circular") -> Tensor:
    """The blur as ``(N or 1, C or 1, *size)``. It may be larger than the image only if the edges
    are open.
    """
    ndim = images.ndim - 2
    check_kernel(kernel, ndim)
    kernels = with_axes(kernel, images.ndim)
    if not broadcasts(kernels.shape[:2], images.shape[:2]):
        raise ValueError(
            f"kernel has shape {tuple(kernel.shape)}; expected one kernel, or one for each of the "
            f"{images.shape[0]} samples and {images.shape[1]} channels"
        )
    if boundary != "open" and any(
        k > size for k, size in zip(kernels.shape[2:], images.shape[2:], strict=True)
    ):
        raise ValueError(
            f"kernel has size {tuple(kernels.shape[2:])}; expected at most the image's "
            f'{tuple(images.shape[2:])}, or boundary="open"'
        )
    return kernels


def as_map(name: str, value: Tensor, images: Tensor, *, per_sample: bool) -> Tensor:
    """A weight that broadcasts against the images. With ``per_sample``, a vector has one number for
    each sample.
    """
    if per_sample and value.ndim == 1:
        if len(value) in (1, images.shape[0]):
            return value.reshape((len(value),) + (1,) * (images.ndim - 1))
        if images.ndim > 3 or len(value) != images.shape[-1]:
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}; expected one number per sample, "
                f"({images.shape[0]},), or a map with more axes"
            )
    if not broadcasts(value.shape, images.shape):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}; expected a map that broadcasts against the "
            f"image, {tuple(images.shape)}"
        )
    return with_axes(value, images.ndim)
