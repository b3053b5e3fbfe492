"""The loops that an expert would write in plain torch. They share no code with the library.

Each is a function of a task's data and one step size. It does its set-up, and returns a `Loop`.
Complex tables multiply as pairs of real numbers, since the compiler fuses only those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fft import fft2, ifft2, irfft2, rfft2

RELAXATION = 1.8
State = tuple[Tensor, ...]


class Loop(NamedTuple):
    step: Callable[..., State]
    """``(*state, *tables) ↦ state``."""
    state: State
    """After the first step. Its first tensor is the answer."""
    tables: State
    answer: Callable[..., Tensor] = lambda x, *rest: x


def slopes(x: Tensor) -> tuple[Tensor, Tensor]:
    return x.roll(-1, -2) - x, x.roll(-1, -1) - x


def divergence(down: Tensor, right: Tensor) -> Tensor:
    """The adjoint of `slopes`."""
    return down.roll(1, -2) - down + right.roll(1, -1) - right


def _symbols(like: Tensor, half: bool = True) -> tuple[Tensor, Tensor]:
    """Those of the two differences."""
    rows, columns = (torch.fft.fftfreq(n, device=like.device) for n in like.shape[-2:])
    columns = columns[: like.shape[-1] // 2 + 1] if half else columns
    return torch.exp(2j * torch.pi * rows[:, None]) - 1, torch.exp(2j * torch.pi * columns) - 1


def _laplacian(like: Tensor, half: bool = True) -> Tensor:
    down, right = _symbols(like, half)
    return down.abs() ** 2 + right.abs() ** 2


def _spectrum(kernel: Tensor, shape: Any, transform: Any = rfft2) -> Tensor:
    (height, width), pad = kernel.shape[-2:], torch.nn.functional.pad
    padded = pad(kernel, (0, shape[1] - width, 0, shape[0] - height))
    return transform(padded.roll((-(height // 2), -(width // 2)), (-2, -1)))


def _affine(z: Tensor, gain: Tensor, offset: Tensor) -> Tensor:
    """``gain·z + offset``, for a real ``gain`` and an ``offset`` in pairs."""
    return torch.view_as_complex(torch.addcmul(offset, torch.view_as_real(z), gain.unsqueeze(-1)))


def _shrunk(carried: State, images: Any, limit: Tensor, joint: int | None = None) -> Any:
    """ADMM's update of a norm of groups: what it carries on, and the ``z − u`` for the x-step."""
    points = [torch.add(a, g, alpha=RELAXATION) for a, g in zip(carried, images, strict=True)]
    squares = sum(v * v for v in points)
    squares = squares if joint is None else squares.sum(joint, keepdim=True)
    kept = (1 - limit * (squares + 1e-30).rsqrt()).relu()
    carry, aim = 1 - RELAXATION * kept, 2 * kept - 1
    return [v * carry for v in points], [v * aim for v in points]


def _deblurring_step(x: Tensor, a: Tensor, b: Tensor, limit: Tensor, *solve: Tensor) -> State:
    (a, b), aims = _shrunk((a, b), slopes(x), limit)
    return irfft2(_affine(rfft2(divergence(*aims)), *solve), x.shape[-2:]), a, b


def deblurring(y: Tensor, kernel: Tensor, lam: Any, rho: Any) -> Loop:
    """Over-relaxed ADMM with a fixed penalty. Its first step is a Wiener filter."""
    blur = _spectrum(kernel, y.shape[-2:])
    inverse = 1 / (blur.abs() ** 2 + rho * _laplacian(y))
    offset = rfft2(y) * (blur.conj() * inverse)
    state = irfft2(offset, y.shape[-2:]), torch.zeros_like(y), torch.zeros_like(y)
    limit = torch.as_tensor(lam / rho, device=y.device)
    return Loop(_deblurring_step, state, (limit, rho * inverse, torch.view_as_real(offset)))


def _inside(y: Tensor) -> tuple[Tensor, Tensor]:
    """0 for each difference that wraps, and 1 for the others."""
    rows, columns = (torch.arange(n, device=y.device) < n - 1 for n in y.shape[-2:])
    return rows[:, None].to(y), columns.to(y)


def _denoising_step(
    x: Tensor, a: Tensor, b: Tensor, limit: Tensor, rows: Tensor, columns: Tensor, *solve: Tensor
) -> State:
    down, right = slopes(x)
    (a, b), (c, d) = _shrunk((a, b), (rows * down, columns * right), limit)
    adjoint = divergence(c + (1 - rows) * down, d + (1 - columns) * right)
    return irfft2(_affine(rfft2(adjoint), *solve), x.shape[-2:]), a, b


