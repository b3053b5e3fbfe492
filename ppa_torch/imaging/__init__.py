"""Restoring real images: files, kernels from files, tiles and the ``ppa-torch`` command."""

from ._atomic import atomic_file
from ._files import image_files, read_image, write_image
from ._picture import MAX_PIXELS, Picture
