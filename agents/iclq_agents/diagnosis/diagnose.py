"""Examines a policy, and the critic and the gradient of the learner behind it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from iclq_agents.behind_normaliser import BehindNormaliser
from iclq_agents.diagnosis.finding import finding_of
from iclq_agents.diagnosis.learner_view import LearnerView
from iclq_agents.diagnosis.result import Diagnosis
from iclq_baselines import NoFiniteSolution, Solution
from iclq_baselines.adapters.choice import owner_of
from iclq_baselines.adapters.normal_actions import why_not_normal
from iclq_baselines.diagnosis import behaviour
from iclq_baselines.diagnosis.critic import INTERVALS_FOR_CRITICS, compare_critic
from iclq_baselines.diagnosis.gradient import cosine, true_gradient
from iclq_baselines.diagnosis.returns import Returns
from iclq_baselines.diagnosis.reward_units import reward_units
from iclq_baselines.diagnosis.sizes import size_edges, sum_by_size
from iclq_baselines.gap.grid.policy import InfiniteCost, evaluate_policy, require_scalar_state
from iclq_baselines.gap.grid.refinement import Refined, Tolerances
from iclq_baselines.gap.policy_in_env import PolicyInEnv, measuring
from iclq_baselines.policies.gain_policy import GainPolicy
from iclq_baselines.policies.random_policy import RandomPolicy
from iclq_baselines.solver.excess import BREAKDOWN_STEPS
from iclq_baselines.solver.solve import optimum
from iclq_gym.envs.layers import has_ancestor
from iclq_gym.errors import InputError, NotConverged
from iclq_gym.model.arrays import Floats
from iclq_gym.problem import Problem

Fields = dict[str, Any]  # some of a Diagnosis's

# Of the true values. Both estimates err on the safe side, and faults worth finding are far larger.
_TOLERANCES = Tolerances(
    if_deterministic=1e-3, if_random=5e-2, least_intervals=INTERVALS_FOR_CRITICS
)


def diagnose(policy: Any, env: Any = None, *, seed: int | None = 0) -> Diagnosis:
    """Find out why a policy falls short, by comparing its learner's estimates with the truth.

    The model, its environment and the global generators are left as they were, so this may be
    called in the middle of training.

    Args:
        policy: An SB3 model. Any other policy that `policy_values` takes gets the metrics that
            need no critic and no gradient.
        env: The environment that it was trained on, with the wrappers that scale its rewards. A
            model that still has its own needs none, and only a VecEnv takes the place of that.
        seed: Seeds the samples that some metrics take.

    Returns:
        The diagnosis. A metric that cannot be had is None, and its `notes` say why.

    Raises:
        InputError: If the policy or a wrapper has memory, or they do not go together.
        NotConverged: If the policy's own values cannot be computed.

    Examples:
        >>> from stable_baselines3 import PPO
        >>> model = PPO("MlpPolicy", make_sb3_env("iclq/Box3-v0", 8), gamma=1, n_steps=16, seed=0)
        >>> diagnosis = diagnose(model)
        >>> diagnosis.critic_bias > 0.5, diagnosis.slope_cosine  # a new critic says about 0
        (True, None)
    """
    policy = owner_of(policy)
    policy = policy.model if isinstance(policy, BehindNormaliser) else policy
    learner = _view_of(policy)
    env = learner.choose_env(env)
    with measuring(policy, env, seed) as scored:
        return _Examination(policy, learner, scored, seed).diagnosis()


class _Examination:
    """One diagnosis. Each method gives some of its fields, or notes why it cannot."""

    def __init__(
        self, policy: Any, learner: LearnerView, scored: PolicyInEnv, seed: int | None
    ) -> None:
        self._policy, self._learner, self._seed = policy, learner, seed
        self._rng, self._notes = np.random.default_rng(seed), list(learner.notes)
        self._deterministic = scored
        self._wrapped = self._deterministic.wrapped
        self._problem = self._wrapped.env_options.problem
        require_scalar_state(self._problem)
        self._solution = optimum(self._problem)
        self._evaluated: dict[tuple[bool, Problem], Refined] = {}
        self._is_whole = True  # until a metric that applies cannot be had

    def diagnosis(self) -> Diagnosis:
        fields: Fields = {"relative": self._solution.cost > 0}
        try:
            fields |= self._of_policy()
        except InfiniteCost as error:
            finding = f"The policy is unstable: it multiplies E[x^2] by {error.rate:.4g} a step."
            fields |= {"gap": None, "finding": finding}
            self._notes.append("With an infinite cost it has no values to compare anything with.")
            return Diagnosis(**fields, **self._of_data(), notes=self._notes)
        fields |= self._of_data()
        if self._learner.has_critic:
            with self._noting_failure("The critic was not scored"):
                fields |= self._of_critic(self._learner.critic())
        if self._learner.has_policy_gradient:
            with self._noting_failure("The gradient was not scored"):
                fields |= self._of_gradient()
        diagnosis = Diagnosis(**fields, notes=self._notes)
        learns_by_size = self._learner.is_learner and not self._wrapped.shown_options.is_scale_free
        finding = finding_of(diagnosis, learns_by_size, self._is_whole)
        return diagnosis.model_copy(update={"finding": finding})

    def _of_policy(self) -> Fields:
        evaluation = self._evaluate(self._solution, samples=False).evaluation
        weights = evaluation.weights_over(self._wrapped.episode_steps)
        controller = self._deterministic.batched()
        return {
            "gap": evaluation.start_excess / (self._solution.cost or 1.0),
            "excess_by_size": _as_shares(behaviour.excess_by_size(evaluation)),
            "outside_polytope": behaviour.share_outside_polytope(
                evaluation, controller, weights, self._rng
            ),
        }

    def _of_data(self) -> Fields:
        steps = self._wrapped.episode_steps or BREAKDOWN_STEPS
        is_learner = self._learner.is_learner
        controller = self._scored(samples=is_learner).batched()
        exploration = behaviour.explore(controller, self._learner.add_noise, steps, self._rng)
        replayed = self._learner.replayed_sizes(self._wrapped)
        source = "exploration" if is_learner else "own episodes"
        sizes = exploration.sizes if replayed is None else replayed
        return {
            "outside_in_training": exploration.outside_polytope if is_learner else None,
            "size_edges": size_edges(self._problem).tolist(),
            "data_by_size": _as_shares(sum_by_size(self._problem, sizes, np.ones(len(sizes)))),
            "data_source": source if replayed is None else "replay buffer",
        }

    def _of_critic(self, critic: Callable[..., Any]) -> Fields:
        samples, units = self._learner.samples_actions, reward_units(self._wrapped)
        self._learner.check_units(self._wrapped)
        evaluation, error = self._evaluate(self._solution_for_critic(), samples)
        controller = self._scored(samples).batched()
        returns = Returns(evaluation, controller, units, self._learner.entropy_weight)
        if not returns.is_finite:
            self._notes.append(
                "Over an infinite, undiscounted horizon the entropy bonus has no finite sum, so "
                "the critic has nothing to settle on. It is compared with the values without it."
            )
            returns = Returns(evaluation, controller, units)
        self._notes += [f"{remark[0].upper()}{remark[1:]}." for remark in units.remarks]
        score = compare_critic(critic, returns, self._wrapped, self._rng)
        fields: Fields = {"critic_bias": score.bias, "critic_error": score.error}
        for name in ("bias_by_step", "error_by_step", "bias_by_size", "error_by_size"):
            metrics = getattr(score, name).tolist()
            fields[f"critic_{name}"] = [each if np.isfinite(each) else None for each in metrics]
        return fields | {"slope_cosine": score.slope_cosine, "values_error": error}

    def _of_gradient(self) -> Fields:
        controller = self._scored(samples=True).batched()
        if reason := why_not_normal(self._policy):
            raise InputError(f"the true one needs the law of the model's actions, and {reason}")
        evaluation = self._evaluate(self._solution, samples=True).evaluation
        of_cost = true_gradient(evaluation, controller, self._learner.parameters(), self._rng)
        cosines = [cosine(each, -of_cost) for each in self._learner.batch_gradients(self._wrapped)]
        if not np.isfinite(cosines).all():
            raise InputError("the model's own is not finite")
        return {"gradient_cosine": float(np.mean(cosines))}

    def _solution_for_critic(self) -> Solution:
        """A critic predicts returns at its own discount, whatever the problem's is."""
        problem, gamma = self._problem, self._learner.discount
        if gamma is None or gamma == problem.discount:
            return self._solution
        self._notes.append(
            f"The model's gamma is {gamma:g} and the problem's discount {problem.discount:g}, so "
            "it aims at another optimum. Its critic is compared with the values at its own gamma."
        )
        if not 0 < gamma <= 1:
            raise InputError("true values need a gamma above 0 and at most 1")
        terminal = problem.terminal * problem.discount / gamma  # the last reward stays as it is
        cost = problem.to_dict().get("cost", {}) | {"terminal": terminal}
        return optimum(problem.replace(discount=gamma, cost=cost))

    def _evaluate(self, solution: Solution, samples: bool) -> Refined:
        key = (samples, solution.problem)
        if key not in self._evaluated:
            scored = self._scored(samples)
            self._evaluated[key] = evaluate_policy(scored, solution, _TOLERANCES, self._seed)
        return self._evaluated[key]

    def _scored(self, samples: bool) -> PolicyInEnv:
        return self._sampling if samples else self._deterministic

    @cached_property
    def _sampling(self) -> PolicyInEnv:
        return PolicyInEnv.checked(self._policy, self._wrapped, deterministic=False)

    @contextmanager
    def _noting_failure(self, what: str) -> Iterator[None]:
        try:
            yield
        except (InputError, NotConverged, NoFiniteSolution) as error:
            self._is_whole = False
            self._notes.append(f"{what}: {str(error).removeprefix('env: ')}.")


def _as_shares(amounts: Floats) -> list[float] | None:
    total = amounts.sum()
    return (amounts / total).tolist() if 0 < total < np.inf else None


class _SamplingActor(LearnerView):
    """The policy of a compiled agent, which explores by sampling."""

    is_learner = True
    notes = (
        "The critic and the gradient were not scored: a compiled agent's policy carries neither.",
    )


class _UnknownPolicy(LearnerView):
    """A function or a network, whose learner may have had anything."""

    notes = (
        "No critic or gradient was scored: they are reached only through a whole SB3 model. "
        "score_critic takes any other critic.",
    )


def _view_of(policy: Any) -> LearnerView:
    if has_ancestor(policy, "iclq_agents.jax", "NetworkPolicy"):
        return _SamplingActor()
    if isinstance(policy, GainPolicy | RandomPolicy | np.ndarray | list | tuple):
        return LearnerView()
    if not has_ancestor(policy, "stable_baselines3", "BaseAlgorithm"):
        return _UnknownPolicy()
    from iclq_agents.diagnosis.sb3.views import view_of_model  # it needs torch

    return view_of_model(policy)
