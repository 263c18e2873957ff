"""The simulations of all sets. Each imports its simulator when it is built.

Those that take `coarse` also give a cheaper model of themselves.
"""

from benchmarks.simulations.aerodynamics import aerostruct, airfoil, multipoint, wing
from benchmarks.simulations.calibrations import (
    camera,
    conduction,
    epidemic,
    impedance,
    peaks,
    pelts,
)
from benchmarks.simulations.fitting import classifier, fluence, marine
from benchmarks.simulations.meshes import cooler, emission, film, heating, plate, sounding
from benchmarks.simulations.physics import coating, coils, gate, lens
from benchmarks.simulations.plants import aircraft, arm, otto, powerflow, rocket
from benchmarks.simulations.sciences import aquifer, molecule
from benchmarks.simulations.structures import beam, sheet, truss
from benchmarks.simulations.trajectories import orbit, oscillator

KINDS = {
    kind.__name__: kind
    for kind in (
        *(airfoil, multipoint, wing, aerostruct),
        *(truss, beam, sheet, oscillator, orbit, molecule, aquifer),
        *(powerflow, coils, lens, coating, gate, aircraft, marine, rocket, arm, otto),
        *(fluence, classifier),
        *(pelts, impedance, peaks, camera, epidemic, conduction),
        *(plate, cooler, film, sounding, emission, heating),
    )
}
