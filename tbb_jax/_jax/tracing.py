"""Traced functions as pytrees, questions about their jaxprs, and the types of `shard_map`."""

import numbers
import re
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxpr_as_fun

from tbb_jax._jax.pytrees import pytree, static

T = TypeVar("T")

_OF_LAX = {
    value.name
    for value in (*vars(lax).values(), *vars(lax.linalg).values())
    if isinstance(value, Primitive) and not value.name.startswith("rng_")
}
_STRUCTURAL = re.compile(
    r"p?jit|closed_call|checkpoint|remat2?|custom_[jv][vj]p_call|add_any|stop_gradient|pvary|"
    r"platform_index|optimization_barrier|reshard|(un)?stack|split|tile|threefry2x32|bc(oo|sr)_\w+|"
    r"empty2?"
)
# Reading a solver's jaxpr takes longer than a small batch does.
_DRAWS_BY_BATCH: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_eager() -> bool:
    """Whether no transformation is at work, not even one that only a closure would show."""
    current = _trace_state()
    with jax.core.eval_context():
        return current == _trace_state()


def _trace_state() -> Any:
    home = core if hasattr(core, "get_opaque_trace_state") else jax.core
    return vars(home)["get_opaque_trace_state"]()


@pytree
class Hoisted:
    """A traced function, as a pytree whose leaves are the traced values that it closed over."""

    tracers: list
    jaxpr: Any = static()  # With None for each traced constant.
    structure: Any = static()

    def __call__(self, *args: Any) -> Any:
        both = zip(self.tracers, self.jaxpr.consts, strict=True)
        jaxpr = self.jaxpr.replace(consts=[b if a is None else a for a, b in both])
        outputs = jaxpr_as_fun(jaxpr)(*jax.tree.leaves(args))
        return jax.tree.unflatten(self.structure, outputs)

    @property
    def varying_axes(self) -> frozenset:
        """The axes of an enclosing `shard_map` along which some output varies."""
        return frozenset().union(*map(_varying, self.jaxpr.out_avals))

    def has_custom_vjp(self) -> bool:
        names = ((e.primitive.name, *map(type, e.params.values())) for e in _equations(self.jaxpr))
        return any(re.search("custom_vjp|CustomVJP", str(name)) for name in names)

    def jacobian(self, x: jax.Array) -> Any:
        """In forward mode, unless a `custom_vjp` rules that out."""
        return (jax.jacrev if self.has_custom_vjp() else jax.jacfwd)(self)(x)

    def has_loop(self) -> bool:
        return any(equation.primitive.name == "while" for equation in _equations(self.jaxpr))

    def has_independent_lanes(self) -> bool:
        """Whether under `vmap` each lane surely does what it would do alone, and nothing else."""
        return not self.jaxpr.effects and all(map(_ignores_lanes, _equations(self.jaxpr)))


def draws_by_batch(jaxpr: Any) -> bool:
    """Whether a lane's random numbers depend on the other lanes of its batch."""
    if jaxpr not in _DRAWS_BY_BATCH:
        _DRAWS_BY_BATCH[jaxpr] = any(map(_draws_by_batch, _equations(jaxpr)))
    return _DRAWS_BY_BATCH[jaxpr]


def _equations(jaxpr: Any) -> Iterator[Any]:
    pending = list(jaxpr.eqns)
    while pending:
        yield (equation := pending.pop())
        for value in equation.params.values():
            inner = jax.tree.leaves(value if isinstance(value, tuple) else [value])
            pending += (e for j in inner if isinstance(j, Jaxpr | ClosedJaxpr) for e in j.eqns)


def _draws_by_batch(equation: Any) -> bool:
    """Keys of any kind but the default draw a whole batch from its first key."""
    if not (name := equation.primitive.name).startswith("random_"):
        return name.startswith("rng_")
    dtypes = {str(var.aval.dtype) for var in (*equation.invars, *equation.outvars)}
    return any(dtype.startswith("key") for dtype in dtypes - {"key<fry>"})


