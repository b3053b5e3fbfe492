"""What can be measured of data before they are restored: noise, a weight and coil maps."""

from ._coils import estimate_sensitivities
from ._jpeg import cosines
from ._noise import noise_level
from ._weight import tv_weight
from ._white import finest_noise, white_noise

__all__ = ["estimate_sensitivities", "finest_noise", "noise_level", "tv_weight", "white_noise"]
