"""A run: one agent, trained on one problem with one seed."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from iclq_agents.behind_normaliser import BehindNormaliser
from iclq_agents.diagnosis.diagnose import diagnose
from iclq_agents.diagnosis.result import Diagnosis
from iclq_agents.learners.agent import Agent, AgentSource
from iclq_agents.learners.catalogue import is_users, start_learner
from iclq_agents.learners.learner import Learner, Tensors
from iclq_agents.learners.user_code import UserCode
from iclq_agents.learners.user_learner import UserLearner
from iclq_agents.runs.folder import (
    check_loses_no_run,
    load_record,
    load_runs_problem,
    load_tensors,
    write_run,
)
from iclq_agents.runs.heuristic_run import heuristic_and_env
from iclq_agents.runs.migration import migrate_tensors
from iclq_agents.runs.record import Environment, Record
from iclq_baselines import Gap, measure_gap
from iclq_baselines.heuristics import POLICY_NAMES
from iclq_baselines.solver.solve import optimum
from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.envs.interface import interface_of
from iclq_gym.envs.single import bare_env
from iclq_gym.errors import InputError
from iclq_gym.formats.files import PathLike
from iclq_gym.model.arrays import TINY
from iclq_gym.problem import Problem, ProblemSource, load_problem

_ROUNDING = 1e-6  # of an exact cost, between one machine and another


@dataclass(frozen=True)
class Run:
    """What `train` returns, and what `load_run` opens.

    Attributes:
        record: The content of run.json: `task`, `agent`, `seed`, `settings`, `status`, `steps`,
            the final `gap`, the gap's other fields in `result`, and the learning `curve`.
        problem: The problem that it was trained on.
        tensors: The learner's weights and other arrays, by name.
        code: For your own agent, its functions, if `train` or `load_run` was given them.

    Examples:
        >>> record = train("iclq/Box3-v0", "greedy").record
        >>> record.status, round(record.gap, 4)
        ('finished', 0.0066)
    """

    record: Record
    problem: Problem
    tensors: Tensors
    code: UserCode | None = field(default=None, repr=False, compare=False)

    def policy_and_env(self, task: ProblemSource | None = None) -> tuple[Any, Any]:
        """Rebuild the trained policy.

        Args:
            task: Another problem with the same sizes and horizon; by default its own.

        Returns:
            The policy, and an environment that it acts in. If the run had `normalize_observation`,
            the policy's `predict` normalises by itself, and the SB3 model is its `model`.

        Raises:
            InputError: If the sizes differ, or the run holds no policy.

        Examples:
            >>> policy, env = train("iclq/Box3-v0", "greedy").policy_and_env()
            >>> policy(env.reset(seed=0)[0]).shape
            (3,)
        """
        record = self.record
        problem = self.problem if task is None else load_problem(task)
        sizes = [
            f"{each.system.sizes} and horizon {each.horizon or 'infinite'}"
            for each in (self.problem, problem)
        ]
        if sizes[0] != sizes[1]:
            raise InputError(
                f"the run was trained on {record.task}, which has {sizes[0]}, not {sizes[1]}"
            )
        if record.broke_down and not (record.status == "failed" and record.saved_by_agent):
            raise InputError(f"the run {record.status}, so it has no policy: {record.message}")
        if record.algorithm in POLICY_NAMES:
            return heuristic_and_env(record.algorithm, problem, record.seed)
        given = (record.algorithm, problem, record.seed, record.settings)
        learner = start_learner(*given, protocol=record.protocol, code=self.code)
        if record.saved_by_agent and isinstance(learner, UserLearner):
            return _loaded_by_agent(learner, self.tensors, record.environment, problem)
        restore(learner, self.tensors)
        if is_users(record.algorithm):
            self._check_gains_are_those_measured(learner.policy)
        interface = interface_of(learner.training.scored_env)
        policy = BehindNormaliser(learner.policy) if interface.is_normalised else learner.policy
        return policy, bare_env(interface.env_options)

    def measure(self, task: ProblemSource | None = None, **options: Any) -> Gap:
        """Score the stored policy again.

        Args:
            task: Another problem with the same sizes and horizon; by default its own.
            **options: Those of `measure_gap`, such as `seed`, `method` and `paths`.

        Returns:
            The gap.

        Raises:
            InputError: If the sizes differ, or the run holds no policy.

        Examples:
            >>> train("iclq/Box3-v0", "greedy").measure().method
            'exact'
        """
        return measure_gap(*self.policy_and_env(task), **options)

    def diagnose(self, seed: int | None = 0) -> Diagnosis:
        """Find out why the stored policy falls short, as `diagnose` does.

        Args:
            seed: Seeds the samples that some metrics take.

        Returns:
            The diagnosis.

        Raises:
            InputError: If the run holds no policy.
            NotConverged: If the policy's own values cannot be computed.

        Examples:
            >>> train("iclq/Box3-v0", "greedy").diagnose().finding
            'The policy is within 1% of the optimum, so no fault is large.'
        """
        return diagnose(*self.policy_and_env(), seed=seed)

    def save(self, folder: PathLike, overwrite: bool = False) -> None:
        """Write the run to a folder. A failure leaves one whole run there, the old or the new.

        A problem.json or a curve.csv that belongs to no run is left as it is.

        Args:
            folder: The folder, which is made if need be.
            overwrite: Whether to replace any run there. Otherwise it replaces only one that it
                went on from, or that had the same settings and result.

        Raises:
            InputError: If the folder holds another run.
            OSError: If it cannot be written.

        Examples:
            >>> train("iclq/Box3-v0", "greedy").save("runs/greedy")
            >>> load_run("runs/greedy").record.agent
            'greedy'
        """
        if not overwrite:
            check_loses_no_run(Path(folder), self.record)
        write_run(Path(folder), self.record, self.problem, self.tensors)

    def _check_gains_are_those_measured(self, gains: Any) -> None:
        """Checksums do not show a table that was put out of order as it was saved."""
        recorded, solution = self.record.result, optimum(self.problem)
        if recorded.cost is None or recorded.method != "exact":
            return
        cost = solution.cost_bounds[0] + solution.value_function.excess_of(gains).mean
        if not math.isclose(cost, recorded.cost, rel_tol=_ROUNDING, abs_tol=TINY):
            raise InputError(
                f"the stored gains of {self.record.agent} are not those that were measured, so "
                "they were scrambled in saving. The recorded gap stands. For the policy, train "
                "the run again"
            )


def restore(learner: Learner, tensors: Tensors) -> None:
    """Let a learner take up stored arrays, or raise InputError if they are not its own."""
    try:
        learner.restore(tensors)
    except (KeyError, RuntimeError) as error:  # one is lacking, or torch finds another shape
        raise InputError(f"the run's weights do not fit its settings: {error}") from None


def _loaded_by_agent(
    learner: UserLearner, tensors: Tensors, recorded: Environment | None, problem: Problem
) -> tuple[Any, Any]:
    """The policy from its `load`, and the environment that this names, or else the recorded one."""
    training = learner.training
    training.env_maker.tells_all = True  # nothing is learned here, and wrappers may read `info`
    if recorded is None:  # the run failed before it was scored
        learner.load(tensors)
        if training.scored_env is None:
            raise InputError(
                "the run failed before it was scored, so its `load` must name the environment. "
                "Add the line there: training.score_on(env)"
            )
        return learner.policy, training.scored_env
    options = EnvOptions(problem, recorded.observation, recorded.action, recorded.mapping)
    beneath = options.observing("state") if recorded.has_scale_free else options
    training.env_maker.follow(beneath, options)
    learner.load(tensors)
    env = bare_env(options) if training.scored_env is None else training.scored_env
    if lacking := [
        name for name in recorded.needed_wrappers if name not in training.named_wrappers
    ]:
        raise InputError(
            f"the run was scored behind {', '.join(lacking)}, which its `load` leaves out. Rebuild "
            "those wrappers there, and name the result with training.score_on(env)"
        )
    return learner.policy, env


def load_run(folder: PathLike, agent: AgentSource | None = None) -> Run:
    """Open a run folder. Nothing in it is unpickled or imported.

    Args:
        folder: What `Run.save`, `iclq train` or a study wrote.
        agent: For a run whose agent saved its own policy, that agent's function or its
            "module:callable". The `load` beside it will rebuild the policy.

    Returns:
        The run.

    Raises:
        InputError: If the folder holds no run, a damaged one, or one of a newer format.

    Examples:
        >>> train("iclq/Box3-v0", "model-based", steps=500).save("runs/first")
        >>> load_run("runs/first").record.steps
        500
    """
    folder = Path(folder)
    record = load_record(folder)
    tensors, problem = load_tensors(folder, record), load_runs_problem(folder, record)
    code = None if agent is None else Agent.of(agent).user_code()
    return Run(record, problem, migrate_tensors(tensors, record, problem), code)
