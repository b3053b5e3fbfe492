"""A ``torchvision.transforms.v2`` transform that makes training pairs."""

from collections.abc import Callable, Sequence
from typing import Any

import PIL.Image
import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from . import _checks, kernels
from .layers import working
from .models import Mirrored, make_canvas
from .operators import Convolution
from .problems import check_kernel

__all__ = ["BlurAndNoise"]


class BlurAndNoise(v2.Transform):
    """Blurs images and adds Gaussian noise. Masks, boxes and labels pass through.

    Integer and PIL images keep their type. Torch's generator makes every random choice, so
    ``torch.manual_seed`` and ``DataLoader`` workers behave as usual.

    Args:
        kernel: A kernel, a function that draws one, or the size of random camera shake.
        noise_std: On the scale ``[0, 1]``: a number, or a range to draw from.
        boundary: ``"reflect"`` or ``"circular"``, as in `TVDeblur`.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> degrade = ppa.transforms.BlurAndNoise(9)
        >>> blurred, kernel, noise_std = degrade.sample(torch.rand(3, 32, 32))
        >>> blurred.shape, kernel.shape
        (torch.Size([3, 32, 32]), torch.Size([9, 9]))
    """

    def __init__(
        self,
        kernel: Tensor | Callable[[], Tensor] | int = 21,
        noise_std: float | Sequence[float] = 0.01,
        *,
        boundary: str = "reflect",
    ) -> None:
        super().__init__()
        _checks.one_of("boundary", boundary, ("reflect", "circular"))
        levels = tuple(noise_std) if isinstance(noise_std, Sequence) else (noise_std, noise_std)
        for level in levels:
            _checks.number("noise_std", level, closed=True)
        if len(levels) != 2 or levels[0] > levels[1]:
            raise ValueError(f"noise_std is {noise_std!r}; expected a number or (low, high)")
        self.kernel, self.noise_std, self.boundary = kernel, levels, boundary

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        kernel = self.kernel
        if isinstance(kernel, int):
            with torch.device("cpu"):
                kernel = kernels.shake(kernel, int(torch.randint(2**31, ())))
        elif not isinstance(kernel, Tensor):
            kernel = kernel()
        _checks.floating("kernel", kernel)
        check_kernel(kernel, 2)
        low, high = self.noise_std
        return {
            "kernel": kernel,
            "noise_std": low + (high - low) * float(torch.rand((), device="cpu")),
        }

    def sample(self, image: Any) -> tuple[Any, Tensor, float]:
        """The degraded image, with the kernel and the noise level that were drawn for it."""
        params = self.make_params([image])
        return self.transform(image, params), params["kernel"], params["noise_std"]

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, PIL.Image.Image):
            degraded = self.transform(v2.functional.pil_to_tensor(inpt), params)
            return v2.functional.to_pil_image(degraded, inpt.mode)
        if isinstance(inpt, (tv_tensors.Image, tv_tensors.Video)):
            return tv_tensors.wrap(self.transform(inpt.as_subclass(Tensor), params), like=inpt)
        if isinstance(inpt, tv_tensors.TVTensor):
            return inpt
        full_scale = 1 if inpt.is_floating_point() else torch.iinfo(inpt.dtype).max
        x = working(inpt if inpt.is_floating_point() else inpt.float()) / full_scale
        kernel = params["kernel"].to(x)
        canvas = make_canvas(x.shape[-2:], kernel.shape[-2:], self.boundary)
        if canvas.shape != canvas.image:
            x = Mirrored(canvas, kernel.shape[-2:]).extend(canvas.embed(x))
        y = canvas.crop(Convolution(kernel, canvas.shape)(x))
        y = y + params["noise_std"] * torch.randn_like(y)
        return (y if inpt.is_floating_point() else (y.clamp(0, 1) * full_scale).round()).to(
            inpt.dtype
        )
