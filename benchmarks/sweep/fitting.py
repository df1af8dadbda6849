"""What people fit: raw tables, pictures and low-rank matrices, and operators too large to copy."""

import itertools
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.sparse

import admjax
from admjax import operators as ops
from benchmarks.sweep.trial import Kind, Trial

TALL, WIDE = (200, 20), (40, 100)
GROUP = 4
# Both are past the 2¹⁹ entries up to which a matrix-free operator is copied.
LONG, LARGE = (768,), (28, 28)
NOISY = "lasso", "bpdn", "l1l1"

VARIANTS: list[tuple[str, str, tuple[Any, ...]]] = [
    *(("table", *v[:1], v[1:]) for v in itertools.product(NOISY, (TALL, WIDE), (False, True))),
    *(("table", "basis_pursuit", (WIDE, free)) for free in (False, True)),
    *(("groups", "lasso", v) for v in itertools.product((TALL, WIDE), (False, True))),
    ("groups", "bpdn", (WIDE, False)),
    ("picture", "lasso", ((128,), "identity", False)),
    ("picture", "l1l1", ((128,), "identity", False)),
    ("picture", "bpdn", ((12, 12), "identity", False)),
    ("picture", "lasso", ((12, 12), "blur", False)),
    ("picture", "lasso", ((12, 12), "blur", True)),
    ("picture", "basis_pursuit", ((12, 12), "mask", False)),
    ("picture", "lasso", (LARGE, "function", False)),
    ("matrix", "lasso", ("mask",)),
    ("matrix", "basis_pursuit", ("mask",)),
    ("matrix", "l1l1", ("identity",)),
    ("spikes", "lasso", (False,)),
    ("spikes", "lasso", (True,)),
    ("spikes", "bpdn", (False,)),
]


