"""The paper's 13 rules by name."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from tbb_jax import _checks as checks
from tbb_jax.rules._adaptive import abb_bon, abb_min
from tbb_jax.rules._base import Rule
from tbb_jax.rules._targets import abb, bb1, bb2, cot, ibb2, iter_target

PAPER: Mapping[str, Rule] = MappingProxyType(
    {
        "bb1": bb1(),
        "bb2": bb2(),
        "abb": abb(),
        "abb_min": abb_min(),
        "abb_bon": abb_bon(),
        "ibb2_2.01": ibb2(2.01),
        "ibb2_100": ibb2(100),
        "iter": iter_target(),
        "cot_11": cot(q=1, r=1),
        "cot_h1": cot(q=0.5, r=1),
        "cot_1h": cot(q=1, r=0.5),
        "cot_21": cot(q=2, r=1),
        "cot_12": cot(q=1, r=2),
    }
)


def as_rule(rule: Any, without_propose: str = "") -> Any:
    """A caller that can give a rule no `Step` passes its own name, as `without_propose`."""
    if isinstance(rule, str):
        return PAPER[checks.choice("rule", rule, PAPER)]
    if without_propose and hasattr(rule, "propose"):
        raise TypeError(f"{without_propose} needs a rule with update, and this one has propose")
    if isinstance(rule, type) or not (hasattr(rule, "update") or hasattr(rule, "propose")):
        raise TypeError(
            "rule must be a name in rules.PAPER, a rule such as rules.cot(), or "
            f"rules.harmonic(function) for a target function; got {rule!r}"
        )
    if not (hasattr(rule, "init") or (hasattr(rule, "init_vectors") and hasattr(rule, "propose"))):
        raise TypeError(f"rule must have init(dtype) for its first state, and {rule!r} has none")
    return rule
