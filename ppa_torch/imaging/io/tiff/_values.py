"""What a TIFF page's samples mean, and their conversion to pixels and back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, TiffPage

from .._metadata import ORIENTATION
from .._picture import UnreadableError, upright

_LOSSLESS = (COMPRESSION.LZW, COMPRESSION.ADOBE_DEFLATE, COMPRESSION.ZSTD, COMPRESSION.LZMA)
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
_OTHER_COLOURS = {
    PHOTOMETRIC.CIELAB: "Lab",
    PHOTOMETRIC.ICCLAB: "Lab",
    PHOTOMETRIC.ITULAB: "Lab",
    PHOTOMETRIC.YCBCR: "YCbCr",
}
_KNOWN = (*_GREY, *_OTHER_COLOURS, PHOTOMETRIC.RGB, PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED)


@dataclass(frozen=True, eq=False)
class Form:
    photometric: int
    samples: int
    dtype: np.dtype[Any]
    bits: int
    extra: tuple[int, ...] = ()
    planar: bool = False
    table: NDArray[Any] | None = None
    compression: int | None = None
    orientation: int = 1
    literal: bool = False
    """Whether the samples are measurements, whose labels only say how to show them, as in ImageJ.
    """

    @classmethod
    def of(cls, page: TiffPage, literal: bool) -> "Form":
        photometric, table = page.photometric, page.colormap
        if photometric not in _KNOWN:
            name = getattr(photometric, "name", photometric)
            raise UnreadableError(
                f"the TIFF file holds {name} samples; expected grey, RGB, CMYK, Lab or YCbCr"
            )
        if page.dtype is None:
            raise UnreadableError(
                f"the TIFF file's {page.bitspersample}-bit samples cannot be read"
            )
        if photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG:
            photometric = PHOTOMETRIC.RGB  # The decoder converts it.
        if photometric == PHOTOMETRIC.PALETTE and table is None:
            photometric = PHOTOMETRIC.MINISBLACK
        compression = page.compression if page.compression in _LOSSLESS else _LOSSLESS[1]
        orientation = page.tags.valueof(ORIENTATION, 1)
        return cls(
            photometric,
            page.samplesperpixel,
            page.dtype,
            int(np.max(page.bitspersample)),
            tuple(page.extrasamples),
            page.planarconfig == PLANARCONFIG.SEPARATE and page.samplesperpixel > 1,
            table if photometric == PHOTOMETRIC.PALETTE else None,
            None if page.compression == COMPRESSION.NONE else compression,
            int(orientation) if orientation in range(1, 9) else 1,
            literal,
        )

    @property
    def colour(self) -> str | None:
        """The name of a colour space other than grey, RGB and CMYK."""
        return _OTHER_COLOURS.get(PHOTOMETRIC(self.photometric))

    @property
    def premultiplied(self) -> bool:
        return EXTRASAMPLE.ASSOCALPHA in self.extra

    def _alpha_index(self, samples: int) -> int | None:
        kinds = enumerate(self.extra, samples - len(self.extra))
        found = (k for k, kind in kinds if kind != EXTRASAMPLE.UNSPECIFIED and k > 0)
        return next(found, None)

    def _mirrored(self, values: NDArray[Any]) -> NDArray[Any]:
        """Convert between stored and ordered values, in either direction."""
        if self.photometric == PHOTOMETRIC.MINISWHITE and not self.literal:
            top = 2 ** max(self.bits, 8) - 1 if self.dtype.kind in "bu" else 0
            return top - (values.clip(None, top) if values.dtype.kind == "u" else values)
        if self.photometric == PHOTOMETRIC.CIELAB and values.dtype.kind == "u":
            values = values.copy()
            values[..., 1:3] ^= 1 << (self.bits - 1)  # a* and b* are signed.
        return values

    def decode(self, samples: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any] | None]:
        """Upright pixels and alpha, from ``(..., H, W, S)``."""
        samples, alpha = upright(samples, self.orientation), None
        shown = self.table is not None and not self.literal
        if samples.dtype.kind in "bu" and self.bits < 8 and not shown:
            samples = samples.astype(np.uint8) * np.uint8(255 // (2**self.bits - 1))
        index = self._alpha_index(samples.shape[-1])
        if index is not None:
            samples, alpha = np.delete(samples, index, -1), samples[..., index : index + 1]
        if self.table is not None and shown:
            samples = self.table.T[samples[..., 0].astype(np.intp)]
            if self.table.max() < 256 or not (self.table % 257).any():
                samples = (samples % 256).astype(np.uint8)
            elif alpha is not None and alpha.dtype == np.uint8:
                alpha = alpha * np.uint16(257)
        return self._mirrored(samples), alpha

    def encode(
        self, pixels: NDArray[Any], alpha: NDArray[Any] | None
    ) -> tuple[NDArray[Any], "Form"]:
        """Samples for what `decode` gave, perhaps in another type, and the form that they have."""
        same = pixels.dtype == self.dtype and self.bits >= 8
        if self.colour and not same:
            raise ValueError(f"dtype is {pixels.dtype}; expected {self.dtype} for {self.colour}")
        form = replace(self, orientation=1, dtype=pixels.dtype)
        if self.table is not None and not (same and self.literal):
            grey = pixels.shape[-1] == 1
            photometric = PHOTOMETRIC.MINISBLACK if grey else PHOTOMETRIC.RGB
            form = replace(form, photometric=photometric, table=None, samples=1 if grey else 3)
            form = replace(form, samples=form.samples + (alpha is not None), planar=False)
        if alpha is not None and self.premultiplied:
            pixels = (
                np.where(alpha == 0, 0, pixels)
                if alpha.dtype.kind == "f"
                else pixels.clip(None, alpha)
            )
        samples = self._mirrored(pixels)
        if alpha is not None:
            index = self._alpha_index(pixels.shape[-1] + 1)
            samples = np.concatenate([samples[..., :index], alpha, samples[..., index:]], -1)
        samples = samples.astype(pixels.dtype, copy=False)
        packed = same and self.bits < 8 * pixels.itemsize and pixels.dtype.kind == "u"
        if packed and self.photometric == PHOTOMETRIC.MINISWHITE:  # Black is the largest value.
            return samples.clip(None, 2**self.bits - 1), replace(form, compression=None)
        return samples, replace(form, bits=8 * pixels.itemsize)

    def options(self) -> dict[str, Any]:
        """The arguments of ``TiffWriter.write`` for this form."""
        options = {
            "dtype": self.dtype,
            "photometric": self.photometric,
            "extrasamples": self.extra or None,
            "colormap": self.table,
            "compression": self.compression,
            "planarconfig": None if self.samples == 1 else "separate" if self.planar else "contig",
        }
        if self.bits != 8 * self.dtype.itemsize:
            options["bitspersample"] = self.bits
        return options
