"""A small trainable denoiser for pictures: v − Kᵀφ(Kv), with learned filters K and curves φ."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array

from admjax._inputs import as_count
from admjax._numerics import matmul, norm, ratio
from admjax._precision import inexact_dtype
from admjax.learned._checks import split_key
from admjax.problem.regularizers.denoiser import Denoiser

# The first threshold, at a strength of 1, as a share of the picture's standard deviation.
THRESHOLD = 0.3
# At first, this share of the energy that a filter sees is the mean over all filters.
POOLING = 0.3
# The filters start this far from the DCT's, so that their gradients are not tied by symmetry.
JITTER = 0.01


def filter_denoiser(
    key: Array, num_layers: int | None = 10, *, size: int = 5, nonneg: bool = False
) -> Denoiser:
    """Return a `Denoiser` for real 2-D pictures, which works untrained and is quick to train.

    It takes from the picture the part of each filter's response that looks like noise. Scaling or
    offsetting the picture does the same to the result, so it suits data in any units.

    Args:
        key: For a small random change to the first filters, which are the DCT's.
        num_layers: The steps of `unroll`, each with its own parameters. None ties them, for any
            number of steps and for `solve`.
        size: The side of a filter. There are size² − 1 of them.
        nonneg: End by setting negative pixels to zero.

    >>> prior = admjax.learned.filter_denoiser(jax.random.key(0), None)
    >>> noisy = 100 + np.random.default_rng(0).normal(size=(16, 16))
    >>> print(prior.prox(noisy, 10.0).std() < noisy.std() / 2)
    True
    """
    if (size := as_count("size", size)) < 2:
        raise ValueError("`size` is 1. A filter needs a side of at least 2.")
    cosines = scipy.fft.dct(np.eye(size), norm="ortho", axis=0)
    count, dtype = size**2 - 1, inexact_dtype(None)
    # Every array has entries of about 1, so that one learning rate serves all.
    layer = {
        "filters": size * np.kron(cosines, cosines)[1:].reshape(count, size, size),
        "log_thresholds": np.full(count, np.log(THRESHOLD)),
        "pooling": np.sqrt((1 - POOLING) * np.eye(count) + POOLING / count),
        "curves": np.stack([np.zeros(count), np.ones(count)]),
    }
    copies = () if num_layers is None else (as_count("num_layers", num_layers),)
    params = {k: np.broadcast_to(a, copies + a.shape).astype(dtype) for k, a in layer.items()}
    jitter = jax.random.normal(split_key(key, 1)[0], params["filters"].shape, dtype)
    params["filters"] = params["filters"] + JITTER * jitter
    return Denoiser(denoise_nonneg if nonneg else denoise, params, bool(copies), real=True)


def denoise(params: dict[str, Array], x: Array, strength: Array) -> Array:
    """One layer."""
    if x.ndim != 2:
        raise ValueError(
            f"filter_denoiser takes a 2-D picture, but x has shape {x.shape}. Give A an input "
            "shape of (rows, columns), as with A @ operators.Identity((rows, columns))."
        )
    margin, relief = params["filters"].shape[-1] - 1, x - jnp.mean(x)
    spread = norm(relief) / x.size**0.5
    padded = jnp.pad(relief * ratio(1, spread), margin, mode="symmetric")
    params = jax.tree.map(lambda a: a.astype(x.dtype), params)
    return x - spread * _noise(params, padded, strength)[margin:-margin, margin:-margin]


def denoise_nonneg(params: dict[str, Array], x: Array, strength: Array) -> Array:
    """One layer, for a picture that has no negative pixel."""
    return jnp.maximum(denoise(params, x, strength), 0)


@jax.checkpoint  # On a CPU it is quicker to find the responses again than to store them.
def _noise(params: dict[str, Array], picture: Array, strength: Array) -> Array:
    """Kᵀφ(K picture), which is right except in a margin as wide as a filter, less one."""
    count, size, _ = params["filters"].shape
    width = picture.shape[1]
    length = picture.size - (size - 1) * (width + 1)

    def patches(picture: Array) -> Array:
        """A product with these is several times quicker on a CPU than XLA's convolution."""
        starts = (row * width + column for row in range(size) for column in range(size))
        return jnp.stack([picture.ravel()[start : start + length] for start in starts])

    K = params["filters"].reshape(count, -1) / size
    K -= jnp.mean(K, 1, keepdims=True)
    responses = matmul(K, patches(picture))
    thresholds = strength * jnp.exp(params["log_thresholds"])[:, None]
    energies = matmul(ratio(params["pooling"], thresholds) ** 2, responses**2)
    # The first curve levels off for a strong response, as a soft threshold does. The second falls.
    s, (levelling, falling) = jax.lax.rsqrt(1 + energies), params["curves"][..., None]
    noise = responses * s * (levelling + falling * s)
    share = jnp.where(strength == 0, 0, 1 / size**2).astype(picture.dtype)
    return jax.linear_transpose(patches, picture)(matmul(share * K.T, noise))[0]
