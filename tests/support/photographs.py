"""Photographs, and blurred shots of them."""

import numpy as np
import scipy.signal
import skimage.data

import ppa_torch as ppa

KERNEL = ppa.kernels.shake(9, 1).numpy()
MOTORCYCLE = skimage.data.stereo_motorcycle()[0][130:290, 280:440] / 255  # Not trained on.


def shot(scene, noise=0.01, kernel=KERNEL):
    """A crop of a larger blurred scene, and the truth under it."""
    y = scipy.signal.fftconvolve(
        scene, kernel.reshape(kernel.shape + (1,) * (scene.ndim - 2)), "valid", (0, 1)
    )
    edge = len(kernel) // 2
    return y + noise * np.random.default_rng(0).standard_normal(y.shape), scene[
        edge:-edge, edge:-edge
    ]
