"""The lasso solvers that admjax is raced against."""

import warnings
from collections.abc import Callable
from typing import Any

import celer
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import skglm
from jax import Array
from sklearn import linear_model

MAX_EPOCHS = 1_000_000


def _by_columns(A: Any) -> Any:
    return A.tocsc() if scipy.sparse.issparse(A) else np.asfortranarray(A)


def _each(estimator: Callable[..., Any], gram: bool = False) -> Callable[..., np.ndarray]:
    def solve(A: np.ndarray, b: np.ndarray, mu: np.ndarray, tol: float) -> np.ndarray:
        A, options = _by_columns(A), {"tol": tol, "fit_intercept": False}
        if gram:
            options["precompute"] = A.T @ A
        with warnings.catch_warnings(action="ignore"):
            fits = [
                estimator(m / A.shape[0], **options).fit(A, y) for y, m in zip(b, mu, strict=True)
            ]
        return np.array([fit.coef_ for fit in fits])

    return solve


def _scikit_learn(alpha: float, **options: Any) -> Any:
    return linear_model.Lasso(alpha, max_iter=MAX_EPOCHS, copy_X=False, **options)


# Each takes A, rows of b, their mu and a tolerance, and returns the rows of x.
PEERS = {
    "celer": _each(lambda alpha, **options: celer.Lasso(alpha, max_iter=1000, **options)),
    "skglm": _each(lambda alpha, **options: skglm.Lasso(alpha, max_iter=1000, **options)),
    "scikit-learn": _each(_scikit_learn),
    "scikit-learn, Gram": _each(_scikit_learn, gram=True),
}


def _scikit_learn_path(A: np.ndarray, b: np.ndarray, mus: np.ndarray, tol: float) -> np.ndarray:
    options = {"alphas": mus / len(A), "tol": tol, "max_iter": MAX_EPOCHS}
    return linear_model.lasso_path(np.asfortranarray(A), b, **options)[1].T


def _celer_path(A: np.ndarray, b: np.ndarray, mus: np.ndarray, tol: float) -> np.ndarray:
    options = {"alphas": mus / len(A), "tol": tol, "max_iter": 1000}
    return celer.celer_path(np.asfortranarray(A), b, "lasso", **options)[1].T


def _skglm_path(A: np.ndarray, b: np.ndarray, mus: np.ndarray, tol: float) -> np.ndarray:
    estimator = skglm.Lasso(tol=tol, fit_intercept=False, max_iter=1000)
    return estimator.path(np.asfortranarray(A), b, mus / len(A))[1].T


PATH_PEERS = {"celer": _celer_path, "skglm": _skglm_path, "scikit-learn": _scikit_learn_path}


def _groups(estimator: Callable[..., Any]) -> Callable[..., np.ndarray]:
    def solve(A: np.ndarray, b: np.ndarray, mus: np.ndarray, size: int, tol: float) -> np.ndarray:
        A, xs = np.asfortranarray(A), []
        options = {"tol": tol, "fit_intercept": False, "max_iter": 1000, "warm_start": True}
        model = estimator(groups=size, **options)
        for mu in mus:
            model.alpha = mu / len(A)
            xs.append(model.fit(A, b).coef_.copy())
        return np.array(xs)

    return solve


GROUP_PEERS = {"celer": _groups(celer.GroupLasso), "skglm": _groups(skglm.GroupLasso)}


@jax.jit
def fista(A: Array, b: Array, mu: Array, target: Array) -> Array:
    """FISTA under `jit` and `vmap`, told the objective to reach so that it stops just in time."""
    step = 1 / jnp.linalg.eigvalsh(A @ A.T)[-1]

    def solve(b: Array, mu: Array, target: Array) -> Array:
        def iterate(_: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, ahead, t = carry
            moved = ahead - step * ((A @ ahead - b) @ A)
            new, later = moved - jnp.clip(moved, -step * mu, step * mu), 0.5 + (0.25 + t**2) ** 0.5
            return new, new + (t - 1) / later * (new - x), later

        def short(carry: tuple[Array, ...]) -> Array:
            x = carry[0]
            return jnp.sum(jnp.abs(x)) + jnp.sum((A @ x - b) ** 2) / (2 * mu) > target

        zero = jnp.zeros(A.shape[1], b.dtype)
        first = zero, zero, jnp.ones((), b.dtype)
        return jax.lax.while_loop(short, lambda c: jax.lax.fori_loop(0, 10, iterate, c), first)[0]

    return jax.vmap(solve)(b, mu, target)
