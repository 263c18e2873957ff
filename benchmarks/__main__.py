"""Print one table of docs/benchmarks.md."""

import argparse
import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"

from benchmarks import (  # noqa: E402
    calibration,
    comparisons,
    cost,
    endings,
    gradients,
    kinds,
    related,
    variants,
)

TABLES = {
    function.__name__: function
    for function in (
        *(comparisons.peers, comparisons.summary, comparisons.applied, comparisons.medium),
        *(comparisons.cutest, comparisons.paper, variants.loop, variants.gain, variants.batches),
        *(variants.lagrangian, variants.ablation, variants.published, variants.baselines),
        *(endings.depth, endings.ends, endings.noise, cost.cost, cost.size, cost.clock),
        *(comparisons.fields, comparisons.units, comparisons.convergence),
        *(related.coarse, related.earlier, calibration.calibration),
        *(gradients.values, gradients.adjoints, cost.meshes),
        *(kinds.fits, kinds.blind, kinds.large, kinds.botorch),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Runs are stored; delete benchmarks/results/ours after changing the library.",
    )
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="processes to run")
    commands = parser.add_subparsers(dest="table", required=True)
    for name, function in TABLES.items():
        commands.add_parser(name, help=function.__doc__)
    arguments = parser.parse_args()
    TABLES[arguments.table](arguments.workers)
