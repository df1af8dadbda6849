"""A multi-coil MRI scan as a problem for admjax: its k-space, its coil maps and its operator."""

from pathlib import Path

import numpy as np

from admjax import operators as ops

WAVELET, LEVELS = "db4", 4
# The side of the fully sampled square at the centre of k-space.
CALIBRATION = 24
# The weights of the regularizers, for a scan scaled so that its zero-filled image peaks at 1.
WAVELET_MU, TV_MU = 0.006, 0.004


def load(path: Path, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the k-space in this file or folder, and its maps."""
    return calibrated(np.load(path / "brain_kspace.npy" if path.is_dir() else path), dtype)


def calibrated(kspace: np.ndarray, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    """Return k-space, scaled, and each coil's share of a blurred image from its tapered centre."""
    kspace = kspace / zero_filled(kspace).max()
    tapers = [
        np.pad(np.hanning(CALIBRATION + 2)[1:-1], (n - CALIBRATION) // 2) for n in kspace.shape[1:]
    ]
    centre = kspace * np.outer(*tapers)
    maps = _images(centre) / zero_filled(centre)
    return tuple(a.astype(np.result_type(dtype, np.complex64)) for a in (kspace, maps))


def zero_filled(kspace: np.ndarray) -> np.ndarray:
    """The root of the sum of the squares of the coils' images."""
    return np.linalg.norm(_images(kspace), axis=0)


def _images(kspace: np.ndarray) -> np.ndarray:
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (1, 2)), norm="ortho"), (1, 2))


def sense(kspace: np.ndarray, maps: np.ndarray) -> tuple[ops.Operator, np.ndarray]:
    """Return A and b: each coil's samples of the DFT of the image times its map."""
    sampled = np.broadcast_to(np.any(kspace != 0, axis=0), maps.shape)
    A = ops.Mask(sampled) @ ops.DFT(maps.shape, axes=(1, 2), centered=True) @ ops.Coils(maps)
    return A, kspace[sampled]
