"""TV denoising of many small planes, such as feature maps, each solved whole and on its own."""

from ._prox import Accuracy, tv_prox

__all__ = ["Accuracy", "tv_prox"]