def denoising(y: Tensor, lam: float, rho: float) -> Loop:
    """ADMM as for deblurring, in which the differences that wrap are free."""
    _, state, (limit, *solve), _ = deblurring(y, y.new_ones(1, 1), lam, rho)
    return Loop(_denoising_step, state, (limit, *_inside(y), *solve))


def _dual_denoising_step(x: Tensor, *rest: Tensor) -> State:
    ahead, p, q, tau, y, lam, rows, columns = rest
    (down, right), sigma = slopes(ahead), 1 / (8 * tau)
    p, q = p + sigma * rows * down, q + sigma * columns * right
    factor = (lam * (p * p + q * q + 1e-30).rsqrt()).clamp_max(1)
    p, q = p * factor, q * factor
    new, theta = (x + tau * (y - divergence(p, q))) / (1 + tau), (1 + 1.4 * tau).rsqrt()
    return new, new + theta * (new - x), p, q, theta * tau


def dual_denoising(y: Tensor, lam: float, tau: float) -> Loop:
    """Accelerated PDHG (Chambolle and Pock 2011), which needs no FFT."""
    state = y.clone(), y.clone(), torch.zeros_like(y), torch.zeros_like(y), y.new_full((), tau)
    return Loop(_dual_denoising_step, state, (y, y.new_full((), lam), *_inside(y)))


