"""Reads the kernel from streaks of light, each of which is its picture (Hu, Cho, Wang and Yang
2014). The search by edges fails on them, since it takes a thin line for a sharp one.
"""

import numpy as np
import torch
from torch import Tensor

from ._light import light
from ._search import long_ones
from ._support import SAME, cleaned, likeness

_OPENING = 11
"""A streak is thinner than this many pixels."""
_RISE = 0.1
"""It rises this far above its surroundings, and twice as far somewhere."""
_SHORTEST, _MOST = 7, 24
"""Its least length in pixels, and the number of streaks that are compared."""
_LAMP, _THINNING_STEPS = 1.3, 10


def _streaks(grey: Tensor, largest: int) -> list[Tensor]:
    """The bright, thin shapes of ``(H, W)`` that stand most alone, each as a kernel."""
    from scipy import ndimage

    values = ndimage.gaussian_filter(grey.cpu().numpy(), 0.6)
    ground = ndimage.grey_opening(values, _OPENING)
    rise = values - ground
    labels, _ = ndimage.label(rise > _RISE, np.ones((3, 3)))
    found = []
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        extent = max(each.stop - each.start for each in box)
        if not _SHORTEST <= extent <= largest or rise[box].max() < 2 * _RISE:
            continue
        window = tuple(slice(max(each.start - _SHORTEST, 0), each.stop + _SHORTEST) for each in box)
        own = ndimage.binary_dilation(labels[window] == label, iterations=2)
        clutter = (rise[window][~own] ** 2).sum() / (rise[window][own] ** 2).sum()
        found.append((clutter, window, own))
    kernels = []
    for _, window, own in sorted(found, key=lambda each: each[0])[:_MOST]:
        lit, unlit = (light(torch.from_numpy(each[window])) for each in (values, ground))
        kernels.append(cleaned((lit - unlit) * torch.from_numpy(own)))
    return kernels


def _thinned(streak: Tensor) -> Tensor:
    """A streak is the kernel, blurred by the lamp's own width. Richardson–Lucy steps undo that."""
    from scipy.ndimage import gaussian_filter

    kernel = seen = streak.numpy()
    for _ in range(_THINNING_STEPS):
        drawn = gaussian_filter(kernel, _LAMP) + 1e-9
        kernel = kernel * gaussian_filter(seen / drawn, _LAMP)
    return cleaned(torch.from_numpy(kernel))


def commonest_streak(grey: Tensor, largest: int) -> list[Tensor]:
    """The streak in a ``(1, 1, H, W)`` photograph that most others resemble, or none."""
    if not (streaks := long_ones(_streaks(grey[0, 0], largest))):
        return []
    votes = np.zeros((len(streaks), len(streaks)))
    for i, a in enumerate(streaks):
        for j, b in enumerate(streaks[:i]):
            votes[i, j] = votes[j, i] = max(likeness(a**2, b**2) - SAME, 0)
    return long_ones([_thinned(streaks[votes.sum(1).argmax()]).to(grey)])
