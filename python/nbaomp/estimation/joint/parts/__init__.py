"""The optional parts of the model. Each is a covariance with the interface of `covariance.Part`."""

from .band import Ripple, Slopes
from .clusters import Clusters
from .diffuse import Diffuse
from .errors import AntennaErrors, BeamGains, Drift, WeightErrors
from .noise import SubcarrierNoise
from .rough import Rough
from .source import OneSource
from .spread import Spread

GENERAL = SubcarrierNoise, AntennaErrors, Drift, WeightErrors, BeamGains, Ripple, Slopes, Rough, Diffuse
"""Those that are screened on any misfit. The other three cost more, and have moves of their own."""

PARTS = *GENERAL, Clusters, Spread, OneSource
