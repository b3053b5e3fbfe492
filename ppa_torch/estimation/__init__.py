"""What can be measured of an image before it is restored: its noise, and the weight to suit it."""

from ._noise import noise_level
from ._weight import tv_weight
from ._white import finest_noise, white_noise

__all__ = ["finest_noise", "noise_level", "tv_weight", "white_noise"]
