"""Every exported operator, regularizer and fidelity, through what JAX users do with a pytree.

The table is read from the packages' exports. An example is built from `arguments`, by the names of
the parameters that it requires, so a new export joins with at most a new line there.
"""

import contextlib
import copy
import functools
import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from helpers import in_32_bits, noise

import admjax
from admjax import operators as ops
from admjax.problem.composite import normalise
from admjax.problem.functions import Convex

SHAPE = (4, 4)
rng = np.random.default_rng(0)
MATRIX, PICTURE, X = noise(rng, (6, 16)), noise(rng, SHAPE), noise(rng, (2, 64))
TWIST, WEIGHTS = np.exp(1j * PICTURE), 0.5 + rng.random(SHAPE)


def arguments():
    gains = jnp.asarray(WEIGHTS)
    return {
        "A": MATRIX,
        "angles": np.array([0.3, 2.0]),
        "blocks": [ops.Diagonal(PICTURE), 2 * ops.DCT(SHAPE)],
        "d": PICTURE,
        "delta": 0.7,
        "dtype": float,
        "f": lambda x: jnp.cumsum(gains * x, 0)[::2],
        "in_shape": SHAPE,
        "kernel": PICTURE[:2, :3],
        "maps": np.stack([TWIST, PICTURE]),
        "mask": PICTURE > 0,
        "mu": 0.7,
        "n": 16,
        "nonneg": True,
        "nu": 0.7,
        "num_columns": 2,
        "rows": [9, 0, 4],
        "shape": SHAPE,
        "threshold": 0.6,
    }


def exports():
    """What the packages export that builds an operator or a convex function."""
    found = {name: getattr(ops, name) for name in ops.__all__}
    found |= {name: kind for name, kind in vars(admjax).items() if name in admjax.__all__}
    del found["Operator"], found["Regularizer"], found["Fidelity"]

    def builds(maker):
        if inspect.isclass(maker):
            return issubclass(maker, ops.Operator | Convex)
        returned = inspect.signature(maker).return_annotation if callable(maker) else None
        return returned in (ops.Operator, "Operator")

    return {name: maker for name, maker in found.items() if builds(maker)}


def example(maker, **options):
    known, parameters = arguments(), inspect.signature(maker).parameters
    required = [name for name, p in parameters.items() if p.default is p.empty]
    return maker(**{name: known[name] for name in required if name not in options}, **options)


def denoise(params, x, strength):
    return x / (1 + strength * params["gains"]) ** params["power"]


TABLE = {name: functools.partial(example, maker) for name, maker in exports().items()} | {
    "GroupL2": lambda: admjax.GroupL2(np.arange(16).reshape(SHAPE) % 4, weights=WEIGHTS[0]),
    "Denoiser": lambda: admjax.Denoiser(denoise, {"gains": WEIGHTS, "power": 2}),
    "Wavelet": lambda: ops.Wavelet(SHAPE, "db2", 1),
    "sparse": lambda: ops.as_operator(scipy.sparse.csr_array(MATRIX * (MATRIX > 0))),
    "complex factorize": lambda: ops.factorize(MATRIX * TWIST.ravel()),
    "complex Convolution": lambda: ops.Convolution(TWIST, SHAPE),
    "permuted": lambda: example(ops.partial_wht, perm=np.arange(16)[::-1]),
    "arithmetic": lambda: 2j * ops.as_operator(MATRIX) @ ops.Convolution(PICTURE, SHAPE).H,
    "function with adjoint": lambda: ops.from_function(
        lambda x: MATRIX @ x, 16, float, lambda y: MATRIX.T @ y
    ),
    "weighted L1": lambda: admjax.L1(WEIGHTS, basis=ops.DCT(SHAPE)),
    "Box": lambda: admjax.Box(-WEIGHTS, 0.8),
    "weighted TV": lambda: admjax.TV(channel_axis=1, weights=WEIGHTS[0]),
    "sum": lambda: 0.7 * admjax.L1(WEIGHTS) + admjax.Box(-0.5, WEIGHTS),
    "elastic net": lambda: admjax.L1(WEIGHTS) + 0.7 * admjax.Ridge(),
    "GroupL2 by axis": lambda: admjax.GroupL2(axis=1, weights=WEIGHTS[0]),
}


def operand(thing, index=0):
    shape = thing.in_shape if isinstance(thing, ops.Operator) else SHAPE
    return jnp.asarray(X[index, : np.prod(shape)].reshape(shape))


def use(thing, x):
    """All that it computes, as one real vector."""
    if isinstance(thing, ops.Operator):
        results = [thing @ x, thing.H @ (thing @ x)]
    else:
        closed_form = (
            not isinstance(thing, admjax.Regularizer) or not normalise(thing, SHAPE, False)[1]
        )
        results = [thing.value(x)] if getattr(thing, "has_value", True) else []
        results += [thing.prox(x, 0.3)] if closed_form else []
    return jnp.concatenate([part.ravel() for r in results for part in (r.real, r.imag)])


compiled = jax.jit(use)


def loss(thing, x):
    result = use(thing, x)
    return jnp.cos(np.arange(len(result))) @ result


def close(found, expected):
    assert found.dtype == jnp.result_type(float)
    atol = 200 * np.finfo(found.dtype).eps * np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=atol)


