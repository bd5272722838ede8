"""Everything that looks inside JAX's tracing, and so everything that differs between versions."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    jaxpr: Any  # With None for each traced constant.
    equations: list
    structure: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hoisted:
    """A traced function, as a pytree whose leaves are the traced values that it closed over."""

    tracers: list
    program: _Program = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        jaxpr = self.program.jaxpr
        consts = [b if a is None else a for a, b in zip(self.tracers, jaxpr.consts, strict=True)]
        outputs = jaxpr_as_fun(jaxpr.replace(consts=consts))(*jax.tree.leaves(args))
        return jax.tree.unflatten(self.program.structure, outputs)

    @property
    def constants(self) -> list:
        """The types of the known arrays that it closed over."""
        return [jax.typeof(const) for const in self.program.jaxpr.consts if const is not None]

    @property
    def has_effects(self) -> bool:
        return bool(self.program.jaxpr.effects)

    @property
    def varying_axes(self) -> frozenset:
        """The axes of an enclosing `shard_map` along which some output varies."""
        return frozenset().union(*map(_varying, self.program.jaxpr.out_avals))

    def after_shared(self, names: Collection[str], then: Callable[[Any], Any]) -> "Hoisted":
        """With `then` after each of these unary primitives whose result has several readers.

        Those inside a loop or a call, or on a mesh, are left as they are.
        """
        readers = _count_readers(self.program.equations, self.program.jaxpr.jaxpr.outvars)

        def rewrite(old: Any) -> Any:
            if old.primitive.name not in names or readers[id(old.outvars[0])] < 2:
                return old
            if not (kind := old.invars[0].aval).sharding.mesh.empty:
                return old
            both = jax.jit(lambda x: then(old.primitive.bind(x, **old.params)))
            new, *more = jax.make_jaxpr(both)(kind).eqns  # One call, unless `jit` is disabled.
            return old if more else new.replace(invars=old.invars, outvars=old.outvars)

        closed, equations = self.program.jaxpr, list(map(rewrite, self.program.equations))
        closed = closed.replace(jaxpr=closed.jaxpr.replace(eqns=equations))
        return Hoisted(self.tracers, _Program(closed, equations, self.program.structure))

    def has_custom_vjp(self) -> bool:
        return any(e.primitive.name.startswith("custom_vjp") for e in self._equations())

    def names_an_axis(self) -> bool:
        """Whether it holds a collective such as `psum`, over an axis that it does not know."""
        axes = (
            e.params.get("axes", e.params.get("axis_name", ()))
            for e in self._equations()
            if e.primitive.name != "pvary"
        )
        return any(not isinstance(axis, int) for axis in jax.tree.leaves(list(axes)))

    def _equations(self) -> Iterator[Any]:
        pending = list(self.program.equations)
        while pending:
            yield (equation := pending.pop())
            for value in equation.params.values():
                for inner in value if isinstance(value, tuple) else (value,):
                    if isinstance(inner, Jaxpr | ClosedJaxpr):
                        pending += inner.eqns


def _count_readers(equations: list, outputs: list) -> Counter[int]:
    """By the `id` of each variable, along how many paths it reaches an output or a new shape."""
    readers = Counter(map(id, outputs))
    for equation in reversed(equations):
        for source in {id(var): var for var in equation.invars}.values():
            for target in equation.outvars:
                paths = readers[id(target)]
                same = getattr(source.aval, "shape", None) == getattr(target.aval, "shape", None)
                readers[id(source)] += min(paths, 2 if same else 1)
    return readers


def hoist(function: Callable[..., Any], *examples: Any) -> Hoisted:
    """Trace `function` once, so that it can pass through custom derivative and batching rules.

    `jax.closure_convert` leaves integer tracers in the closure, and they then leak out of a rule.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    known = [None if is_traced(const) else const for const in traced.consts]
    program = _Program(traced.replace(consts=known), traced.eqns, jax.tree.structure(shapes))
    return Hoisted([const if is_traced(const) else None for const in traced.consts], program)


def is_sharded(*trees: Any) -> bool:
    """Whether JAX may split an array over devices. Inside `shard_map` each is whole."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in _arrays(trees))
    return any(set(mesh.axis_names) - set(mesh.manual_axes) for mesh in meshes)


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


def _arrays(trees: Any) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