def _ignores_lanes(equation: Any) -> bool:
    name, params = equation.primitive.name, equation.params
    if name == "custom_vmap_call":
        return params["rule"].__module__.startswith("tbb_jax.")
    if name == "call_hi_primitive":  # Those of `jax.numpy` hold no function of the user's.
        return any(type(value).__module__.startswith("jax._src.numpy") for value in params.values())
    if name.startswith("random_"):
        return not _draws_by_batch(equation)
    axes = jax.tree.leaves(params.get("axes", params.get("axis_name", ())))
    is_local = name == "pvary" or all(isinstance(axis, numbers.Integral) for axis in axes)
    return is_local and (name in _OF_LAX or bool(_STRUCTURAL.fullmatch(name)))


def hoist(function: Callable[..., Any], *examples: Any) -> Hoisted:
    """Trace `function` once, so that it can pass through custom derivative and batching rules.

    `jax.closure_convert` leaves integer tracers in the closure, and they then leak out of a rule.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    known = [None if is_traced(const) else const for const in traced.consts]
    tracers = [const if is_traced(const) else None for const in traced.consts]
    return Hoisted(tracers, traced.replace(consts=known), jax.tree.structure(shapes))


def is_sharded(*trees: Any) -> bool:
    """Whether JAX may split an array over devices. Inside `shard_map` each is whole."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in _arrays(trees))
    return any(set(mesh.axis_names) - set(mesh.manual_axes) for mesh in meshes)


def is_split(vector: Any) -> bool:
    """Whether some leaf may lie on several devices. Along an automatic axis its type cannot say."""
    shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(vector))
    return any(sharding.mesh.auto_axes or any(sharding.spec) for sharding in shardings)


def varying_axes(*trees: Any) -> frozenset:
    """The axes of an enclosing `shard_map` along which some leaf varies."""
    return frozenset().union(*(_varying(jax.typeof(array)) for array in _arrays(trees)))


def _varying(kind: Any) -> frozenset:
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def vary(tree: Any, axes: frozenset) -> Any:
    """Mark every leaf as varying along these axes, as the carry of a loop must from its start."""

    def mark(leaf: Any) -> Any:
        if not (missing := tuple(axes - varying_axes(leaf))):
            return leaf
        if hasattr(lax, "pcast"):
            return lax.pcast(leaf, missing, to="varying")
        return vars(lax)["pvary"](leaf, missing)

    return jax.tree.map(mark, tree) if axes else tree


def vary_like(tree: Any, *models: Any) -> Any:
    """Mark every leaf as varying wherever some leaf of the models does."""
    return vary(tree, varying_axes(*models))


def with_varying_axes(trace: Callable[[Any], T], x: Any, *data: Any) -> tuple[Any, T]:
    """x and `trace(x)`, where under `shard_map` x varies over the devices as the traced parts do.

    That is less than the `data` if they sum over devices, so it takes a trace to find out.
    """
    try:
        traced = trace(x)
        parts = jax.tree.leaves(traced, is_leaf=lambda node: isinstance(node, Hoisted))
        axes = frozenset().union(
            *(p.varying_axes if isinstance(p, Hoisted) else varying_axes(p) for p in parts)
        )
    except TypeError:
        if (axes := varying_axes(data)) <= varying_axes(x):
            raise
    return (x, traced) if axes <= varying_axes(x) else (x := vary(x, axes), trace(x))


def _arrays(trees: Any) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]


def unit_vectors(like: jax.Array) -> jax.Array:
    """The identity's rows, as tangents for this vector."""
    return vary_like(jnp.eye(len(like), dtype=like.dtype), like)


def false_like(vector: jax.Array) -> jax.Array:
    """False on this vector's mesh. A constant is on none, so `vmap` could not split its lanes."""
    return jnp.zeros_like(vector, bool).any()
