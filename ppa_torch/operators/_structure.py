"""The standard maps that have kernels. An operator says which it is, in `Operator._structure`."""

from typing import NamedTuple

from torch import Tensor


class Filter(NamedTuple):
    """A circular convolution over the last ``ndim`` axes."""

    spectrum: Tensor
    ndim: int


class Differences(NamedTuple):
    """Circular forward differences along the last axes, with a factor for each."""

    scales: tuple[float, ...]


class Decimation(NamedTuple):
    """A circular 2-D convolution, of which every ``factor``-th row and column is kept."""

    spectrum: Tensor
    factor: int


class FilterBank(NamedTuple):
    """A convolutional dictionary; `Filters` describes the members."""

    spectra: Tensor
    gram: Tensor


class Sampling(NamedTuple):
    """Weighted samples of the 2-D spectrum of a complex image."""

    power: Tensor
    """The squared weight of each frequency."""
    split: bool = False
    """Whether the variable is real: the image's real parts, and then its imaginary ones."""


class TGVOrder(NamedTuple):
    """The operator of TGV's first or second order, on a 2-D image whose differences wrap."""

    order: int
    scales: tuple[float, ...]


Structure = Filter | Differences | Decimation | FilterBank | Sampling | TGVOrder
