"""`jax.jit` for the library's own functions, with a limit on the compiled code that is kept.

JAX keeps a program for every shape that it has seen. On a CPU each kernel in it takes about 100 kB
and two memory maps, and Linux ends a process that asks for more than 65,530 maps.
"""

import functools
import os
import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from admjax._pytree import is_concrete
from admjax._tuning import tuned_for

T = TypeVar("T")

# About the kernels in a helper, in one stage of a solve, and in all of its stages.
HELPER, STAGE, SOLVE = 10, 80, 300
# Past this many, which is about 60 kinds of solve, those that were used longest ago are dropped.
MAX_KERNELS = 15_000

# Similar sizes share a program, once they are rounded up to one of this many in each doubling.
SIZES_PER_DOUBLING = 8

# The options for the simpler code that XLA's CPU backend can emit, which compiles sooner.
_SIMPLER_CODE: dict[str, Any] = {
    "xla_disable_hlo_passes": "tree_reduction_rewriter,small-while-loop-hoisting"
}
if jax.__version_info__ <= (0, 10, 2):  # Later ones have dropped the older emitters.
    _SIMPLER_CODE["xla_cpu_use_fusion_emitters"] = False
    _SIMPLER_CODE["xla_cpu_parallel_codegen_split_count"] = os.cpu_count() or 1
# The names of `compiled` functions begin so. Their tables are no parameters of a user's operator.
NAME_PREFIX = "admjax."


class _Kept:
    """Compiled functions, each for one set of shapes, with the last to be used at the end."""

    def __init__(self) -> None:
        self.functions: OrderedDict[Hashable, Any] = OrderedDict()
        self.kernels: Counter[Hashable] = Counter()
        self.lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[Hashable], Any]) -> Any:
        with self.lock:
            if (function := self.functions.pop(key, None)) is None:
                function = make(key)
            self.functions[key] = function
        return function

    def grow(self, key: Hashable, kernels: int) -> None:
        """JAX frees the programs of a function that nothing refers to."""
        with self.lock:
            self.kernels[key] += kernels
            while self.kernels.total() > MAX_KERNELS and self.functions:
                del self.kernels[self.functions.popitem(last=False)[0]]


_kept = _Kept()


def _shapes(*arguments: Any) -> Hashable:
    return tuple(getattr(leaf, "shape", ()) for leaf in jax.tree_util.tree_leaves(arguments))


def jit(
    function: Callable[..., T],
    kernels: int = HELPER,
    sizes: Callable[..., Hashable] = _shapes,
    **options: Any,
) -> Callable[..., T]:
    """`jax.jit`, for a function of about so many `kernels`.

    Calls whose arguments have the same `sizes` are kept and dropped together.
    """

    def make(key: Hashable) -> Any:
        @functools.wraps(function)
        def traced(*arguments: Any, **keywords: Any) -> T:
            _kept.grow(key, kernels)
            return function(*arguments, **keywords)

        return jax.jit(traced, **options)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> T:
        return _kept.get((make, sizes(*arguments)), make)(*arguments, **keywords)

    return call


def compiled(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jit`, with these arguments static, under a name that marks it as the library's."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        function.__name__ = NAME_PREFIX + function.__name__.lstrip("_")
        return jit(function, static_argnames=static)

    return decorate


def stage(*static: int, spent: Any = ()) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jit`, for a function of a plan. In a plain call it is a program of its own.

    There its result takes over the memory of the `spent` argument.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        by_plan = functools.partial(
            jit, planned(function), sizes=lambda plan, *_: plan, static_argnums=(0, *static)
        )
        nested, alone = by_plan(), functools.partial(by_plan, STAGE, donate_argnums=spent)
        usual, simpler = alone(), alone(compiler_options=_SIMPLER_CODE)

        @functools.wraps(function)
        def call(plan: Any, *others: Any) -> T:
            plain = simpler if plan.simple_code else usual
            return (plain if is_eager() else nested)(plan, *others)

        return call

    return decorate


def planned(function: Callable[..., T]) -> Callable[..., T]:
    """Trace a function of a plan in the forms that suit the plan's device."""

    @functools.wraps(function)
    def call(plan: Any, *others: Any) -> T:
        with tuned_for(plan.device.platform):
            return function(plan, *others)

    return call


def rounded_up(size: int, least_step: int) -> int:
    """The next positive size that has a program, in steps of at least this."""
    size = max(size, 1)
    return size + -size % max(least_step, (1 << size.bit_length() - 1) // SIZES_PER_DOUBLING)


def is_eager() -> bool:
    """Tell whether JAX runs what it is given at once, and does not add it to a program."""
    return is_concrete(_nothing())


def is_plain(tree: Any) -> bool:
    """Tell whether what is computed from `tree` can be read. Under `jit`, no result can."""
    return is_eager() and is_concrete(tree)


@jax.jit
def _nothing() -> Any:
    return jnp.zeros(0)
