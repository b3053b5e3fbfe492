"""The network of the learned prior: a small denoiser, conditioned on the error that it removes."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F  # noqa: N812

from ._colour import from_opponent, to_opponent

CONDITIONS = 7
_FINE, _COARSE = 48, 80
"""Features at half and at quarter resolution."""
_MIND = 32


def _conv(inputs: int, outputs: int, size: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, size, padding=size // 2, bias=False)


class NetworkBand(nn.Module):
    """6×6 filters at every second pixel, and the synthesis of the noise from their gated responses.

    Responses reach the trunk through ``asinh``, so that one network serves edges of any contrast.
    """

    def __init__(self, planes: int, filters: int, width: int) -> None:
        super().__init__()
        start = nn.init.orthogonal_(torch.empty(filters, 4 * planes, 3, 3))
        self.planes = planes
        self.analysis = nn.Parameter(start)
        self.synthesis = nn.Parameter(start.transpose(0, 1).flip(2, 3).contiguous() / 9)
        self.embed, self.head = _conv(2 * filters, width, 1), nn.Conv2d(width, 2 * filters, 1)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)  # type: ignore[arg-type]

    def responses(self, v: Tensor) -> Tensor:
        filters = self.analysis.unflatten(1, (self.planes, 4))
        filters = (filters - filters.mean((2, 3, 4), keepdim=True)).flatten(1, 2)
        blocks = F.pixel_unshuffle(F.pad(v, (2, 2, 2, 2), "replicate"), 2)
        return F.conv2d(blocks.contiguous(memory_format=torch.channels_last), filters)

    def features(self, responses: Tensor) -> Tensor:
        size = torch.log1p(responses.abs())
        return self.embed(torch.cat([size.copysign(responses), size], 1))

    def noise(self, responses: Tensor, features: Tensor) -> Tensor:
        gate, added = self.head(features).chunk(2, 1)
        parts = torch.addcmul(added, torch.sigmoid(gate), responses)
        return F.pixel_shuffle(F.conv2d(parts, self.synthesis, padding=1), 2)


class NetworkBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _conv(width, width, 3), _conv(width, width, 3)
        self.condition = nn.Linear(_MIND, width)

    def forward(self, x: Tensor, mind: Tensor) -> Tensor:
        return x + self.second(F.silu(self.first(x) + self.condition(mind)[:, :, None, None]))


class NetworkScale(nn.Module):
    """The layers at one resolution: a band for brightness, one for colour, and two blocks."""

    def __init__(self, filters: int, width: int) -> None:
        super().__init__()
        self.bands = nn.ModuleList([NetworkBand(1, filters, width), NetworkBand(2, 24, width)])
        self.encoder, self.decoder = NetworkBlock(width), NetworkBlock(width)

    def encode(self, v: Tensor, x: Tensor | float, mind: Tensor) -> tuple[Tensor, list[Tensor]]:
        parts = [v] if v.shape[1] == 1 else v.tensor_split([1], 1)
        bands: list[NetworkBand] = list(self.bands)  # type: ignore[arg-type]
        responses = [band.responses(part) for band, part in zip(bands, parts, strict=False)]
        for band, each in zip(bands, responses, strict=False):
            x = band.features(each) + x
        return self.encoder(x, mind), responses

    def decode(self, x: Tensor, responses: list[Tensor], mind: Tensor) -> tuple[Tensor, Tensor]:
        x, bands = self.decoder(x, mind), zip(self.bands, responses, strict=False)
        return x, torch.cat([band.noise(each, x) for band, each in bands], 1)  # type: ignore[operator]


class Network(nn.Module):
    """A U-Net of two scales, which predicts the error in ``(N, 1 or 3, H, W)`` images.

    It sees only differences, in units of the error's size. So it commutes with a change of offset,
    and with a change of scale that ``unit`` shares.
    """

    def __init__(self) -> None:
        super().__init__()
        self.mind = nn.Sequential(
            nn.Linear(CONDITIONS + 1, _MIND), nn.SiLU(), nn.Linear(_MIND, _MIND), nn.SiLU()
        )
        self.settings = nn.Linear(_MIND, 2)
        nn.init.zeros_(self.settings.weight)
        nn.init.zeros_(self.settings.bias)
        self.fine, self.coarse = NetworkScale(40, _FINE), NetworkScale(24, _COARSE)
        self.down = nn.Conv2d(_FINE, _COARSE, 2, 2, bias=False)
        self.up = nn.ConvTranspose2d(_COARSE, _FINE, 2, 2, bias=False)

    def _thought(self, conditions: Tensor, colour: bool) -> Tensor:
        return self.mind(F.pad(conditions.to(self.down.weight), (0, 1), value=float(colour)))

    def penalty_factor(self, conditions: Tensor, colour: bool) -> Tensor:
        """What the data step's penalty is multiplied by, under these ``(N, CONDITIONS)``."""
        return self.settings(self._thought(conditions, colour))[:, 0].exp().to(conditions)

    def forward(self, v: Tensor, unit: Tensor, conditions: Tensor, view: int = 0) -> Tensor:
        """``v`` without its error, whose size is about ``unit``.

        Each of the eight ``view``s turns and shifts the image differently, so their errors differ.
        """
        colour, mind = v.shape[1] == 3, self._thought(conditions, v.shape[1] == 3)
        unit = (unit * self.settings(mind)[:, 1].exp().to(unit)).view(-1, 1, 1, 1)
        flips = [axis for axis, bit in ((2, 2), (3, 4)) if view & bit]
        x = ((v - v.detach().mean((2, 3), keepdim=True)) / unit).to(mind.dtype).flip(flips)
        x = to_opponent(x) if colour else x
        x = x.mT if view & 1 else x
        (height, width), top, left = x.shape[2:], view % 4, (view + view // 2) % 4
        x = F.pad(x, (left, -(width + left) % 4, top, -(height + top) % 4), "replicate")
        error = self._error(x, mind)[..., top : top + height, left : left + width]
        error = error.mT if view & 1 else error
        error = from_opponent(error) if colour else error
        return v - unit * error.flip(flips).to(v.dtype)

    def _error(self, v: Tensor, mind: Tensor) -> Tensor:
        fine, responses = self.fine.encode(v, 0.0, mind)
        coarse, wide = self.coarse.encode(F.avg_pool2d(v, 2), self.down(fine), mind)
        coarse, smooth = self.coarse.decode(coarse, wide, mind)
        error = self.fine.decode(fine + self.up(coarse), responses, mind)[1]
        return error + F.interpolate(smooth, scale_factor=2.0, mode="bilinear") / 4