def is_float(leaf):
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def moved(tree, size):
    """Move every leaf that is not an index, each entry by its own amount."""

    def move(leaf):
        change = size * np.sin(1 + np.arange(leaf.size)).reshape(leaf.shape)
        return (np.asarray(leaf) + change).astype(leaf.dtype) if is_float(leaf) else leaf

    return jax.tree.map(move, tree)


def jit(thing, x):
    plainly, twisted = use(thing, x), (1 + 2j) * x
    close(compiled(thing, x), plainly)
    with jax.numpy_dtype_promotion("strict"):
        close(jax.jit(lambda x: use(thing, x))(x), plainly)
        assert jax.eval_shape(use, thing, twisted).dtype == x.dtype


def vmap(thing, x):
    members = (thing, x), (moved(thing, 0.1), operand(thing, 1))
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
    close(jax.jit(jax.vmap(use))(*stacked), np.stack([compiled(*member) for member in members]))


def shard_map(thing, x):
    mesh, xs = jax.sharding.Mesh(jax.devices()[:1], "i"), np.stack([x, operand(thing, 1)])
    each = jax.vmap(use, (None, 0))
    sharded = jax.shard_map(each, mesh=mesh, in_specs=(jax.P(), jax.P("i")), out_specs=jax.P("i"))
    close(jax.jit(sharded)(thing, xs), np.stack([compiled(thing, x) for x in xs]))


def export(thing, x):
    program = jax.export.deserialize(jax.export.export(compiled)(thing, x).serialize())
    other = moved(thing, 0.1)
    close(program.call(other, x), compiled(other, x))


def copies(thing, x):
    other = moved(thing, 0.1)
    for twin in pickle.loads(pickle.dumps(other)), copy.deepcopy(other):
        assert jax.tree.structure(twin) == jax.tree.structure(thing)
        np.testing.assert_array_equal(compiled(twin, x), compiled(other, x))


def reprs(thing, x):
    for leaf in "frozen", None, True, (4, 4), object(), jax.ShapeDtypeStruct((), x.dtype):
        assert repr(jax.tree.map(lambda _, leaf=leaf: leaf, thing))
    assert repr(jax.eval_shape(lambda: thing)).split("(")[0] == repr(thing).split("(")[0]


@jax.jit
def slopes(thing, x):
    """In the operand and in every leaf, with zeros for indices."""
    found = jax.grad(loss, (0, 1), allow_int=True)(thing, x)
    return jax.tree.map(lambda s, leaf: s if is_float(leaf) else 0 * leaf, found, (thing, x))


def grad(thing, x):
    step = float(np.finfo(x.dtype).eps) ** (1 / 3)
    ends = [moved((thing, x), size) for size in (step, -step)]
    rise = np.subtract(*(np.asarray(compiled(*end), float) for end in ends))
    leaves = zip(*map(jax.tree.leaves, (slopes(thing, x), *ends)), strict=True)
    predicted = sum(np.sum(np.asarray(s) * np.subtract(a, b)).real for s, a, b in leaves)
    measured = np.cos(np.arange(len(rise))) @ rise
    assert abs(predicted - measured) <= 100 * step**2 * np.abs(rise).sum()


@jax.jit
def structure(A):
    """The matrix, and the Gram matrices that a solver would take from the spectra."""
    ready = A.prepared()
    grams = [None, None]
    for side, spectrum in enumerate([ready.row_spectrum(), ready.column_spectrum()]):
        if spectrum is not None:
            T = spectrum.basis if side else spectrum.rotation
            values = jnp.broadcast_to(spectrum.values, T.out_shape).reshape(-1, 1)
            grams[side] = T.H.matrix() @ (values * T.matrix())
    return A.matrix(), ready.H.matrix(), grams


def optax_step(thing, x):
    adam = optax.adamw(0.05, weight_decay=0.5, mask=jax.tree.map(is_float, thing))

    @jax.jit
    def step(thing, slope):
        slope = jax.tree.map(jnp.conj, slope)
        return optax.apply_updates(thing, adam.update(slope, adam.init(thing), thing)[0])

    after = step(thing, slopes(thing, x)[0])
    pairs = list(zip(*map(jax.tree.leaves, (thing, after)), strict=True))
    assert [np.array_equal(a, b) for a, b in pairs] == [not is_float(a) for a, _ in pairs]
    assert [a.dtype.kind for a, _ in pairs] == [b.dtype.kind for _, b in pairs]
    assert np.isfinite(compiled(after, x)).all()
    if isinstance(after, ops.Operator):
        M, adjoint, grams = jax.device_get(structure(after))
        rights = M.conj().T, M @ M.conj().T, M.conj().T @ M
        for found, right in zip([adjoint, *grams], rights, strict=True):
            if found is not None:
                close(np.abs(found - right) + np.abs(right), np.abs(right))


def test_the_table_has_every_export():
    not_built = {"Operator", "check_operator", "RowSpectrum", "ColumnSpectrum"}
    assert set(ops.__all__) - set(TABLE) == not_built
    assert {"L1", "TV", "Nuclear", "Exact", "Ball", "Squares", "Absolute"} < set(TABLE)


@pytest.mark.parametrize("bits", [32, pytest.param(64, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", TABLE)
def test_every_export(name, bits):
    with in_32_bits() if bits == 32 else contextlib.nullcontext():
        thing = TABLE[name]()
        for habit in jit, vmap, grad, shard_map, export, copies, reprs, optax_step:
            habit(thing, operand(thing))
