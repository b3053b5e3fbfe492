"""A simulated camera: photon noise, demosaicing, a tone curve, its own denoising, and JPEG."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage

_CROSS = np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4
_SQUARE = np.outer([1, 2, 1], [1, 2, 1]) / 4
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def _smooth(image: np.ndarray, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter(image, (sigma, sigma, 0), truncate=3)


def _demosaiced(raw: np.ndarray, sites: np.ndarray, guided: bool) -> np.ndarray:
    """Bilinear interpolation, of the differences from green if it is ``guided``."""
    green = ndimage.convolve(raw * sites[..., 1], _CROSS, mode="mirror")
    base = green * guided
    red, blue = (
        ndimage.convolve((raw - base) * sites[..., k], _SQUARE, mode="mirror") for k in (0, 2)
    )
    return np.stack([red + base, green, blue + base], -1)


def compressed(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    quality, subsampling = int(rng.choice([80, 90, 95, 98, 100])), int(rng.integers(3))
    picture = Image.fromarray((255 * image.clip(0, 1)).round().astype(np.uint8))
    picture.save(file := io.BytesIO(), "JPEG", quality=quality, subsampling=subsampling)
    return np.array(Image.open(file), np.float32) / 255


def photographed(scene: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A noisy photograph of an ``(H, W, 3)`` scene in [0, 1], and the same without noise."""
    gains = np.array([rng.uniform(1.3, 2.5), 1, rng.uniform(1.2, 2.5)], np.float32)
    saturation, gamma, toe = rng.uniform(1, 1.8), rng.uniform(1.3, 2.4), rng.uniform(0.03, 0.15)
    light = (scene + toe) ** gamma - toe**gamma
    mean = light.mean(-1, keepdims=True)
    light = (mean + (light - mean) / saturation) / gains
    rows, columns = np.indices(scene.shape[:2]) % 2
    sites = (rows + columns)[..., None] == np.arange(3)
    raw, photons = (light * sites).sum(-1), np.exp(rng.uniform(np.log(100), np.log(8000)))
    read = rng.uniform(0, 3) + rng.choice([0, 0, 1]) * photons**0.5 / 2
    noise = np.sqrt(raw * photons + read**2) / photons * rng.standard_normal(raw.shape, np.float32)
    guided, processed = rng.random() < 0.7, rng.random() < 0.85
    chroma, width, kept, sharpening = rng.uniform([0.5, 0.5, 0.1, 0], [3.5, 1.3, 1, 1.2])
    limit = rng.uniform(0.5, 3) * photons**-0.5

    def developed(raw: np.ndarray) -> np.ndarray:
        image = _demosaiced(raw * (gains * sites).sum(-1), sites, guided)
        image = image + (saturation - 1) * (image - image.mean(-1, keepdims=True))
        image = (image.clip(0) + toe**gamma) ** (1 / gamma) - toe
        if not processed:
            return image.clip(0, 1)
        luma = (image @ _LUMA)[..., None]
        colour = _smooth(image - luma, chroma)
        luma = luma - (1 - kept) * (luma - _smooth(luma, width)).clip(-limit, limit)
        return (luma + sharpening * (luma - _smooth(luma, 1.2)) + colour).clip(0, 1)

    noisy = developed(raw + noise)
    noisy = compressed(noisy, rng) if rng.random() < 0.6 else (255 * noisy).round() / 255
    return noisy.astype(np.float32), developed(raw).astype(np.float32)
