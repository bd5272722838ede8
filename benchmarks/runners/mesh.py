"""Batches that are split over two devices: plain `vmap` against a hand-written `shard_map`."""

import argparse
import functools

import jax
from jax.sharding import PartitionSpec as P

from benchmarks.measuring import report, timing
from benchmarks.measuring.timing import Case
from benchmarks.problems import cases
from benchmarks.solvers import peers


def row(case: Case, pairs: int) -> list:
    solve = functools.partial(peers.ours, case.fun, tol=1e-6, max_steps=2000, pairs=pairs)
    batch = case.vmap(solve)
    specs = P("i"), tuple(P() if k < case.shared else P("i") for k in range(len(case.args)))
    whole = jax.jit(batch).lower(case.x0, case.args).compile()
    calls = {"one": functools.partial(whole, case.x0, case.args)}
    with jax.set_mesh(jax.make_mesh((2,), ("i",), (jax.sharding.AxisType.Explicit,))):
        split = jax.device_put((case.x0, case.args), specs)
        by_hand = jax.shard_map(batch, in_specs=specs, out_specs=P("i"), check_vma=False)
        for name, function in (("vmap", batch), ("shard_map", by_hand)):
            calls[name] = functools.partial(jax.jit(function).lower(*split).compile(), *split)
    seconds = timing.interleave(calls, 10)
    return [case.name, *(1e3 * t for t in seconds.values()), seconds["vmap"] / seconds["shard_map"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="only check that it runs")
    count, lanes = (1, 8) if parser.parse_args().short else (None, 2048)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    batches = (cases.logistic, 0), (cases.rosenbrock, 0), (cases.curve_fits, 5)
    rows = [row(make(lanes), pairs) for make, pairs in batches[:count]]
    header = ["Milliseconds", "One device", "Two, vmap", "Two, shard_map", "Ratio"]
    print(f"{report.setting()}\n\n{report.table(header, rows)}")


if __name__ == "__main__":
    main()
