"""The orthogonal filter banks of PyWavelets."""

import functools
import operator
from collections.abc import Sequence

import numpy as np
import pywt
from jax import Array

# The symlets are tabulated with errors of up to 1e-11; the nearest miss, dmey, is off by 2e-3.
_ORTHOGONALITY_TOLERANCE = 1e-9

_FAMILIES = "Use 'haar', 'db1' to 'db38', 'sym2' to 'sym20' or 'coif1' to 'coif17'."


@functools.cache
def _lowpass(name: str) -> tuple[float, ...]:
    """Look up the scaling filter h, made orthonormal to its even shifts to the last digit."""
    if name not in pywt.wavelist(kind="discrete"):
        raise ValueError(f"There is no discrete wavelet named {name!r}. {_FAMILIES}")
    wavelet = pywt.Wavelet(name)
    h = np.array(wavelet.rec_lo)
    shifts = np.stack([np.eye(h.size, k=k) for k in range(0, h.size, 2)])
    defect = shifts @ h @ h - np.eye(len(shifts))[0]
    if not wavelet.orthogonal or abs(defect).max() > _ORTHOGONALITY_TOLERANCE:
        raise ValueError(f"The filters of the wavelet {name!r} are not orthogonal. {_FAMILIES}")
    # One Newton step. Its cut-off skips the conditions on the tiny outer taps, which already hold.
    jacobian = shifts @ h + h @ shifts
    return tuple((h - np.linalg.lstsq(jacobian, defect, rcond=1e-6)[0]).tolist())


def filter_bank(name: str) -> tuple[Sequence[float], Sequence[float]]:
    """Pair the scaling filter with its mirror image, the wavelet filter."""
    h = _lowpass(name)
    return h, [(-1) ** k * tap for k, tap in enumerate(reversed(h))]


def weighted_sum(taps: Sequence[float], windows: Sequence[Array]) -> Array:
    """Filter. XLA fuses this into one loop, where its own convolution is slow on a CPU."""
    return functools.reduce(operator.add, map(operator.mul, taps, windows))
