"""Restoring real images: files, kernels from files, tiles and the ``ppa-torch`` command."""

from .io import MAX_PIXELS, Picture, atomic_file, image_files, read_image, read_kernel, write_image
from .restore import deblur, denoise, estimate_kernel

__all__ = [
    "MAX_PIXELS",
    "Picture",
    "atomic_file",
    "deblur",
    "denoise",
    "estimate_kernel",
    "image_files",
    "read_image",
    "read_kernel",
    "write_image",
]
