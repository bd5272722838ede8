"""Write reference.md from the docstrings: `python -m docs.make_reference`."""

import enum
import inspect
import re
from pathlib import Path
from types import ModuleType
from typing import Any

import tbb_jax
from tbb_jax import penalties, plots, problems, rules
from tbb_jax._uncertainty import Uncertain

PAGE = Path(__file__).with_name("reference.md")
_HEAD = """# Reference

This page lists every public name. `python -m docs.make_reference` makes it from the docstrings,
and a test fails if the two differ. The examples assume `jax`, `jnp` and the name itself.
"""


def page() -> str:
    parts = [_HEAD]
    for module in (tbb_jax, rules, penalties, problems, plots):
        parts += [f"## `{module.__name__}`\n", _markdown(module)]
        for name in sorted(module.__all__, key=str.lower):
            if not isinstance(value := getattr(module, name), ModuleType):
                parts += _entry(name, value)
    return "\n".join(parts)


def _entry(name: str, value: Any) -> list[str]:
    if not callable(value):
        return [f"### `{name}`\n", ", ".join(f"`{item}`" for item in value) + "\n"]
    parts = [f"### `{name}`\n", f"`{name}{_signature(value)}`\n", _markdown(value)]
    owners = (
        [value, *([Uncertain] if value is tbb_jax.Fit else [])] if inspect.isclass(value) else []
    )
    members = (member for owner in owners for member in vars(owner).items())
    for key, member in members:
        is_method = inspect.isfunction(member)
        if (is_method or isinstance(member, property)) and member.__doc__ and key[0] != "_":
            title = f"**`{name}.{key}{_signature(member) if is_method else ''}`**\n"
            parts += [title, _markdown(member)]
    return parts


def _signature(value: Any) -> str:
    if inspect.isclass(value) and (issubclass(value, enum.Enum) or value is rules.Rule):
        return ""
    signature = inspect.signature(value)
    bare = [
        p.replace(annotation=p.empty)
        for p in signature.parameters.values()
        if p.name != "self" and p.name[0] != "_"
    ]
    text = str(signature.replace(parameters=bare, return_annotation=signature.empty))
    return re.sub(r"mappingproxy\(.*\}\)", "PAPER", text)


def _markdown(value: Any) -> str:
    blocks = []
    for block in inspect.getdoc(value).split("\n\n"):
        title, _, rest = block.partition("\n")
        if block.startswith(">>>"):
            block = f"```text\n{block}\n```"
        elif title in ("Args:", "Attributes:", "Raises:"):
            items = re.sub(r"^    (\w+):", r"- `\1`:", rest, flags=re.M)
            block = f"{title}\n\n" + re.sub(r"^ +", "  ", items, flags=re.M)
        blocks.append(block)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
