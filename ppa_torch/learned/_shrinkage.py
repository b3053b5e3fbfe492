"""The denoiser of one learned step: filters, a gate on their responses, and filters back."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F  # noqa: N812

CONDITIONS = 3
_PATCH, _FILTERS, _HIDDEN = 6, 48, 32
_MARGIN = 6
"""Pixels that the three 3×3 convolutions, at half resolution, use up on each side."""


def _cosine_filters() -> Tensor:
    """The patch's cosine basis without its constant, arranged for 2×2 blocks as channels."""
    index = torch.arange(_PATCH)
    waves = F.normalize(torch.cos(math.pi / _PATCH * index.unsqueeze(1) * (index + 0.5)), dim=1)
    basis = torch.einsum("ai,bj->abij", waves, waves).reshape(-1, 1, _PATCH, _PATCH)
    return F.pixel_unshuffle(basis[1:], 2)


class Shrinkage(nn.Module):
    """``v − synthesis(gate · analysis(v))``, on periodic ``(N, 1, H, W)`` images.

    The 6×6 filters are applied at every second pixel; ``phase`` says which. Each response's gate
    depends on the energies of its neighbours, which makes this a learned group shrinkage. Before
    training it thresholds cosine coefficients.
    """

    def __init__(self, phase: tuple[int, int]) -> None:
        super().__init__()
        self.phase = phase
        cosines = _cosine_filters()
        extra = torch.randn(_FILTERS - len(cosines), 4, 3, 3) / _PATCH
        self.analysis = nn.Parameter(torch.cat([cosines, extra]))
        self.synthesis = nn.Parameter(torch.cat([cosines, 0 * extra]))
        self.condition = nn.Linear(CONDITIONS, _HIDDEN + 1)
        self.gather = nn.Conv2d(_FILTERS, _HIDDEN, 1)
        self.spread = nn.Conv2d(_HIDDEN, _HIDDEN, 3)
        self.gate = nn.Conv2d(_HIDDEN, _FILTERS, 1)
        self.steepness = nn.Parameter(torch.full((_FILTERS, 1, 1), 2.0))
        with torch.no_grad():
            self.condition.weight[-1] = self.condition.bias[-1] = 0
            self.gate.weight.mul_(0.1)
            self.gate.bias.fill_(2.0)  # type: ignore[union-attr]

    def forward(self, v: Tensor, unit: Tensor, conditions: Tensor) -> Tensor:
        """``unit`` is about the noise in ``v``, per sample; ``conditions`` describe the problem."""
        (height, width), (top, left) = v.shape[2:], self.phase
        dtype, v = v.dtype, v.to(self.analysis.dtype)
        learned = self.condition(conditions.to(v))[:, :, None, None]
        unit = unit.to(v).view(-1, 1, 1, 1) * learned[:, -1:].exp()
        rows, columns = (
            torch.arange(-_MARGIN - shift, size + _MARGIN + (size + shift) % 2, device=v.device)
            % size
            for size, shift in ((height, top), (width, left))
        )
        blocks = F.pixel_unshuffle((v / unit).index_select(2, rows).index_select(3, columns), 2)
        filters = self.analysis - self.analysis.mean((1, 2, 3), keepdim=True)
        responses = F.conv2d(blocks.contiguous(memory_format=torch.channels_last), filters)
        energies = torch.log1p(responses * responses)
        hidden = F.relu(self.spread(F.relu(self.gather(energies) + learned[:, :-1])))
        inner = (..., slice(1, -1), slice(1, -1))
        gate = torch.sigmoid(
            torch.addcmul(self.gate(hidden), self.steepness, energies[inner], value=-1)
        )
        back = self.synthesis.transpose(0, 1).flip(2, 3) / (_PATCH / 2) ** 2
        noise = F.pixel_shuffle(F.conv2d(gate * responses[inner], back), 2)
        return (v - unit * noise[..., top : top + height, left : left + width]).to(dtype)
