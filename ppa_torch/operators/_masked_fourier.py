"""Samples of a spectrum on a grid: the operator of Cartesian MRI."""

import math
from functools import partial

import torch
from torch import Tensor

from .. import _checks
from .._batch import along, as_complex, complex_dtype, widened, with_axes
from .._modes import cached, differentiated, free_to_read
from .._tree import changed
from ._base import CirculantSolver, Fit, Operator, Solver, rounded_up
from ._encoding import ADJOINT, FORWARD, NORMAL, Encoding, times_in_place
from ._fourier import last_axes, negated
from ._structure import Sampling


def _squared(x: Tensor) -> Tensor:
    return (x.conj() * x).real


@cached
def _centring(like: Tensor, shape: tuple[int, ...], axes: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The phases before and after an FFT along ``axes`` that stand for the two shifts."""
    before = after = widened(like.real.new_zeros(()))
    for axis in axes:
        size = shape[axis]
        index = torch.arange(size, device=before.device).view(-1, *[1] * (-1 - axis))
        before = before + (size // 2 * index % size).to(before.dtype) / size
        after = after + (size // 2 * (index - size // 2) % size).to(before.dtype) / size
    first, second = (torch.exp(2j * math.pi * turns).to(like.dtype) for turns in (before, after))
    return first.to(like.device), second.to(like.device)


class MaskedFourier(Operator):
    """``mask · fftn(sensitivities · x, norm="ortho")``: undersampled k-space, as in MRI.

    Args:
        mask: It broadcasts against the result. It may be boolean, or hold weights, which can be
            learned. One mask for each sample has the shape ``(N, 1, H, W)``.
        sensitivities: The coil maps, ``(coils, *space)`` or ``(N, coils, *space)``. With none,
            there is one coil of even sensitivity, and the normal equations are solved exactly.
        real: The image is real. Otherwise it is complex.
        centred: The transform is ``fftshift(fftn(ifftshift(·)))``, so the lowest frequency lies in
            the middle, as in a scanner's data. Otherwise it lies at index 0.
        ndim: The number of axes that are transformed: 1, 2 or 3.
        time: An axis of frames comes before those, and the mask may differ along it. A layer whose
            ``ndim`` is one more than the operator's sets this by itself.

    Shape:
        ``(N, C, *space)`` to the same, or with coils ``(N, 1, *space)`` to ``(N, coils, *space)``.
        With time, ``space`` is ``(T, H, W)`` for ``ndim=2``.

    Examples:
        >>> import torch, ppa_torch as ppa
        >>> scan = ppa.operators.MaskedFourier(torch.rand(16, 16) < 0.3, real=True)
        >>> scan.adjoint(scan(torch.rand(2, 1, 16, 16))).dtype
        torch.float32
    """

    ndim, centred, time = 2, False, False
    """``ndim`` counts an axis of frames too."""
    _sources = ("mask", "sensitivities")
    _complex_data = True
    _encoding: Encoding | None = None
    _skipped: tuple[int, ...] = ()
    """The axes along which the data have been transformed back, so that the operator need not."""

    def __init__(
        self,
        mask: Tensor,
        sensitivities: Tensor | None = None,
        real: bool = False,
        centred: bool = False,
        ndim: int = 2,
        time: bool = False,
    ) -> None:
        for name, flag in ("real", real), ("centred", centred), ("time", time):
            _checks.one_of(name, flag, (False, True))
        _checks.one_of("ndim", ndim, (1, 2, 3))
        for name, value, least in (("mask", mask, 1), ("sensitivities", sensitivities, ndim + 1)):
            if not isinstance(value, Tensor) and (value is not None or name == "mask"):
                raise TypeError(f"{name} is a {type(value).__name__}; expected a torch.Tensor")
            if value is not None and not least <= value.ndim <= ndim + 3:
                raise ValueError(
                    f"{name} has shape {tuple(value.shape)}; expected {least} to {ndim + 2} axes, "
                    "or one more for time"
                )
        self.mask, self.sensitivities, self.real = mask, sensitivities, real
        self.centred, self.ndim, self.time = centred, ndim + time, time

    @property
    def _broadcasts(self) -> bool:  # type: ignore[override]
        """With coils, the adjoint adds them up by itself."""
        return self.sensitivities is None

    @property
    def _axes(self) -> tuple[int, ...]:
        return last_axes(self.ndim - self.time)

    def _with_time(self) -> "MaskedFourier":
        return self if self.time else changed(self, time=True, ndim=self.ndim + 1)

    def _maps(self, sensitivities: Tensor) -> Tensor:
        """The coil maps as ``(N or 1, coils, *space)``, with an axis for any frames."""
        if not self.time or sensitivities.ndim == self.ndim + 2:
            return with_axes(sensitivities, self.ndim + 2)
        if sensitivities.ndim == self.ndim + 1 and sensitivities.shape[1] == 1:
            return sensitivities.unsqueeze(0)
        return with_axes(sensitivities, self.ndim + 1).unsqueeze(2)

    def _channels_of(self, count: int) -> int:
        return count if self.sensitivities is None else self._maps(self.sensitivities).shape[1]

    def _behind(self, size: list[int], is_complex: bool) -> tuple[list[int], bool]:
        if self.sensitivities is not None:
            size = [*size[: -self.ndim - 1], 1, *size[-self.ndim :]]
        return size, not self.real

    def _for_data(self, y: Tensor, sources: dict[str, Tensor]) -> Operator:
        if "sensitivities" in sources:
            sources = sources | {"sensitivities": self._maps(sources["sensitivities"])}
        return super()._for_data(y, sources)

    def _rebuilt(self, y: Tensor, **sources: Tensor) -> Operator:
        fresh = changed(self, _encoding=None, **sources)
        return changed(fresh, _encoding=fresh._encoded("y", y))

    def _encoded(self, name: str, v: Tensor) -> Encoding:
        """The tables for ``v``, which is the image ``"x"`` or the data ``"y"``."""
        if self._encoding is not None:
            return self._encoding
        shape, coils, coil_axis = list(v.shape), self.sensitivities, None
        if coils is not None:
            count, given = self._channels_of(1), coils
            own = 1 if name == "x" else count
            if v.ndim == self.ndim + 3 and v.shape[1] == own != v.shape[2]:
                return self._frames(name, v, count)
            coils, coil_axis = self._maps(coils), -self.ndim - 1
            coils = coils[0] if v.ndim < coils.ndim and coils.shape[0] == 1 else coils
            expected = (own, *v.shape[-self.ndim :][: self.time], *coils.shape[self._axes[0] :])
            if v.shape[coil_axis:] != expected:
                raise ValueError(
                    f"{name} has shape {tuple(v.shape)}; expected last axes {expected}, "
                    f"for sensitivities of shape {tuple(given.shape)}"
                )
            shape[coil_axis] = count
        if not _checks.broadcasts(self.mask.shape, shape):
            raise ValueError(
                f"mask has shape {tuple(self.mask.shape)}; expected one that broadcasts against "
                f"k-space, {tuple(shape)}"
            )
        complex_ = v.real.new_empty(0, dtype=complex_dtype(v.dtype))
        axes = tuple([axis for axis in self._axes if axis not in self._skipped])
        mask = self.mask.to(complex_.dtype)
        if self.centred:
            before, after = _centring(complex_, tuple(shape[self._axes[0] :]), axes)
            coils, mask = before if coils is None else coils * before, mask * after
        return Encoding(coils, mask, axes, coil_axis)

    def _frames(self, name: str, v: Tensor, coils: int) -> Encoding:
        """The tables for a tensor that plainly has frames, although ``time`` is not set."""
        if name == "x" and v.shape[2] == coils:
            raise ValueError(
                f"x has shape {tuple(v.shape)}, with as many frames as coils; expected time=True "
                "in the operator, so that its adjoint can tell the two apart"
            )
        return self._with_time()._encoded(name, v)

    def __call__(self, x: Tensor) -> Tensor:
        return self._encoded("x", x).apply(FORWARD, as_complex(x))

    def adjoint(self, y: Tensor) -> Tensor:
        x = self._encoded("y", y).apply(ADJOINT, as_complex(y))
        return x.real if self.real else x

    def _whole_lines(self) -> tuple[Tensor, tuple[int, ...]]:
        """The mask without the axes along which it is constant, and those axes. One axis stays."""
        mask, axes = with_axes(self.mask, self.ndim), list[int]()
        reads = free_to_read(mask) and not differentiated(mask)
        for axis in self._axes:
            first = mask.narrow(axis, 0, 1)
            constant = mask.shape[axis] == 1 or (reads and bool((mask == first).all()))
            if constant and len(axes) < len(self._axes) - 1:
                mask, axes = first, [*axes, axis]
        return mask, tuple(axes)

    def _cheaper_fit(self, fit: Fit) -> tuple[Operator, Fit]:
        """Along an axis that is sampled in full, the data are transformed back once."""
        y, weights, fidelity = fit
        if self.sensitivities is None or weights is not None or fidelity != "l2" or self._skipped:
            return self, fit
        mask, axes = self._whole_lines()
        if not axes:
            return self, fit
        y = torch.fft.ifftn(
            torch.fft.ifftshift(y, axes) if self.centred else y, None, axes, "ortho"
        )
        y = (torch.fft.fftshift(y, axes) if self.centred else y).contiguous()
        sources = self._source_tensors() | {"mask": mask}
        return changed(self, _skipped=axes)._rebuilt(y, **sources), fit._replace(y=y)

    def gram_product(self, like: Tensor) -> Solver:
        mask, axes = self._whole_lines()
        lean = changed(self, mask=mask, _skipped=axes, _encoding=None)._encoded("x", like)
        product = partial(lean._replace(after=lean.after * lean.after.conj()).apply, NORMAL)
        if self.real:
            return lambda x: product(as_complex(x)).real
        return lambda x: product(as_complex(x))

    def _doubt(self, y: Tensor) -> str:
        if y.shape[-1] == 2 and not y.is_complex():
            return (
                "y is real and its last axis has 2 entries; if those are the real and imaginary "
                "parts of k-space, pass torch.view_as_complex(y)"
            )
        if self.mask.ndim == y.ndim - 1 == self.ndim + 1 and 1 < len(self.mask) == len(y):
            return (
                f"mask has shape {tuple(self.mask.shape)}, so each coil or channel takes one of "
                "its planes; for one mask to each sample, pass mask.unsqueeze(1)"
            )
        if min(y.shape[self._axes[0] :]) < 16:
            return ""
        corner, middle = y, y
        for axis in self._axes:
            near = torch.arange(-2, 3, device=y.device)
            corner = corner.index_select(axis, near % y.shape[axis])
            middle = middle.index_select(axis, near + y.shape[axis] // 2)
        low, high = (middle, corner) if self.centred else (corner, middle)
        if high.abs().mean() <= 5 * low.abs().mean():
            return ""
        return (
            f"k-space is strongest {'at its corners' if self.centred else 'in its middle'}, but "
            f"the operator has centred={self.centred}; expected centred={not self.centred}"
        )

    def _power(self, like: Tensor) -> Tensor:
        """The squared mask, in the order of the FFT."""
        power = with_axes(_squared(self.mask * like.real.new_ones(())), like.ndim)
        power = torch.fft.ifftshift(power, self._axes) if self.centred else power
        return power.expand(*power.shape[: self._axes[0]], *like.shape[self._axes[0] :])

    @property
    def _is_diagonalised(self) -> bool:
        """Whether the FFT along all the image's axes diagonalises ``AᵀA``."""
        return self.sensitivities is None and not self.time

    def _structure(self, like: Tensor) -> Sampling | None:
        has_kernel = self._is_diagonalised and like.is_complex() and self.ndim == 2
        return Sampling(self._power(like)) if has_kernel else None

    def norm(self, like: Tensor) -> Tensor:
        power = self._power(like).detach().flatten(1).amax(1)
        if self.sensitivities is not None:
            seen = _squared(self._maps(self.sensitivities.detach())).sum(1)
            power = power * seen.flatten(1).amax(1)
        return rounded_up(power.sqrt())

    def gram_spectrum(self, like: Tensor) -> tuple[Tensor, int] | None:
        """A real image's spectrum is symmetric, so a sample tells of the opposite frequency too."""
        if not self._is_diagonalised or like.is_complex():
            return None
        power = self._power(like)
        return (power + negated(power, self.ndim))[..., : like.shape[-1] // 2 + 1] / 2, self.ndim

    def gram_bound(self, like: Tensor) -> Tensor:
        if self.sensitivities is not None:
            return along(self.norm(like) ** 2, like)
        power = self._power(like).detach()
        power = power.amax(-self.ndim, keepdim=True) if self.time else power
        return power.maximum(negated(power, self.ndim))[..., : like.shape[-1] // 2 + 1]

    def circulant_solver(self, like: Tensor) -> tuple[CirculantSolver, int] | None:
        if not (self._is_diagonalised and like.is_complex()):
            return None
        power, axes, (*sides, width) = self._power(like), self._axes, like.shape[-self.ndim :]

        def solver(weight: Tensor, symbol: Tensor) -> Solver:
            half = symbol.expand(*symbol.shape[: -self.ndim], *sides, width // 2 + 1)
            rest = half[..., 1 : (width + 1) // 2].flip(axes)
            rest = rest.roll([1] * len(sides), axes[:-1]) if sides else rest
            whole = torch.addcmul(torch.cat([half, rest], -1), along(weight, like), power)
            inverse = whole.where(whole > 0, 1.0).reciprocal()
            return lambda rhs: torch.fft.ifftn(
                times_in_place(torch.fft.fftn(rhs, dim=axes), inverse), dim=axes
            )

        return solver, self.ndim
