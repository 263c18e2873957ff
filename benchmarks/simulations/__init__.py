"""The `design` and `applied` problems. Each imports its simulator only when it is built."""

from benchmarks.simulations.aerodynamics import aerostruct, airfoil, multipoint, wing
from benchmarks.simulations.sciences import aquifer, molecule
from benchmarks.simulations.structures import beam, sheet, truss
from benchmarks.simulations.trajectories import orbit, oscillator

KINDS = {
    kind.__name__: kind
    for kind in (
        *(airfoil, multipoint, wing, aerostruct),
        *(truss, beam, sheet, oscillator, orbit, molecule, aquifer),
    )
}
