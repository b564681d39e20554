"""Each kind of system is one record, and nothing else takes a new kind for an old one."""

import inspect
import pkgutil
from importlib import import_module

import pytest

from iclq_baselines.gap.proposals.proposal import Proposal
from iclq_baselines.heuristics import TABLE_NAMES
from iclq_baselines.kinds import KINDS, resolve
from iclq_baselines.policies.tables import GainTable
from iclq_baselines.solver.value_functions.value_function import ValueFunction
from iclq_gym.model import systems
from iclq_gym.model.systems.system import System


def every_system():
    for module in pkgutil.iter_modules(systems.__path__, f"{systems.__name__}."):
        for _, each in inspect.getmembers(import_module(module.name), inspect.isclass):
            if issubclass(each, System) and not inspect.isabstract(each):
                yield each


def test_every_system_has_a_record():
    assert set(every_system()) == set(KINDS)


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
