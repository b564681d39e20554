"""Each kind of system is one record, and nothing else takes a new kind for an old one."""

import copy
import inspect
import pkgutil
from importlib import import_module

import numpy as np
import pytest

from cases import BOX3
from iclq_agents.learners.matrix_model_based import MatrixModelBased
from iclq_agents.runs.record import Record
from iclq_baselines import heuristic, measure_gap, solve
from iclq_baselines.gap.proposals.proposal import Proposal
from iclq_baselines.gap.result import gap_between_bounds
from iclq_baselines.heuristics import TABLE_NAMES
from iclq_baselines.kinds import KINDS, resolve
from iclq_baselines.policies.tables import GainTable
from iclq_baselines.solver.excess import Excess
from iclq_baselines.solver.solve import optimum
from iclq_baselines.solver.value_functions.scalar import ScalarValueFunction
from iclq_baselines.solver.value_functions.value_function import ValueFunction
from iclq_gym import Problem, load_problem
from iclq_gym.model import systems
from iclq_gym.model.systems.hidden import HiddenSystem
from iclq_gym.model.systems.system import System

# A small problem of each kind, from anything that load_problem takes.
EXAMPLES = [BOX3, "iclq/Parts1-v0", "iclq/Matrix1-v0", "iclq/Hidden1-v0", "iclq/Probing1-v0"]


def every_system():
    for module in pkgutil.iter_modules(systems.__path__, f"{systems.__name__}."):
        for _, each in inspect.getmembers(import_module(module.name), inspect.isclass):
            if issubclass(each, System) and not inspect.isabstract(each):
                yield each


def test_every_system_has_a_record_and_an_example():
    with_example = {type(load_problem(each).system) for each in EXAMPLES}
    assert set(every_system()) == set(KINDS) == with_example


@pytest.mark.parametrize("system", KINDS)
def test_a_record_names_what_it_should(system):
    kind = KINDS[system]
    bases = {kind.value_function: ValueFunction, kind.proposal: Proposal, kind.table: GainTable}
    for entry, base in bases.items():
        assert issubclass(resolve(entry), base)
        assert not inspect.isabstract(resolve(entry))
    heuristics = resolve(kind.heuristics)
    assert heuristics.keys() <= set(TABLE_NAMES)
    assert all(map(callable, [*heuristics.values(), resolve(kind.display)]))


@pytest.mark.parametrize("example", EXAMPLES)
def test_a_kind_has_a_breakdown_that_a_run_can_store(example):
    problem = load_problem(example)
    result = measure_gap(heuristic("optimal", problem), problem, paths=256, method="tilted")
    assert result.breakdown.ndim == len(result.breakdown_axes)
    assert result.excess_by().keys() <= Record.model_fields.keys()


@pytest.fixture
def bracketed(monkeypatch):
    """An optimum that is known to lie between 1 and 2, though no regime is hidden."""
    monkeypatch.setattr(ScalarValueFunction, "cost_bounds", (1.0, 2.0))
    return Problem.from_arrays(horizon=1, A=1, B=1, R=1, q=1, terminal=1)


def test_any_bounds_on_the_optimum_widen_a_gap(bracketed):
    over_lower = Excess(2.0, breakdown=np.array([[[0.5, 1.5]]]))
    result = gap_between_bounds(over_lower, solve(bracketed), "exact")
    assert (result.cost, result.optimal_cost, result.excess) == (3, 1.5, 1.5)
    assert (result.low, result.gap, result.high) == (0.5, 1, 2)
    assert result.excess_by()["excess_by_side"] == [0.375, 1.125]


def test_any_bounds_on_the_optimum_are_printed(bracketed, iclq):
    bracketed.save("bracketed.toml")
    assert "Optimal cost: 1.5, and between 1 and 2" in iclq("solve bracketed.toml").out


def test_bounds_that_meet_leave_no_negative_excess():
    by_rounding = Excess(-1e-9, breakdown=np.array([[[1e-9, -2e-9]]]))
    result = gap_between_bounds(by_rounding, optimum(load_problem(BOX3)), "tilted")
    assert (result.low, result.gap, result.high, result.breakdown.any()) == (0, 0, 0, False)


def test_the_value_function_names_the_axes_of_a_breakdown(monkeypatch):
    monkeypatch.setattr(ScalarValueFunction, "cell_axes", {"part": 1, "regime": 2})
    result = measure_gap(np.zeros((2, 3)), BOX3)
    sums = result.excess_by()
    assert result.breakdown_axes == ("step", "part", "regime")
    assert sums["excess_by_part"] == [pytest.approx(result.excess)]
    assert (len(sums["excess_by_regime"]), sums["excess_by_side"]) == (2, None)
    assert not {"breakdown", "breakdown_axes"} & result.to_dict().keys()


def test_a_new_kind_is_not_taken_for_the_one_that_it_resembles():
    class Other(HiddenSystem):
        hides_regime = False

    problem = copy.copy(load_problem(BOX3))
    vars(problem)["system"] = Other.hiding(problem.system)
    assert (problem.system.is_scalar, problem.system.is_tabular) == (True, False)
    assert "this kind of system" in MatrixModelBased.why_unfit(problem)
    with pytest.raises(KeyError, match="Other"):
        solve(problem)
