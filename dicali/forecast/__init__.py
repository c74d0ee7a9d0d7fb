"""Probabilistic forecasts, from how well a model ranked its validation data.

``errors`` measures how well a model ranks, with the Gaussian ``copula``, and gives each prediction
a distribution. ``denoise`` takes out noise of a known size.
"""

# Pickles of earlier releases name these classes by this path.
from dicali.forecast.errors import ErrorModel as ErrorModel
from dicali.forecast.errors import Forecast as Forecast
from dicali.forecast.errors import GroupForecast

_Group = GroupForecast
