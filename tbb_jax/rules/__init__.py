"""Stepsize rules: three inner products in, one stepsize out.

Every stepsize is β(τ) = (s·y − τ s·s) / (y·y − τ s·y) for exactly one target τ, so a rule is a
choice of target. `harmonic` makes a rule from any such choice.

>>> from tbb_jax import rules
>>> rule = rules.harmonic(lambda secant: -1 / secant.bb2)
>>> stepsize, state = rule.update(rules.Secant(ss=2.0, sy=4.0, yy=16.0, k=1), rule.init(float))
>>> print(stepsize)
0.375
"""

from tbb_jax.rules._adaptive import abb_bon, abb_min, bbq
from tbb_jax.rules._base import Rule, Step
from tbb_jax.rules._baselines import adgd, homogeneous, stabilised
from tbb_jax.rules._convex import convex, convex_random, cyclic
from tbb_jax.rules._lmsd import lmsd
from tbb_jax.rules._names import PAPER
from tbb_jax.rules._secant import Secant, harmonic_stepsize, harmonic_target
from tbb_jax.rules._targets import abb, bb1, bb2, cot, geometric_mean, harmonic, ibb2, iter_target

__all__ = [
    "PAPER",
    "Rule",
    "Secant",
    "Step",
    "abb",
    "abb_bon",
    "abb_min",
    "adgd",
    "bb1",
    "bb2",
    "bbq",
    "convex",
    "convex_random",
    "cot",
    "cyclic",
    "geometric_mean",
    "harmonic",
    "harmonic_stepsize",
    "harmonic_target",
    "homogeneous",
    "ibb2",
    "iter_target",
    "lmsd",
    "stabilised",
]
