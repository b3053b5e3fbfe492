"""Samples of a spectrum: the operator of MRI."""

import torch
from torch import Tensor

from .. import _checks
from .._batch import added, along, with_axes
from .._modes import differentiated
from .._tree import changed
from ._base import CirculantSolver, Operator, Solver, rounded_up
from ._fourier import negated
from ._structure import Sampling


def _squared(x: Tensor) -> Tensor:
    return (x.conj() * x).real


def _times(fresh: Tensor, factor: Tensor) -> Tensor:
    """The product, in the memory of a ``fresh`` tensor if nothing else needs that."""
    if (
        differentiated(fresh)
        or differentiated(factor)
        or torch.result_type(fresh, factor) != fresh.dtype
    ):
        return fresh * factor
    return fresh.mul_(factor)


class MaskedFourier(Operator):
    """``mask · fft2(sensitivities · x, norm="ortho")``, not shifted.

    Args:
        mask: ``(H, W)``, or with leading axes that broadcast against the result. It may be
            boolean, or hold weights, which can be learned.
        sensitivities: ``(coils, H, W)`` or ``(N, coils, H, W)``. With none, there is one coil of
            even sensitivity, and the normal equations are solved exactly.
        real: The image is real. Otherwise it is complex.

    Shape:
        ``(N, C, H, W)`` to the same, or with coils ``(N, 1, H, W)`` to ``(N, coils, H, W)``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> scan = ppa.operators.MaskedFourier(torch.rand(16, 16) < 0.3, real=True)
        >>> scan.adjoint(scan(torch.rand(2, 1, 16, 16))).dtype
        torch.float32
    """

    ndim = 2
    _sources = ("mask", "sensitivities")

    def __init__(
        self, mask: Tensor, sensitivities: Tensor | None = None, real: bool = False
    ) -> None:
        _checks.one_of("real", real, (False, True))
        for name, value, least in (("mask", mask, 1), ("sensitivities", sensitivities, 3)):
            if not isinstance(value, Tensor) and (value is not None or name == "mask"):
                raise TypeError(f"{name} is a {type(value).__name__}; expected a torch.Tensor")
            if value is not None and not least <= value.ndim <= 4:
                raise ValueError(
                    f"{name} has shape {tuple(value.shape)}; expected {least} to 4 axes"
                )
        self.mask, self.sensitivities, self.real = mask, sensitivities, real
        self._tables: tuple[Tensor, Tensor, Tensor | None] | None = None

    @property
    def _broadcasts(self) -> bool:  # type: ignore[override]
        """With coils, the adjoint adds them up by itself."""
        return self.sensitivities is None

    def _checked(self, name: str, k: Tensor) -> Tensor:
        if not _checks.broadcasts(self.mask.shape, k.shape):
            raise ValueError(
                f"mask has shape {tuple(self.mask.shape)}; expected one that broadcasts against "
                f"{name}, {tuple(k.shape)}"
            )
        return k

    def _coils(self, name: str, value: Tensor, channels: int | None) -> Tensor:
        coils = self.sensitivities
        assert coils is not None
        expected = (channels or coils.shape[-3], *coils.shape[-2:])
        if value.shape[-3:] != expected:
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}; expected last axes {expected}, "
                f"for sensitivities of shape {tuple(coils.shape)}"
            )
        return coils

    def _rebuilt(self, y: Tensor, **sources: Tensor) -> Operator:
        fresh = changed(self, _tables=None, **sources)
        return changed(fresh, _tables=fresh._factors(y.dtype.to_complex()))

    def _factors(self, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor | None]:
        """The mask, its conjugate and the coils' conjugate, in the type that multiplies fastest."""
        if self._tables is not None:
            return self._tables
        mask, coils = self.mask.to(dtype), self.sensitivities
        return (
            mask,
            mask.conj().resolve_conj(),
            None if coils is None else coils.conj().resolve_conj(),
        )

    def __call__(self, x: Tensor) -> Tensor:
        if self.sensitivities is not None:
            x = self._coils("x", x, 1) * x
        k = self._checked("the spectrum", torch.fft.fft2(x, norm="ortho"))
        return _times(k, self._factors(k.dtype)[0])

    def adjoint(self, y: Tensor) -> Tensor:
        _, mask, coils = self._factors(y.dtype.to_complex())
        x = torch.fft.ifft2(self._checked("y", y) * mask, norm="ortho")
        if coils is not None:
            self._coils("y", y, None)
            x = added(_times(x, coils).split(1, -3))
        return x.real if self.real else x

    def _power(self, like: Tensor) -> Tensor:
        power = with_axes(_squared(self.mask * like.real.new_ones(())), like.ndim)
        return power.expand(*power.shape[:-2], *like.shape[-2:])

    def _structure(self, like: Tensor) -> Sampling | None:
        one_coil = self.sensitivities is None and like.is_complex()
        return Sampling(self._power(like)) if one_coil else None

    def norm(self, like: Tensor) -> Tensor:
        power = self._power(like).detach().flatten(1).amax(1)
        if self.sensitivities is not None:
            seen = _squared(with_axes(self.sensitivities.detach(), like.ndim)).sum(-3)
            power = power * seen.flatten(1).amax(1)
        return rounded_up(power.sqrt())

    def gram_spectrum(self, like: Tensor) -> tuple[Tensor, int] | None:
        """A real image's spectrum is symmetric, so a sample tells of the opposite frequency too."""
        if self.sensitivities is not None or like.is_complex():
            return None
        power = self._power(like)
        return (power + negated(power, 2))[..., : like.shape[-1] // 2 + 1] / 2, 2

    def gram_bound(self, like: Tensor) -> Tensor:
        if self.sensitivities is not None:
            return along(self.norm(like) ** 2, like)
        power = self._power(like).detach()
        return power.maximum(negated(power, 2))[..., : like.shape[-1] // 2 + 1]

    def circulant_solver(self, like: Tensor) -> tuple[CirculantSolver, int] | None:
        if self.sensitivities is not None or not like.is_complex():
            return None
        power, (height, width) = self._power(like), like.shape[-2:]

        def solver(weight: Tensor, symbol: Tensor) -> Solver:
            half = symbol.expand(*symbol.shape[:-2], height, width // 2 + 1)
            rest = half[..., 1 : (width + 1) // 2].flip(-2, -1).roll(1, -2)
            whole = torch.addcmul(torch.cat([half, rest], -1), along(weight, like), power)
            inverse = whole.where(whole > 0, 1.0).reciprocal()
            return lambda rhs: torch.fft.ifft2(_times(torch.fft.fft2(rhs), inverse))

        return solver, 2
