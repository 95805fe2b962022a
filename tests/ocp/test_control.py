import dataclasses
import pickle
import subprocess
import sys

import pytest
import sympy as sp

from ocp import ControlProblem, InputError

s, kappa, gamma, heat, t = sp.symbols("s kappa gamma T t")
TRAP = {"dynamics": {s: 2 * (heat - kappa * s) / gamma}, "controls": [kappa], "energy": kappa * s}


def test_symbols_are_sorted_into_roles():
    problem = ControlProblem(**TRAP, running_cost=t * kappa**2, time=t)
    assert (problem.states, problem.controls) == ((s,), (kappa,))
    assert problem.parameters == (heat, gamma)
    assert problem.dynamics == TRAP["dynamics"]
    assert (problem.energy, problem.running_cost) == (kappa * s, t * kappa**2)


def test_a_cost_may_be_a_function():
    def power(states, controls, time):
        return states[0] * controls[0]

    problem = ControlProblem(TRAP["dynamics"], [kappa], running_cost=power)
    assert problem.running_cost is power
    assert problem.parameters == (heat, gamma)


def test_it_is_an_immutable_value():
    dynamics = dict(TRAP["dynamics"])
    problem = ControlProblem(**{**TRAP, "dynamics": dynamics})
    dynamics[s] = 0
    assert {problem, pickle.loads(pickle.dumps(problem))} == {ControlProblem(**TRAP)}
    assert problem != ControlProblem(**{**TRAP, "dynamics": {s: -kappa}})
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.energy = s
    with pytest.raises(TypeError):
        problem.dynamics[s] = 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"dynamics": {}}, "dynamics must map"),
        ({"dynamics": [s]}, "dynamics must map"),
        ({"dynamics": {s: "1 - kappa*s"}}, "rate of s must be a scalar sympy"),
        ({"dynamics": {"s": kappa}}, "must be a sympy Symbol"),
        ({"controls": kappa}, "list of one or more"),
        ({"controls": []}, "list of one or more"),
        ({"controls": [kappa, s]}, "two roles"),
        ({"controls": [kappa, t]}, "appears nowhere"),
        ({"energy": kappa * sp.Symbol("s", positive=True)}, "both named s"),
        ({"energy": kappa * sp.oo}, "real and finite"),
        ({"energy": s}, "costs nothing"),
        ({"energy": kappa * t, "time": t}, "energy holds the time"),
        ({"running_cost": sp.Function("f")(s)}, "no formula"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        ControlProblem(**{**TRAP, **change})


def test_it_imports_no_jax():
    code = "import sys, ocp.control; print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