def table(kind: Kind, rng: np.random.Generator) -> Trial:
    """Columns that may be correlated, off-centre and in mixed units. The first few may be free."""
    ((m, n), free), dtype = kind.variant, f"float{kind.bits}"
    A = rng.standard_normal((m, n))
    if rng.random() < 0.5:
        A = A @ np.linalg.cholesky(scipy.linalg.toeplitz(rng.uniform(0.5, 0.99) ** np.arange(n))).T
    if rng.random() < 0.5:
        A += 10 ** rng.uniform(-1, 2) * rng.uniform(0.5, 1.5, n)
    width = GROUP if kind.family == "groups" else 1
    x = rng.standard_normal(n) * np.repeat(rng.random(n // width) < 6 / n, width)
    x[-width:] = 1
    weights = np.ones(n // width)
    if free:
        count = 1 if width > 1 else rng.integers(1, 4)
        A[:, 0], weights[:count] = 1, 0
        x[: count * width] = rng.standard_normal(count * width)
        x[0] *= 10 ** rng.uniform(0, 4)
    units = 10 ** (rng.uniform(-2, 2) + rng.choice([0, 1, 2]) * rng.uniform(-1, 1, n))
    A, x = (A * units).astype(dtype), x / units

    def penalty(x: Any) -> Any:
        return weights @ (
            cp.norm(cp.reshape(x, (-1, width), "C"), 2, 1) if width > 1 else cp.abs(x)
        )

    given = weights if free else None
    regularizer = (
        admjax.L1(given) if width == 1 else admjax.GroupL2(np.arange(n) // width, None, given)
    )
    matrix = np.float64(A)
    return _measure(
        kind, rng, A, matrix, x, regularizer, penalty, matrix[:, np.repeat(weights, width) == 0]
    )


def picture(kind: Kind, rng: np.random.Generator) -> Trial:
    """Flat regions, which may stand on a pedestal, under total variation."""
    (shape, seen_by, nonneg), dtype = kind.variant, f"float{kind.bits}"
    field = scipy.ndimage.gaussian_filter(rng.standard_normal(shape), shape[0] / 8)
    x = np.round(3 * (field - field.min()) / np.ptp(field)) + rng.choice(
        [0, 10 ** rng.uniform(0, 4)]
    )
    A, matrix = _operator(seen_by, shape, dtype, rng)
    steps = [
        scipy.sparse.diags_array([-np.r_[np.ones(n - 1), 0], np.ones(n - 1)], offsets=[0, 1])
        for n in shape
    ]
    eye = scipy.sparse.eye_array(shape[0])
    if len(shape) == 2:
        steps = [scipy.sparse.kron(steps[0], eye), scipy.sparse.kron(eye, steps[1])]

    def penalty(x: Any) -> Any:
        return cp.sum(cp.norm(cp.vstack([D @ x for D in steps]), 2, axis=0))

    constant = matrix @ np.ones((x.size, 1))
    return _measure(
        kind, rng, A, matrix, x.ravel(), admjax.TV(nonneg=nonneg), penalty, constant, nonneg
    )


def low_rank(kind: Kind, rng: np.random.Generator) -> Trial:
    """A small matrix of rank 1 or 2, with entries that may be far from zero."""
    shape, rank = (6, 7), rng.integers(1, 3)
    x = rng.standard_normal((6, rank)) @ rng.standard_normal((rank, 7))
    x += rng.choice([0, 10 ** rng.uniform(0, 2)])
    A, matrix = _operator(kind.variant[0], shape, f"float{kind.bits}", rng)

    def penalty(x: Any) -> Any:
        return cp.normNuc(cp.reshape(x, shape, "C"))

    return _measure(
        kind, rng, A, matrix, x.ravel(), admjax.Nuclear(), penalty, matrix[:, :0].toarray()
    )


def spikes(kind: Kind, rng: np.random.Generator) -> Trial:
    """Deconvolution through a function, in which a few large entries may be free."""
    x = rng.standard_normal(LONG) * (rng.random(LONG) < 0.03)
    A, matrix = _operator("function", LONG, f"float{kind.bits}", rng)
    weights = np.ones(LONG)
    if free := kind.variant[0]:
        weights[::256], x[::256] = 0, 10 ** rng.uniform(0, 4)
    regularizer, columns = admjax.L1(weights if free else None), matrix[:, weights == 0].toarray()
    return _measure(kind, rng, A, matrix, x, regularizer, lambda x: weights @ cp.abs(x), columns)


def _operator(name: str, shape: tuple[int, ...], dtype: str, rng: Any) -> tuple[Any, Any]:
    """An operator, and its sparse matrix."""
    size = int(np.prod(shape))
    eye, places = scipy.sparse.eye_array(size, format="csr"), np.arange(size).reshape(shape)
    if name == "identity":
        return ops.Identity(shape), eye
    if name == "mask":
        seen = rng.permutation(size).reshape(shape) < 0.7 * size
        return ops.Mask(seen), eye[places[seen]]
    kernel = rng.uniform(0.2, 0.8) ** np.abs(np.indices((3,) * len(shape)) - 1).sum(0)
    kernel, axes = (kernel / kernel.sum()).astype(dtype), tuple(range(len(shape)))
    shifts = list(np.ndindex(kernel.shape))
    matrix = sum(float(kernel[k]) * eye[np.roll(places, k, axes).ravel()] for k in shifts)
    if name == "blur":
        return ops.Convolution(kernel, shape), matrix
    taps = jnp.asarray(kernel)

    def blur(x: Any) -> Any:
        return sum(taps[k] * jnp.roll(x, k, axes) for k in shifts)

    return ops.from_function(blur, shape, dtype), matrix


def _measure(
    kind: Kind,
    rng: np.random.Generator,
    A: Any,
    matrix: Any,
    x: np.ndarray,
    regularizer: admjax.Regularizer,
    penalty: Any,
    free: np.ndarray,
    nonneg: bool = False,
) -> Trial:
    """Add noise of 1e-6 to 1, and choose a parameter. `free` spans what x can fit at no cost."""
    clean, m = matrix @ x, matrix.shape[0]
    noise = 10 ** rng.uniform(-6, 0) * rng.standard_normal(m) * (kind.model != "basis_pursuit")
    if kind.model == "l1l1":
        noise += 5 * rng.standard_normal(m) * (rng.random(m) < 0.1)
    b = (clean + noise).astype(f"float{kind.bits}")
    Q = np.linalg.qr(free)[0]
    rest = b - Q @ (Q.T @ b)
    parameter = {
        "basis_pursuit": 0.0,
        "bpdn": np.linalg.norm(b - clean) * rng.uniform(1.01, 2),
        "lasso": np.abs(rest @ matrix).max()
        * 10 ** rng.uniform(-5 if kind.family == "table" else -3, 0),
        "l1l1": np.abs(np.sign(rest) @ matrix).max() * 10 ** rng.uniform(-2, 0),
    }[kind.model]
    if kind.model == "l1l1" and kind.family != "table":
        parameter = rng.uniform(0.8, 3)
    b = b.reshape(getattr(A, "out_shape", -1))
    parameter = float(b.dtype.type(parameter))
    return Trial(A, matrix, b, regularizer, penalty, kind.model, parameter, nonneg)


FAMILIES = {
    "table": table,
    "groups": table,
    "picture": picture,
    "matrix": low_rank,
    "spikes": spikes,
}
