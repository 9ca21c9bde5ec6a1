"""The error that comes from routers counting only one packet in so many."""

import math
from statistics import NormalDist

from consumers.core.messages.results import Interval
from sketches.extension import helper

_SMALLEST, _USUAL, _JUMBO = 40.0, 1500.0, 9000.0  # Bytes in a packet.


@helper
def variance_of_bytes(size: float, packets: float, rate: float) -> float:
    """An unbiased estimate for one sampled packet, and for more the most that it can be.

    A record gives only its packets' mean size, so they are taken to be as uneven as they can be.
    """
    if packets <= 0:
        return (rate - 1) * size * _USUAL
    mean = size / packets
    largest = _USUAL if mean <= _USUAL else _JUMBO
    unevenness = max((largest - mean) * (mean - _SMALLEST), 0.0) if packets > rate else 0.0
    return (rate - 1) * (size * mean + packets * unevenness)


def packet_weight(column: int, rate: float) -> float:
    """What one more sampled packet could add to bytes (column 0) or to packets."""
    return rate * (1 if column else _USUAL)


def interval(
    bounds: tuple[float, float, float], variance: float, packet: float, delta: float
) -> Interval:
    """Widen an estimate's bounds to the gamma interval of Fay and Feuer (1997).

    Unlike a normal interval, it holds for one sampled packet and for none.
    """
    estimate, lower, upper = bounds
    z = NormalDist().inv_cdf(max(delta / 2, 1e-300))
    lower, upper = _gamma(lower, variance, z), _gamma(upper + packet, variance + packet**2, -z)
    return Interval(estimate, math.floor(lower), math.ceil(max(upper, bounds[2])), 1 - delta)


def _gamma(mean: float, variance: float, z: float) -> float:
    """A quantile of the gamma distribution, by Wilson and Hilferty's cube."""
    if mean <= 0:
        return 0
    ninth = variance / mean**2 / 9
    return mean * max(1 - ninth + z * math.sqrt(ninth), 0) ** 3
