"""The network's parameters: one flat dict of float arrays.

Users save it, so its keys, its shapes and what they mean are a stored format, now version 2.
`docs/learning.md` gives the layout. A later version must use new keys for any new meaning.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from admjax._inputs import Shape, as_count, as_real
from admjax._precision import cast, inexact_dtype
from admjax._pytree import is_concrete
from admjax.operators import as_operator

Params = dict[str, Array]

# Each is stored as its logarithm, which keeps it positive and lets one learning rate serve all.
INITIAL = {
    "log_reflection": 1.5,  # Times the share of nonzeros. Trained values lie between 1 and 3.
    "log_penalty": 0.03,  # Small, yet within a few hundred steps of what noisy data needs.
    "log_step": 2.0,  # A reflection in Ax = b: the longest step that amplifies nothing.
    "log_relaxation": 0.9,  # Below 1, so that the untrained layers do not oscillate.
    "log_threshold": 1.5,  # Passes about an eighth of the entries of Gaussian noise.
}
# The firm shrinkage starts mild: it leaves an entry whole from three thresholds up.
INITIAL_FIRMNESS = 0.5
# The same for adaptive layers. The factors of 1 leave VAMP's formulas as they are.
ADAPTIVE = {
    "adaptive/log_variance": 1.0,
    "adaptive/log_reflection": 1.0,
    "adaptive/log_relaxation": 0.9,
}
# The law of their nonzeros is a mixture. It starts close to a Gaussian, with parts that differ and
# means off zero, since either symmetry would hold their gradients at zero.
MIXTURE = {
    "adaptive/log_shares": (0.5, 0.5),
    "adaptive/log_means": (0.5, 0.4),
    "adaptive/log_widths": (0.8, 0.95),
}
# The parameters are logarithms, so Adam's first steps change each by about 3%.
LEARNING_RATE = 0.03

FIRMNESS, WEIGHTS, TIED, OWN = "log_firmness", "log_weights", "tied_layers", "shrinkage/"


def init(
    A: Any,
    num_layers: int = 16,
    *,
    tied: bool = False,
    weights: bool = False,
    shrinkage_params: Mapping[str, Any] | None = None,
    adaptive: bool = False,
) -> Params:
    """Return the parameters of an untrained network, as a flat dict of float arrays.

    Args:
        A: A matrix or an operator. Only its precision and its input shape are used.
        num_layers: The depth. A layer takes one product with A and one with its adjoint.
        tied: Whether all layers share one set of values.
        weights: Whether to learn a factor on the threshold for each entry of x.
        shrinkage_params: The first values for your own `shrinkage` function, as a dict of real
            arrays or of such dicts. Each layer gets a copy, unless `tied`.
        adaptive: Whether the layers estimate the noise and the density of each signal as they go,
            so that they need no training for those. They take no shrinkage of your own.

    >>> params = admjax.learned.init(np.ones((3, 5)), num_layers=4, weights=True)
    >>> params["log_threshold"].shape, params["log_weights"].shape
    ((4,), (4, 5))
    """
    A, num_layers = as_operator(A), as_count("num_layers", num_layers)
    dtype = inexact_dtype(A.float_dtype)
    first: dict[str, Any] = {**ADAPTIVE, **MIXTURE} if adaptive else INITIAL
    layer: dict[str, Any] = {name: np.log(value) for name, value in first.items()}
    if weights:
        layer[WEIGHTS] = jnp.zeros(A.in_shape)
    if shrinkage_params is not None:
        layer |= _flatten(shrinkage_params, OWN)
        _check_names(list(layer), own_shrinkage=True)
    elif not adaptive:
        layer[FIRMNESS] = math.log(INITIAL_FIRMNESS)
    copies = 1 if tied else num_layers
    params = {name: jnp.stack([jnp.asarray(v, dtype)] * copies) for name, v in layer.items()}
    return params | {TIED: jnp.zeros(num_layers, dtype)} if tied else params


def read(params: Any, in_shape: Shape, dtype: Any, *, own_shrinkage: bool) -> Params:
    """Check the layout of a user's parameters, and give them this dtype."""
    if not isinstance(params, Mapping):
        raise TypeError(
            f"`params` must be the dict from admjax.learned.init, not a {type(params).__name__}. "
            "Note that fit returns the pair (params, losses)."
        )
    _check_names(list(params), own_shrinkage)
    arrays = {name: cast(as_real(f"params[{name!r}]", params[name]), dtype) for name in params}
    num_layers = depth(arrays)
    shapes = {WEIGHTS: in_shape} | {name: np.shape(value) for name, value in MIXTURE.items()}
    for name, array in arrays.items():
        each = array.shape[1:] if name.startswith(OWN) else shapes.get(name, ())
        if array.shape not in ((num_layers, *each), (1, *each)):
            raise ValueError(
                f"params[{name!r}] has shape {array.shape}, but {num_layers} layers and this A "
                f"need {(num_layers, *each)}, or {(1, *each)} for a value that the layers share."
            )
        if is_concrete(array) and np.isnan(np.asarray(array)).any():
            raise ValueError(f"params[{name!r}] holds NaN. Train again, at a lower learning rate.")
    return arrays


