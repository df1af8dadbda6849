"""Compressed sensing: ℓ1 problems with every model, operator and domain, each of them feasible."""

from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse

import admjax
from admjax import operators as ops
from benchmarks.reference import MODELS
from benchmarks.sweep.trial import Kind, Trial

OPERATORS = ("dense", "factorized", "sparse", "function", "linearised", "partial", "convolution")
SHAPES = ((12, 40), (40, 128), (64, 64), (90, 32))
DOMAINS = ("real", "nonneg", "complex", "real x", "nonneg x")


def _variant(index: int) -> tuple[str, str, tuple[Any, ...]]:
    """Cycle through the models and operators, and draw the rest."""
    rng = np.random.default_rng([0, index])
    operator, model = OPERATORS[index % len(OPERATORS)], MODELS[index % len(MODELS)]
    # Rounding b leaves a tall Ax = b with no solution, and so with no optimum to compare.
    m, n = SHAPES[rng.integers(2 if model == "basis_pursuit" else len(SHAPES))]
    shape = {"partial": (min(m, n), max(m, n)), "convolution": (n, n)}.get(operator, (m, n))
    domain = str(rng.choice(DOMAINS, p=[0.4, 0.15, 0.25, 0.1, 0.1]))
    return "sensing", model, (operator, shape, domain, bool(rng.integers(2)))


VARIANTS = [_variant(index) for index in range(14)]
# The same models, shapes and domains, on ill-conditioned matrices that may not be copied.
VARIANTS += [("uncopied", model, ("uncopied", *rest[1:])) for _, model, rest in VARIANTS]


def random_problem(kind: Kind, rng: np.random.Generator) -> Trial:
    """Draw a problem. The last two of the `DOMAINS` have complex A and b."""
    name, (m, n), domain, weighted = kind.variant
    is_complex = domain in DOMAINS[2:]
    dtype = np.dtype(f"complex{2 * kind.bits}" if is_complex else f"float{kind.bits}")

    def noise(*shape: int) -> np.ndarray:
        real = rng.standard_normal(shape)
        return real + 1j * rng.standard_normal(shape) if is_complex else real

    A, operator = _operator(kind, rng, noise, dtype)
    x = noise(n) * 10 ** rng.uniform(-rng.choice([0, 3]), 0, n)
    x[rng.permutation(n)[max(1, int(min(m, n) * rng.choice([0.1, 0.3, 1]))) :]] = 0
    x = {"nonneg": np.abs(x), "nonneg x": np.abs(x), "real x": x.real}.get(domain, x)
    clean, error = A @ x, noise(m)
    if not clean.any():
        return random_problem(kind, rng)
    error *= np.linalg.norm(clean) / np.linalg.norm(error) * 10 ** rng.uniform(-4, -0.5)
    if kind.model == "l1l1":
        error = np.where(
            rng.random(m) < 0.1, noise(m) * np.abs(clean).max(), rng.integers(2) * error
        )
    scale = 10 ** rng.uniform(-6, 6)
    b = scale * (clean if kind.model == "basis_pursuit" else clean + error)

    parameter = {
        "basis_pursuit": 0.0,
        "bpdn": scale * np.linalg.norm(error) * rng.uniform(1.01, 2),
        "lasso": np.abs(A.conj().T @ b).max()
        * 10 ** rng.uniform(-6 if kind.bits == 64 else -4, 0.1),
        "l1l1": np.median(np.abs(A).sum(0)[A.any(0)]) * 10 ** rng.uniform(-2, 0),
    }[kind.model]
    weights = None
    if weighted:
        weights = 10 ** rng.uniform(-1, 1, n) * (rng.random(n) >= rng.choice([0, 0.03]))
    nonneg, real = domain.startswith("nonneg"), domain == "real x"
    regularizer, w = admjax.L1(weights, nonneg, real), np.ones(n) if weights is None else weights
    model = regularizer, lambda x: w @ cp.abs(x), kind.model, float(parameter)
    copies = {"factorize": name not in ("linearised", "uncopied"), "finish": name != "uncopied"}
    options = {"method": admjax.Accelerated(**copies)}
    return Trial(operator, A * np.float64(1), b.astype(dtype), *model, nonneg, real, options)


def _operator(kind: Kind, rng: Any, noise: Any, dtype: np.dtype) -> tuple[np.ndarray, Any]:
    (name, (m, n), *_), scale = kind.variant, float(np.float32(10 ** rng.uniform(-3, 3)))
    if name == "partial":
        rows, perm = rng.permutation(n)[:m], rng.permutation(n)
        transform = scipy.fft.fft if dtype.kind == "c" else scipy.fft.dct
        partial = ops.partial_dft if dtype.kind == "c" else ops.partial_dct
        matrix = transform(np.eye(n)[perm], axis=0, norm="ortho")[rows]
        return scale * matrix, scale * partial(n, rows, perm)
    if name == "convolution":
        kernel = (scale * noise(7) * rng.uniform(0.3, 1) ** np.arange(7)).astype(dtype)
        return scipy.linalg.circulant(np.pad(kernel, (0, n - 7))), ops.Convolution(kernel, n)

    ways = range(1, 5) if name == "uncopied" else range(7)
    A = scale * _conditioned(noise(m, n), rng, 6 if kind.bits == 64 else 2, ways)
    if name == "sparse":  # A fixed count of entries keeps it one compiled solver.
        kept = np.unravel_index(rng.permutation(m * n)[: m * n // 4], (m, n))
        sparse = scipy.sparse.coo_array((A[kept].astype(dtype), kept), shape=(m, n))
        return sparse.toarray(), sparse
    A = A.astype(dtype)
    if name == "function":
        return A, ops.from_function(lambda x, M=jnp.asarray(A): M @ x, n, dtype)  # noqa: B008
    return A, ops.factorize(A) if name == "factorized" else A


def _conditioned(A: np.ndarray, rng: Any, decades: float, ways: range) -> np.ndarray:
    """Spoil a Gaussian matrix in one of the ways that real ones are spoilt, or leave it."""
    (m, n), spread = A.shape, rng.uniform(0, decades)
    match rng.integers(ways.start, ways.stop):
        case 1:
            U, _, Vh = np.linalg.svd(A, full_matrices=False)
            return U * np.logspace(0, -spread, min(m, n)) @ Vh
        case 2:
            return A * 10 ** rng.uniform(-spread / 2, spread / 2, n)
        case 3:
            return A * 10 ** rng.uniform(-spread / 4, spread / 4, (m, 1))
        case 4:
            correlation = scipy.linalg.toeplitz(rng.uniform(0.5, 0.99) ** np.arange(n))
            return A @ np.linalg.cholesky(correlation).T
        case 5:
            A[0], A[1], A[:, 0], A[:, 1] = 0, A[2], 0, A[:, 2]
    return A
