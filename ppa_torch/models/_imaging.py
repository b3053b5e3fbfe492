"""Image restoration and reconstruction."""

from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._batch import Scalar, constant
from .._tree import changed
from ..functions import L1, Ball, LeastSquares, TVNorm, Zero
from ..operators import Flattened, Gradient, Identity, LinearMap, Operator, rounded_up
from ..problems import Advice, Composite, Term, as_images, as_kernels, as_map, split_shape
from ._image_model import TVModel
from ._images import image_problems
from ._inputs import batched, weight


def total_variation(
    y: Tensor, lam: Scalar, kernel: Tensor | None = None, mask: Tensor | None = None, **options: Any
) -> Composite:
    """The problem that `TVDeblur` solves, or `TVDenoise` if there is no kernel.

    ``options`` are the layers' ``boundary``, ``fidelity``, ``isotropic``, ``channels``, ``bounds``,
    ``ndim`` and ``spacing``. They cover ROF, TV-L1, deconvolution in a box and inpainting.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> y = torch.tensor([0.0, 0.0, 2.0, 2.0])
        >>> ppa.solve(ppa.models.total_variation(y, 1.0, ndim=1), tol=1e-6).x.round(decimals=2)
        tensor([0.5000, 0.5000, 1.5000, 1.5000])
    """
    _checks.floating("y", y)
    model = TVModel(**{"boundary": "reflect" if kernel is None else "circular", **options})
    images = as_images(y, model.ndim)
    kernel = None if kernel is None else as_kernels(kernel.to(y), images)
    mask = None if mask is None else as_map("mask", mask.to(y), images, per_sample=False)
    weights = as_map("lam", constant(lam, y), images, per_sample=True)
    _checks.non_negative("lam", weights)

    def build(fixed_steps: bool) -> Composite:
        batch_shape, sample_shape = split_shape(y, model.ndim)
        return image_problems(
            images, kernel, [weights], model, mask=mask, batch_shape=batch_shape,
            sample_shape=sample_shape, fixed_steps=fixed_steps,
        )[0]  # fmt: skip

    return build(False) if mask is None else changed(build(False), _as_stored=lambda: build(True))


def tv_l1_recovery(
    R: Operator | Tensor, b: Tensor, noise: Scalar, alpha: Scalar, W: Operator | None = None
) -> Composite:
    """``TV(x) + alpha·‖Wx‖₁`` subject to ``‖Rx − b‖ ≤ noise``, for ``b`` of shape ``(..., m)``.

    ``R`` takes ``(N, H, W)`` images to ``(N, m)``, or is a tensor ``(m, H, W)``. ``W`` defaults to
    the identity. Differences stop at the edge.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> R = torch.eye(16).view(16, 4, 4)
        >>> ppa.solve(ppa.models.tv_l1_recovery(R, torch.arange(16.0), 0.1, 0.1), tol=1e-3).x.shape
        torch.Size([4, 4])
    """
    b, shape = batched("b", b, 1)
    R, W = Flattened(R) if isinstance(R, Tensor) else R, W or Identity()
    x0 = torch.zeros_like(R.adjoint(b.detach()))
    terms = [
        Term(TVNorm(1.0, extent=x0.shape[1:]), Gradient()),
        Term(L1(weight("alpha", alpha, W(x0))), W),
        Term(Ball(weight("noise", noise, b), b), R),
    ]
    return Composite(Zero(), terms, x0, batch_shape=shape)


def mri(kspace: Tensor, sensitivities: Tensor, mask: Tensor, lam: Scalar) -> Composite:
    """Multi-coil MRI: ``½ Σ‖mask·F(Sⱼx) − kⱼ‖² + lam·TV(x)``, for a complex image ``x``.

    ``kspace`` is ``(..., coils, H, W)`` and is read only under ``mask``. ``F`` is
    ``torch.fft.fft2`` with ``norm="ortho"``, not shifted. Differences stop at the edge.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> coils, mask = torch.ones(2, 8, 8) + 0j, torch.rand(8, 8) < 0.7
        >>> kspace = torch.fft.fft2(coils * torch.rand(8, 8), norm="ortho")
        >>> ppa.solve(ppa.models.mri(kspace, coils, mask, 0.01), tol=1e-3).x.shape
        torch.Size([8, 8])
    """
    data, shape = batched("kspace", kspace, 3)
    if not data.is_complex():
        raise TypeError(f"kspace has dtype {data.dtype}; expected a complex tensor")
    for name, value in (("sensitivities", sensitivities), ("mask", mask)):
        if not _checks.broadcasts(value.shape, kspace.shape):
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}; expected {tuple(kspace.shape)}"
            )
    coils, seen = (t.expand_as(kspace).reshape(data.shape) for t in (sensitivities, mask != 0))
    x0 = torch.zeros_like(data[:, 0])
    encode = LinearMap(
        lambda x: seen * torch.fft.fft2(coils * x.unsqueeze(1), norm="ortho"),
        x0,
        lambda k: (coils.conj() * torch.fft.ifft2(seen * k, norm="ortho")).sum(1),
        rounded_up(coils.detach().abs().square().sum(1).flatten(1).amax(1).sqrt()),
    )
    terms = [Term(TVNorm(weight("lam", lam, x0), extent=x0.shape[1:]), Gradient())]
    fit = LeastSquares(torch.where(seen, data, 0.0), encode)
    return Composite(Zero(), terms, x0, fit, batch_shape=shape, advice=Advice(method="pdfp"))