def is_adaptive(names: Iterable[str]) -> bool:
    """Tell whether these are the parameters of adaptive layers."""
    return any(name in ADAPTIVE or name in MIXTURE for name in names)


def depth(params: Params) -> int:
    """The number of layers: the longest leading axis."""
    return max([1, *(len(array) for array in params.values() if array.ndim)])


def per_layer(params: Params) -> Params:
    """Repeat what is shared, so that every array has an entry for each layer."""
    num_layers = depth(params)
    return {name: jnp.broadcast_to(a, (num_layers, *a.shape[1:])) for name, a in params.items()}


def own(layer: Params) -> dict[str, Any]:
    """The parameters of a user's shrinkage, nested as they were given to `init`."""
    nested: dict[str, Any] = {}
    for name, array in layer.items():
        if name.startswith(OWN):
            *path, last = name.removeprefix(OWN).split("/")
            node = nested
            for part in path:
                node = node.setdefault(part, {})
            node[last] = array
    return nested


def _flatten(tree: Any, prefix: str) -> dict[str, Any]:
    if not isinstance(tree, Mapping) or not all(isinstance(k, str) and "/" not in k for k in tree):
        raise TypeError("`shrinkage_params` must be a dict whose keys are strings without a '/'.")
    flat: dict[str, Any] = {}
    for name, value in tree.items():
        if isinstance(value, Mapping):
            flat |= _flatten(value, f"{prefix}{name}/")
        elif isinstance(value, list | tuple) and not all(jnp.isscalar(v) for v in value):
            raise TypeError(
                f"shrinkage_params[{name!r}] is a nested {type(value).__name__}. Pass one array, "
                "or a dict with a name for each."
            )
        else:
            flat[prefix + name] = as_real(f"shrinkage_params[{name!r}]", value)
    return flat


def _check_names(names: list[str], own_shrinkage: bool) -> None:
    adaptive = is_adaptive(names)
    if adaptive and (own_shrinkage or any(str(name).startswith(OWN) for name in names)):
        raise ValueError(
            "Adaptive layers work out their shrinkage from each signal, and take none of your own. "
            "Leave out `shrinkage` and `shrinkage_params`, or else `adaptive`."
        )
    needed = [*ADAPTIVE, *MIXTURE] if adaptive else [*INITIAL]
    known = {*needed, WEIGHTS, TIED, *([] if adaptive else [FIRMNESS])}
    if unknown := [name for name in names if name not in known and not str(name).startswith(OWN)]:
        raise ValueError(
            f"`params` has the unknown entries {unknown}. Remove them, or upgrade admjax if a "
            "later version saved them."
        )
    if missing := [name for name in needed if name not in names]:
        raise ValueError(f"`params` lacks {missing}. Start from admjax.learned.init.")
    for_own = FIRMNESS not in names or any(name.startswith(OWN) for name in names)
    if for_own and not (own_shrinkage or adaptive):
        raise ValueError(
            "`params` was made for a shrinkage function of your own. Pass it as `shrinkage=`."
        )