def _enlarging_step(x: Tensor, a: Tensor, b: Tensor, limit: Tensor, *solve: Tensor) -> State:
    inverse, gains, leak, offset = solve
    (a, b), aims = _shrunk((a, b), slopes(x), limit)
    z = fft2(divergence(*aims)).view(offset.shape) * inverse
    z = torch.addcmul(z + offset, leak, (gains * z).sum((-4, -2), keepdim=True), value=-1)
    return irfft2(z.view(x.shape)[..., : x.shape[-1] // 2 + 1], x.shape[-2:]), a, b


def enlarging(y: Tensor, kernel: Tensor, factor: int, lam: float, rho: float) -> Loop:
    """ADMM whose x-step is exact, by Woodbury's formula among aliases (Zhao et al. 2016)."""
    height, width = y.shape[-2:]
    fine = y.new_zeros(*y.shape[:-2], factor * height, factor * width)
    blocks = factor, height, factor, width
    gains = _spectrum(kernel, fine.shape[-2:], fft2).reshape(blocks)
    laplacian = _laplacian(fine, half=False).view(blocks)
    inverse = 1 / laplacian.clamp_min(1e-12)
    seen = factor**2 * rho + (gains.abs() ** 2 * inverse).sum((0, 2), keepdim=True)
    leak = gains.conj() * (inverse / seen)
    offset = factor**2 * leak * fft2(y)[..., None, :, None, :]
    state = ifft2(offset.view(fine.shape)).real.contiguous(), fine, fine.clone()
    tables = y.new_full((), lam / rho), inverse * (laplacian > 0), gains, leak, offset
    return Loop(_enlarging_step, state, tables)


def as_pairs(z: Tensor) -> Tensor:
    """Real and imaginary parts as two channels."""
    return torch.cat([z.real, z.imag], 1)


def as_complex(x: Tensor) -> Tensor:
    return torch.complex(*x.chunk(2, 1))


def _scanning_step(x: Tensor, a: Tensor, b: Tensor, limit: Tensor, *solve: Tensor) -> State:
    (a, b), aims = _shrunk((a, b), slopes(x), limit, joint=1)
    return as_pairs(ifft2(_affine(fft2(as_complex(divergence(*aims))), *solve))), a, b


def scanning(y: Tensor, mask: Tensor, lam: float, rho: float) -> Loop:
    """ADMM for MRI with one coil."""
    inverse = 1 / (mask + rho * _laplacian(y, half=False))
    offset = y * (inverse * mask * mask.numel() ** 0.5)
    x = as_pairs(ifft2(offset))
    tables = x.new_full((), lam / rho), rho * inverse, torch.view_as_real(offset)
    return Loop(_scanning_step, (x, torch.zeros_like(x), torch.zeros_like(x)), tables)


def _coils_step(x: Tensor, a: Tensor, b: Tensor, limit: Tensor, *rest: Tensor) -> State:
    rho, inverse, mask, maps, conjugates, back = rest
    (a, b), aims = _shrunk((a, b), slopes(x), limit, joint=1)
    gram = (conjugates * ifft2(mask * fft2(maps * as_complex(x)))).sum(1, keepdim=True)
    rhs = x + back - as_pairs(gram) + rho * divergence(*aims)
    return irfft2(rfft2(rhs) * inverse, x.shape[-2:]), a, b


def coils(y: Tensor, mask: Tensor, maps: Tensor, lam: float, rho: float) -> Loop:
    """ADMM with a linearised data term, for maps whose squares sum to one."""
    conjugates = maps.conj().resolve_conj()
    back = as_pairs((conjugates * ifft2(y, norm="ortho")).sum(1, keepdim=True))
    numbers = back.new_full((), lam / rho), back.new_full((), rho)
    tables = *numbers, 1 / (1 + rho * _laplacian(y)), mask.to(y.dtype), maps, conjugates, back
    return Loop(_coils_step, (back.clone(), *(torch.zeros_like(back) for _ in "ab")), tables)


_HALF = 0.5**0.5


def _orders(z: Tensor) -> tuple[State, State]:
    """TGV's two fields, from the image and its two slopes along the channels."""
    (_, v, w), down, right = z.unbind(1), *(each.unbind(1) for each in slopes(z))
    return (down[0] - v, right[0] - w), (down[1], _HALF * (right[1] + down[2]), right[2])


def _orders_adjoint(first: Any, second: Any) -> Tensor:
    (a, b), (c, d, e) = first, second
    parts = divergence(a, b), divergence(c, _HALF * d) - a, divergence(_HALF * d, e) - b
    return torch.stack(parts, 1)


_STIFFER = 64.0
"""The second order's penalty over the first's. It was the best of the powers of two."""


def _tgv_step(z: Tensor, *rest: Tensor) -> State:
    (first, second), (limit, inverse, offset) = _orders(z), rest[5:]
    near, first = _shrunk(rest[:2], first, limit)
    far, second = _shrunk(rest[2:5], second, 2 * limit / _STIFFER)
    adjoint = rfft2(_orders_adjoint(first, [_STIFFER * each for each in second]))
    for k in range(3):
        offset = torch.addcmul(offset, inverse[k], adjoint[:, k : k + 1])
    return irfft2(offset, z.shape[-2:]), *near, *far


def tgv(y: Tensor, lam: float, rho: float) -> Loop:
    """ADMM whose x-step solves three equations at each frequency (Guo, Qin and Yin 2014)."""
    a, b = torch.broadcast_tensors(*_symbols(y))
    down, right, half = a.abs() ** 2, b.abs() ** 2, _STIFFER / 2
    rows = [
        torch.stack([1 / rho + down + right + 0j, -a.conj(), -b.conj()]),
        torch.stack([-a, 1 + half * (2 * down + right) + 0j, half * b.conj() * a]),
        torch.stack([-b, half * a.conj() * b, 1 + half * (down + 2 * right) + 0j]),
    ]
    columns = [torch.linalg.cross(rows[k - 2], rows[k - 1], dim=0) for k in range(3)]
    inverse = torch.stack(columns) / (rows[0] * columns[0]).sum(0).real
    offset = inverse[0] * rfft2(y) / rho
    state = irfft2(offset, y.shape[-2:]), *(torch.zeros_like(y[:, 0]) for _ in range(5))
    return Loop(_tgv_step, state, (y.new_full((), lam / rho), inverse, offset))


def _coding_step(x: Tensor, carried: Tensor, limit: Tensor, *solve: Tensor) -> State:
    filters, leak, data = solve
    v = torch.add(carried, x, alpha=RELAXATION)
    z = v - v.clamp(-limit, limit)
    aim = rfft2(2 * z - v)
    miss = data - (filters * aim).sum(1, keepdim=True)
    return irfft2(torch.addcmul(aim, leak, miss), x.shape[-2:]), v - RELAXATION * z


def _codes(x: Tensor, carried: Tensor, limit: Tensor, *solve: Tensor) -> Tensor:
    v = torch.add(carried, x, alpha=RELAXATION)
    return v - v.clamp(-limit, limit)


def coding(y: Tensor, filters: Tensor, lam: float, rho: float) -> Loop:
    """ADMM for the convolutional LASSO of a grey image, by Sherman and Morrison's formula."""
    spectra, data = _spectrum(filters[:, 0], y.shape[-2:]), rfft2(y)
    leak = spectra.conj() / (rho + (spectra.abs() ** 2).sum(0))
    x = irfft2(leak * data, y.shape[-2:])
    tables = y.new_full((), lam / rho), spectra, leak, data
    return Loop(_coding_step, (x, torch.zeros_like(x)), tables, _codes)
