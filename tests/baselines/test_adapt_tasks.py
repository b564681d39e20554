"""The held-out tasks of the protocol adapt-1m follow from their stated rule."""

import itertools
import json
from pathlib import Path

import pytest

from iclq_baselines import generate_problem, heuristic, measure_gap
from iclq_baselines.generator.dials import Dials
from iclq_baselines.generator.generate import problem_from_dials
from iclq_baselines.heuristics import WITHOUT_PROBING, heuristic_gaps
from iclq_baselines.solver.solve import optimum
from iclq_gym import InputError, list_tasks, load_problem
from iclq_gym.tasks import TASKS

PINNED = json.loads((Path(__file__).parent / "pinned_tasks.json").read_text())
PAIRS = list(zip(list_tasks("adapt"), list_tasks("adapt-practice"), strict=True))


def is_hard(problem, dials):
    rules = [("last-1", problem)]
    if not dials.outcomes_seen:
        swapped = problem.to_dict()
        swapped["noise"]["laws"].reverse()  # which breaks the tie of `likeliest` the other way
        rules = [
            *((name, problem) for name in WITHOUT_PROBING),
            ("likeliest", load_problem(swapped)),
        ]
    gaps = (measure_gap(heuristic(name, each), each).gap for name, each in rules)
    return min(heuristic_gaps(problem).values()) >= 0.15 and all(gap >= 0.15 for gap in gaps)


@pytest.mark.slow
@pytest.mark.parametrize(("task", "like"), PAIRS)
def test_each_has_the_first_seed_from_100_that_is_hard(task, like):
    dials = Dials.read("", TASKS[like].dials)
    seeds = (s for s in itertools.count(100) if is_hard(problem_from_dials(dials, s), dials))
    assert next(seeds) == TASKS[task].seed


@pytest.mark.parametrize(("task", "like"), PAIRS)
def test_each_is_frozen_has_the_dials_of_its_practice_task_and_cannot_be_generated(task, like):
    problem, seed = load_problem(task), TASKS[task].seed
    assert problem.fingerprint == PINNED[task]["fingerprint"]
    assert problem == problem_from_dials(Dials.read("", TASKS[like].dials), seed)
    low, high = optimum(problem).cost_bounds
    assert low <= PINNED[task]["cost"] <= high <= low * 1.001
    with pytest.raises(InputError, match="held out"):
        generate_problem(seed, like=like)
