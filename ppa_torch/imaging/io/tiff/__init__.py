"""TIFF through tifffile. A file is written page for page, so that its own metadata stays true."""

from ._picture import objection, read, write
from ._series import Source
from ._stacks import holds_measurements, rewrite_stacks, stacks_of, write_stacks
from ._volumes import Volume, rewrite

__all__ = ["Volume", "objection", "read", "rewrite", "write"]
