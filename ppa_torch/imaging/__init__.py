"""Restoring real images: files, kernels from files, tiles and the ``ppa-torch`` command."""

from ._atomic import atomic_file
from ._blind import estimate_kernel
from ._files import image_files, read_image, write_image
from ._kernel_files import read_kernel
from ._picture import MAX_PIXELS, Picture
from ._restore import deblur, denoise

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
