"""Reading and writing images and kernels, with their metadata."""

from ._atomic import atomic_file, guarded_file, refuse_existing
from ._files import image_files, read_image, write_image, writer
from ._formats import MICROSCOPES, READ, SUFFIXES, WRITTEN, format_of, is_zarr, suffix_of
from ._kernel_files import (
    KERNEL_SUFFIXES,
    SPEC_HELP,
    KernelFile,
    read_kernel,
    read_kernel_file,
    write_kernel,
)
from ._ome_zarr import describe, place_of
from ._picture import MAX_PIXELS, Picture
from ._psf import adjusted, middle_of, normalised
from ._stack import AXES, Sliced, Stack, slabs, split
from ._stacks import opened_stacks
