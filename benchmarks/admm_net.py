"""Train an unrolled MRI network on ADMM-Net's chests, and test it on its two brains.

Run it as `python -m benchmarks.admm_net --data PATH`. PATH is a .npz file, or a folder that holds
it as admm_net.npz, with the pictures of github.com/yangyan92/Deep-ADMM-Net at a peak of 1: `train`,
the chests, `test`, the brains, and `mask`, in centred k-space.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import admjax
from admjax import learned
from admjax import operators as ops
from benchmarks.timing import table

LAYERS, STEPS, HELD_OUT = 15, 7000, 10
# A patch with less than this share of its picture's standard deviation is mostly background.
LEAST_CONTRAST = 0.5
# With no noise, TV is best at a small mu.
TV_MU = 1e-4
Network = tuple[admjax.Denoiser, admjax.ADMM]


def psnr(estimate: Array, x: Array) -> Array:
    """Of the magnitude, for a peak of 1."""
    return -10 * jnp.log10(jnp.mean((jnp.abs(estimate) - x) ** 2, (-2, -1)))


@jax.jit
def reconstruct(network: Network, A: ops.Operator, x: Array) -> Array:
    """The network's last estimate, from the measurements of x."""
    prior, method = network
    return admjax.unroll(A, A @ x, prior, admjax.Exact(), method, LAYERS)[-1]


def scanner(mask: np.ndarray) -> ops.Operator:
    """The operator for a mask in centred k-space."""
    return ops.Mask(np.fft.ifftshift(mask)) @ ops.DFT(mask.shape)


def train(network: Network, mask: np.ndarray, chests: np.ndarray, steps: int) -> Network:
    """Each step takes a patch of half the side, whose k-space has every other row and column."""
    A, rng = scanner(mask[::2, ::2]), np.random.default_rng(0)
    side = A.in_shape[0]

    def patches() -> Iterator[np.ndarray]:
        while True:
            chest = np.rot90(chests[rng.integers(len(chests))], rng.integers(4))
            row, column = rng.integers(len(chest) - side + 1, size=2)
            patch = chest[row : row + side, column : column + side]
            if patch.std() > LEAST_CONTRAST * chest.std():
                yield patch.T if rng.integers(2) else patch

    def loss(network: Network, x: Array) -> Array:
        return learned.nmse_db(reconstruct(network, A, x), x)

    return learned.minimize(loss, network, patches(), steps, key=jax.random.key(0))[0]


def main() -> None:
    """Print the PSNR of each method, and the time that training took."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the pictures, or their folder")
    parser.add_argument("--steps", type=int, default=STEPS, help="of training")
    parser.add_argument("--no-brains", action="store_true", help="for choosing settings")
    parser.add_argument("--save", type=Path, help="a .npy file for the network's test pictures")
    args = parser.parse_args()
    data = np.load(args.data / "admm_net.npz" if args.data.is_dir() else args.data)
    chests, held_out = np.split(data["train"].astype(np.float32), [-HELD_OUT])
    pictures = held_out if args.no_brains else np.concatenate([held_out, np.float32(data["test"])])
    A = scanner(data["mask"])

    prior = learned.filter_denoiser(jax.random.key(0), LAYERS, nonneg=True)
    untrained = prior, admjax.ADMM(relaxation=np.full(LAYERS, 1.5))
    start = time.perf_counter()
    trained = train(untrained, data["mask"], chests, args.steps)
    minutes = (time.perf_counter() - start) / 60

    tv = admjax.solve(A, A @ pictures, admjax.TV(nonneg=True), admjax.Squares(TV_MU), tol=1e-3)
    estimates = {
        "zero filling": A.H @ (A @ pictures),
        "TV, nonnegative": tv.x,
        "untrained": reconstruct(untrained, A, pictures),
        "trained": reconstruct(trained, A, pictures),
    }
    scores = {name: np.asarray(psnr(found, pictures), float) for name, found in estimates.items()}
    brains = () if args.no_brains else ("first brain", "second brain")
    rows = [
        (name, *(f"{value:.2f}" for value in (found[:HELD_OUT].mean(), *found[HELD_OUT:])))
        for name, found in scores.items()
    ]
    table(("PSNR in dB", "held-out chests", *brains), rows)
    print(f"\n{args.steps} steps took {minutes:.1f} minutes, with JAX {jax.__version__}.")
    if args.save:
        np.save(args.save, estimates["trained"])


if __name__ == "__main__":
    main()
