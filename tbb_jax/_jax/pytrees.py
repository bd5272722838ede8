"""Dataclasses that are pytrees."""

import dataclasses
import inspect
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass whose fields are leaves, unless they are marked `static()`."""
    # JAX finds the structures of two dataclasses equal if their fields are alike, and `jit` can
    # then run one class's code for another. A static field with the class tells them apart.
    cls.__annotations__ = {**inspect.get_annotations(cls), "_kind": type}
    kind = dataclasses.field(default=cls, repr=False, metadata={"static": True})
    cls._kind = kind  # type: ignore[attr-defined]
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def static(**options: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **options)
