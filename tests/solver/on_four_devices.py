"""Sharded solves. `test_devices` runs this in a process of its own, which sets the device count."""

import re

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import admjax

jax.config.update("jax_num_cpu_devices", 4)
mesh = Mesh(jax.devices(), "i")
rng = np.random.default_rng(0)
A = rng.standard_normal((24, 128), np.float32)
X = (rng.random((12, 128)) + 1) * (np.arange(128)[None] % 64 == np.arange(12)[:, None])
B = (X @ A.T).astype(np.float32)


def run(solve, *arguments):
    """Return the solution, and the sizes of the arrays that devices exchange."""
    compiled = jax.jit(solve).lower(*arguments).compile()
    moves = re.findall(r"= (.*?) (?:all-\S+|collective-permute\S*)\(", compiled.as_text())
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(moves))
    solution = compiled(*arguments)
    assert solution.converged.all()
    return solution, [np.prod([int(n) for n in shape.split(",") if n]) for shape in shapes]


def slope(A, b):
    x, pull_back = jax.vjp(lambda b: admjax.lasso(A, b, 0.1).x, b)
    return pull_back(0 * x + 1)[0], x


by_hand = jax.shard_map(mesh=mesh, in_specs=(P(), P("i")), out_specs=P("i"))
slopes, found = jax.jit(by_hand(slope))(A, jax.device_put(B, NamedSharding(mesh, P("i"))))
for of_b, x in zip(np.asarray(slopes), np.asarray(found), strict=True):
    np.testing.assert_allclose(of_b, np.linalg.pinv(A[:, x != 0]).sum(0), atol=1e-3)

explicit = jax.make_mesh((4,), ("i",), axis_types=(AxisType.Explicit,))
for solve, devices in (admjax.basis_pursuit, explicit), (by_hand(admjax.basis_pursuit), mesh):
    by_member = NamedSharding(devices, P("i"))
    solution, sizes = run(solve, A, jax.device_put(B, by_member))
    np.testing.assert_allclose(solution.x, X, atol=2e-3)
    assert solution.x.sharding.is_equivalent_to(by_member, 2)
    assert max(sizes, default=0) < len(A), sizes

solution, sizes = run(
    admjax.basis_pursuit, jax.device_put(A, NamedSharding(mesh, P(None, "i"))), B[0]
)
np.testing.assert_allclose(solution.x, X[0], atol=2e-3)
assert 0 < max(sizes) <= len(A) ** 2, sizes
print("sharded")
