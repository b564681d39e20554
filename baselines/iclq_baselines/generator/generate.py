"""Seeded random problems, with the dials that made the suite."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from iclq_baselines.generator.dials import ONLY_FOR_HIDDEN, Dials
from iclq_baselines.generator.hidden import hidden_document
from iclq_baselines.generator.matrices import matrix_document
from iclq_baselines.generator.probing import probing_document
from iclq_baselines.generator.scalar import scalar_document
from iclq_baselines.kinds import kind_of, resolve
from iclq_baselines.policies.tables import table_for
from iclq_baselines.solver.infinite import NoFiniteSolution
from iclq_baselines.solver.solve import solve
from iclq_baselines.solver.stability import growth_rate
from iclq_gym.errors import InputError, suggestion
from iclq_gym.problem import Problem
from iclq_gym.tasks import HELD_OUT, TASKS, find_task

_LEAST_RATE = 1e-6  # a smaller growth rate is 0, which no scaling changes
_ROOM = 1.25  # a gain limit is at least this times what is needed
_OWN_KEYS = ("cost", "constraint", "noise", "stages")
# The dials that decide which numbers are drawn. The others only decide what is made of them.
_OF_THE_DRAWS = {
    "controls",
    "scenarios",
    "regimes",
    "faces",
    "parts",
    "states",
    "hidden",
    "outcomes_seen",
}


def generate_problem(seed: int, like: str | None = None, **dials: Any) -> Problem:
    """Make a random problem, as the tasks of the suite were made.

    Args:
        seed: The same seed and dials give the same problem.
        like: A generated task, whose dials are the defaults.
        **dials: Any of these.
            controls, horizon, scenarios, regimes: the sizes.
            constraint: "box", "slanted" or "cone".
            faces: how many slanted faces the last two have.
            noise: "scenarios" or "gaussian".
            drift, deviation: the mean of A, and its deviation, which makes the tails heavy.
            penalty: the size of R.
            seasons: how many cycles the cost, constraint and noise go through over the horizon.
            growth: if given, (A, B) is scaled so that the least growth rate of E[x^2] is this.
            parts: if given, so many such problems are mixed by random rotations.
            states: if given, A and B are matrices for so many states, with no constraint.
            hidden: whether the regimes, two or three, are hidden. They then share their scenarios.
            outcomes_seen: False makes a probing problem, with two regimes and normal laws.
            persistence, contrast: a hidden regime's chance to last a step, and how much it shows
                in one outcome. For probing, the contrast scales the control that depends on it.

    Returns:
        The problem.

    Raises:
        InputError: If a dial is unknown or out of range, or the problem would have the numbers of
            a task in "core" or "adapt", which are held out.

    Examples:
        >>> generate_problem(1000, like="iclq/Slanted1-v0", horizon=12)
        Problem(horizon=12, controls=3, regimes=1)
    """
    if like is not None:
        task = find_task(like)
        if task is None or not task.dials:
            generated = [task.id for task in TASKS.values() if task.dials]
            hint = "It has no dials." if task else suggestion(like, generated)
            raise InputError(f"like: {like!r} is no generated task. {hint}")
        unused = ONLY_FOR_HIDDEN if dials.get("hidden") is False else set()
        dials = {key: value for key, value in task.dials.items() if key not in unused} | dials
    settings = Dials.read("", dials)
    settings.check()
    _check_is_not_held_out(settings, seed)
    return problem_from_dials(settings, seed)


def problem_from_dials(settings: Dials, seed: int) -> Problem:
    """Any problem, also a held-out one, so that the suite can be made again."""
    if settings.states:
        return _with_round_gain_limit(_scaled_to_growth(matrix_document, settings, seed))
    if settings.hidden:
        document = hidden_document if settings.outcomes_seen else probing_document
    else:
        document = scalar_document
    problem = (
        _mixed_parts(settings, seed)
        if settings.parts
        else _scaled_to_growth(document, settings, seed)
    )
    return _with_round_gain_limit(problem) if settings.constraint == "cone" else problem


def _check_is_not_held_out(dials: Dials, seed: int) -> None:
    drawn = dials.model_dump(include=_OF_THE_DRAWS)
    for task in (each for each in TASKS.values() if each.family in HELD_OUT and each.seed == seed):
        if drawn == Dials.read("", task.dials).model_dump(include=_OF_THE_DRAWS):
            raise InputError(
                f"seed: with these dials, {seed} draws the numbers of {task.id}, which is held out "
                "for the protocols. Use another seed; all from 1000 on are free"
            )


def _mixed_parts(dials: Dials, seed: int) -> Problem:
    mixing_seed, *seeds = (
        np.random.SeedSequence(seed).generate_state(1 + (dials.parts or 0)).tolist()
    )
    documents = (_scaled_to_growth(scalar_document, dials, own).to_dict() for own in seeds)
    parts = [{key: each[key] for key in _OWN_KEYS if key in each} for each in documents]
    return Problem(horizon=dials.horizon, parts=parts, mixing={"seed": mixing_seed})


def _scaled_to_growth(
    document: Callable[[Dials, int, float], dict[str, Any]], dials: Dials, seed: int
) -> Problem:
    problem = Problem(**document(dials, seed, 1.0))
    if dials.growth is None:
        return problem
    rate = growth_rate(problem).high
    if rate < _LEAST_RATE:
        raise InputError("growth: this problem can be brought to 0 at once; use more scenarios")
    return Problem(**document(dials, seed, np.sqrt(dials.growth / rate)))


def _with_round_gain_limit(problem: Problem) -> Problem:
    """A power of 2 that holds the optimum with room to spare.

    For a vector state it holds the heuristics too, whose gaps are exact only if nothing cuts them.
    """
    tables = [solve(problem).gains]
    for rule in () if problem.system.is_scalar else resolve(kind_of(problem).heuristics).values():
        with suppress(NoFiniteSolution):
            tables.append(rule(problem))
    needed = max(table_for(problem)(problem, gains).needed_gain_limit() for gains in tables)
    return problem.replace(gain_limit=float(2 ** np.ceil(np.log2(max(_ROOM * needed, 1)))))
