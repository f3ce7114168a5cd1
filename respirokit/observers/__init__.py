"""On-line estimation of states, reaction rates and parameters, derived from a model's matrix."""

from respirokit.observers.adaptive import AdaptiveObserver
from respirokit.observers.asymptotic import AsymptoticObserver
from respirokit.observers.choices import workable_choices
from respirokit.observers.kalman import KalmanObserver
from respirokit.observers.least_squares import LeastSquaresObserver, RecursiveLeastSquares
from respirokit.observers.luenberger import LuenbergerObserver
from respirokit.observers.oxygen import OnlineOUR
from respirokit.observers.rates import RateEstimator
from respirokit.observers.sensor import SensorNoise

__all__ = [
    "AdaptiveObserver",
    "AsymptoticObserver",
    "KalmanObserver",
    "LeastSquaresObserver",
    "LuenbergerObserver",
    "OnlineOUR",
    "RateEstimator",
    "RecursiveLeastSquares",
    "SensorNoise",
    "workable_choices",
]
