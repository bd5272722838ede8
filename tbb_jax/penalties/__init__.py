"""Convex penalties h for `minimize(fun, x0, penalty=...)`, which then minimises f + h.

Each is a pytree, so a new weight compiles nothing, and `vmap` and `grad` reach it. A weight is a
number, or a pytree like x0 whose subtrees may be numbers. Zero leaves a part unpenalised.

>>> import jax.numpy as jnp
>>> from tbb_jax import minimize, penalties
>>> def distance(x):
...     return jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
>>> print(minimize(distance, jnp.zeros(2), penalty=penalties.l1(1.0)).x.round(3))
[2. 0.]
"""

from tbb_jax.penalties._base import Penalty
from tbb_jax.penalties._entries import elastic_net, l1
from tbb_jax.penalties._groups import group_l1
from tbb_jax.penalties._nuclear import nuclear

__all__ = ["Penalty", "elastic_net", "group_l1", "l1", "nuclear"]
