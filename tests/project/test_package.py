import os
import re
import shutil
import sys

import pytest

from tbb_jax import __version__, rules
from tests.helpers import ROOT, output_of

FIT_AND_CONSTRAINT = """
import numpy as np, tbb_jax
fit = tbb_jax.least_squares(lambda slope: slope * np.arange(4) - [0, 3, 6, 9] * np.ones(4), 1.0)
solve = tbb_jax.minimize(lambda x: x**2, 0.0, constraints=tbb_jax.Constraint(lambda x: x, 2.0))
print(f"{fit.x:.2f} {solve.x:.2f}")
"""


@pytest.mark.slow
def test_importing_computes_nothing_and_leaves_jax_alone():
    # JAX refuses to change the number of devices once it has computed anything.
    code = """
import sys, jax
before = dict(jax.config.values)
import tbb_jax
print({name for name in before if before[name] != jax.config.values[name]})
jax.config.update("jax_num_cpu_devices", 3)
print(jax.device_count(), {"matplotlib", "pooch"} & set(sys.modules))
"""
    assert output_of(sys.executable, "-c", code) == "set()\n3 set()\n"


@pytest.mark.slow
@pytest.mark.parametrize("origin", ["wheel", "git"])
@pytest.mark.release
def test_an_install_runs_outside_the_checkout(tmp_path, origin):
    source, site, pip = tmp_path / "source", tmp_path / "site", [sys.executable, "-m", "pip"]
    shutil.copytree(ROOT / "tbb_jax", source / "tbb_jax")
    for file in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / file, source)
    if origin == "wheel":
        output_of(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        for words in ("init", "add .", "-c user.name=test -c user.email=test commit -m test"):
            output_of("git", *words.split(), cwd=source)
        package = f"git+{source.as_uri()}"
    output_of(*pip, "install", "--no-deps", "--target", site, package)

    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    module = output_of(sys.executable, "-c", "import tbb_jax; print(tbb_jax)", **outside)
    assert str(site) in module
    table = output_of(sys.executable, "-m", "tbb_jax", **outside)
    assert table.count("CONVERGED") == len(rules.PAPER)
    assert output_of(sys.executable, "-c", FIT_AND_CONSTRAINT, **outside) == "3.00 2.00\n"
    assert (site / f"tbb_jax-{__version__}.dist-info").exists()
    assert (site / "tbb_jax" / "py.typed").exists()


def test_no_import_runs_upward():
    """The layers are the rows of the table in the manual. Those of one folder count as one."""
    table = (ROOT / "docs" / "development.md").read_text("utf-8").split("## Layers")[1]
    rows = re.findall(r"^\| (`.*?) \|", table.split("##")[0], re.M)
    depth = {name: k for k, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    package = ROOT / "tbb_jax"
    for path in package.rglob("*.py"):
        own = depth.get(path.relative_to(package).parts[0].removesuffix(".py"), -1)
        for name in re.findall(r"^from tbb_jax\.(\w+)", path.read_text("utf-8"), re.M):
            assert depth[name] >= own, (path, name)
