"""The part of a photograph that says most about its blur."""

import torch
from torch import Tensor
from torch.nn import functional as F  # noqa: N812

_BLOCK = 16


def structure(image: Tensor, seen: Tensor) -> Tensor:
    """The structure tensor of each 16×16 block of a grey ``(1, 1, H, W)``, as three channels.

    Slopes are taken at a quarter of the resolution, where noise and fine texture have gone, and a
    strong one counts for less than its square, so that many edges outweigh one.
    """
    small, valid = (F.avg_pool2d(each.to(image), 4, ceil_mode=True) for each in (image, seen))
    small = F.pad(small, (0, 1, 0, 1), "replicate")
    down, across = small.diff(dim=2)[..., :-1], small.diff(dim=3)[..., :-1, :]
    weight = F.max_pool2d(-valid, 3, 1, 1).lt(-0.99) / torch.hypot(down, across).sqrt().clamp_min(
        1e-9
    )
    products = torch.cat([down * down, across * across, down * across], 1) * weight
    return F.avg_pool2d(products, _BLOCK // 4, ceil_mode=True)


def best_window(blocks: Tensor, shape: tuple[int, ...], side: int) -> tuple[slice, slice]:
    """A window of at most ``side`` pixels each way that has strong edges in every direction. The
    middle of the frame is mildly preferred, since a turning camera blurs each corner differently.
    """
    spans = [min(max(side // _BLOCK, 1), size) for size in blocks.shape[2:]]
    a, b, c = F.avg_pool2d(F.avg_pool2d(blocks, (spans[0], 1), 1), (1, spans[1]), 1)[0]
    score = (a * b - c * c).clamp_min(0).sqrt()
    down, across = (
        (torch.arange(count, device=score.device).to(score) - (count - 1) / 2) / size
        for count, size in zip(score.shape, blocks.shape[2:], strict=True)
    )
    best = int((score * (1 - down.unsqueeze(1) ** 2 - across**2)).argmax())
    top, left = (
        max(min(_BLOCK * place, size - side), 0)
        for place, size in zip(divmod(best, score.shape[1]), shape, strict=True)
    )
    return slice(top, top + side), slice(left, left + side)


def greatest_within(values: Tensor, reach: int) -> Tensor:
    """A maximum filter. Each pass doubles its reach, which is much faster than pooling."""
    for axis in (2, 3):
        values, covered = values.clone(), 0
        while (step := min(covered + 1, reach - covered, values.shape[axis] - 1)) > 0:
            first, last = (values.narrow(axis, at, values.shape[axis] - step) for at in (0, step))
            both = first.maximum(last)
            first.copy_(both)
            last.copy_(last.maximum(both))
            covered += step
    return values


def bounds_of(seen: Tensor) -> list[slice]:
    """The least window that holds all the ``seen`` pixels, if there are any."""
    used = [seen[0, 0].any(axis).nonzero()[:, 0].tolist() for axis in (1, 0)]
    return [slice(each[0], each[-1] + 1) if each else slice(None) for each in used]


def best_part(image: Tensor, seen: Tensor, side: int) -> tuple[Tensor, Tensor]:
    if max(image.shape) <= side:
        return image, seen
    window = (..., *best_window(structure(image, seen), image.shape[2:], side))
    return image[window], seen[window]
