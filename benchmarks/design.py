"""Two design problems on third-party simulators."""

import numpy as np

from benchmarks.problems import Problem


def airfoil(lift, reynolds):
    """NeuralFoil: least drag, in counts, at a lift, keeping area, thickness and confidence."""
    import aerosandbox
    import casadi

    x = casadi.MX.sym("x", 18)
    shape = aerosandbox.KulfanAirfoil(
        upper_weights=x[:8], lower_weights=x[8:16], leading_edge_weight=x[16], TE_thickness=0
    )
    aero = shape.get_aero_from_neuralfoil(alpha=x[17], Re=reynolds, model_size="medium")
    area = casadi.sum1(shape.local_thickness(np.linspace(0.025, 0.975, 20))) / 20
    outputs = casadi.vertcat(
        1e4 * aero["CD"],
        0.08 - area,
        0.014 - shape.local_thickness(0.9),
        0.9 - aero["analysis_confidence"],
        aero["CL"] - lift,
    )
    function = casadi.Function("airfoil", [x], [outputs, casadi.jacobian(outputs, x)])

    def simulate(point):
        values, jacobian = function(point)
        return values.full().ravel(), jacobian.full()

    naca = aerosandbox.KulfanAirfoil("naca0012")
    x0 = np.concatenate([naca.upper_weights, naca.lower_weights, [0, 3]])
    reach = np.append(np.full(17, 0.15), 5)
    return Problem(x0, x0 - reach, x0 + reach, simulate, np.arange(4) == 3)


def wing(twists, lift):
    """OpenAeroStruct: twist and chord for least drag, in counts, at a lift and an area."""
    import openmdao.api as om
    from openaerostruct.aerodynamics.aero_groups import AeroPoint
    from openaerostruct.geometry.geometry_group import Geometry
    from openaerostruct.meshing.mesh_generator import generate_mesh

    planform = {"wing_type": "rect", "symmetry": True, "span": 10.0, "root_chord": 1.0}
    surface = {
        "name": "wing",
        "symmetry": True,
        "S_ref_type": "projected",
        "mesh": generate_mesh({"num_y": 31, "num_x": 2, **planform}),
        "twist_cp": np.zeros(twists),
        "chord_cp": np.ones(4),
        "t_over_c_cp": np.array([0.12]),
        **{"CL0": 0.0, "CD0": 0.0, "k_lam": 0.05, "c_max_t": 0.3},
        **{"with_viscous": True, "with_wave": False},
    }
    flight = {
        "v": (60.0, "m/s"),
        "alpha": (3.0, "deg"),
        "Mach_number": (0.2, None),
        "re": (4e6, "1/m"),
        "rho": (1.2, "kg/m**3"),
        "cg": (np.zeros(3), "m"),
    }
    problem = om.Problem(reports=False)
    model = problem.model
    source = model.add_subsystem("flight", om.IndepVarComp(), promotes=["*"])
    for name, (value, units) in flight.items():
        source.add_output(name, value, units=units)
    model.add_subsystem("wing", Geometry(surface=surface))
    model.add_subsystem("aero", AeroPoint(surfaces=[surface]), promotes_inputs=list(flight))
    model.connect("wing.mesh", ["aero.wing.def_mesh", "aero.aero_states.wing_def_mesh"])
    model.connect("wing.t_over_c", "aero.wing_perf.t_over_c")
    problem.setup(mode="rev")
    inputs = ["wing.twist_cp", "wing.chord_cp"]
    outputs = ["aero.wing_perf.CD", "aero.wing_perf.CL", "aero.wing.S_ref"]
    factor = np.array([1e4, 1.0, 1.0])

    def simulate(x):
        problem[inputs[0]], problem[inputs[1]] = x[:twists], x[twists:]
        problem.run_model()
        values = factor * [problem[name].item() for name in outputs] - [0, lift, 10]
        return values, factor[:, None] * problem.compute_totals(outputs, inputs, "array")

    x0, lower, upper = (np.repeat(pair, [twists, 4]) for pair in ((0, 1.0), (-10, 0.3), (10, 2.0)))
    return Problem(x0, lower, upper, simulate, np.ones(2, dtype=bool))
