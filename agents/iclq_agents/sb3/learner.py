"""An algorithm of SB3 or sb3-contrib as a learner."""

import inspect
import pkgutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.utils import ConstantSchedule
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize

from iclq_agents.learners.broken_rule import BrokenRule
from iclq_agents.learners.frames import OnFrames, frames_of
from iclq_agents.learners.learner import Diverged, Learner, SettingKeys, Tensors
from iclq_agents.learners.training import Training
from iclq_agents.sb3.bootstrap import BatchedBootstrap
from iclq_agents.sb3.log_ppo import LogPPO
from iclq_agents.sb3.scale_free import ScaleFreeReplayBuffer
from iclq_agents.sb3.settings import arguments_for, setting_keys
from iclq_agents.sb3.state import restore_state, save_state
from iclq_agents.sb3.vec_env import IclqVecEnv
from iclq_gym import VectorScaleFree
from iclq_gym.envs.interface import interface_of
from iclq_gym.envs.usage import BudgetSpent
from iclq_gym.errors import InputError
from iclq_gym.formats.files import make_writable_folder


class Sb3Learner(Learner):
    """Runs the `algorithm`, named as module:class; with `scale_free`, behind that wrapper."""

    @classmethod
    def setting_keys(cls, **description: Any) -> SettingKeys:
        return setting_keys(pkgutil.resolve_name(description["algorithm"]))

    def __init__(self, training: Training, algorithm: str, scale_free: bool = False) -> None:
        super().__init__(training)
        torch.set_num_threads(1)
        settings, kind = training.settings, pkgutil.resolve_name(algorithm)
        self._frames = frames_of(settings)
        if self._frames > 1 and issubclass(kind, RecurrentPPO):
            raise InputError("frames: this agent has a memory of its own, and takes one frame")
        accepted, options = inspect.signature(kind).parameters, arguments_for(kind, settings)
        env = self._make_env(scale_free, sums_rewards="gamma" not in accepted)
        if "gamma" in accepted:
            options["gamma"] = training.discount
        if scale_free and "replay_buffer_class" in accepted:
            options["replay_buffer_class"] = ScaleFreeReplayBuffer
        if settings.get("action_noise"):
            ones = np.ones(env.action_space.shape or ())
            options["action_noise"] = NormalActionNoise(0 * ones, settings["action_noise"] * ones)
        try:
            self.model = kind(env=env, seed=training.seed, **options)
        except (AssertionError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"settings: {kind.__name__} refused them: {error}") from None
        if "log_std_final" in settings:
            self._freeze_log_std()
        if not (options.get("tensorboard_log") or options.get("verbose")):
            # Left to itself, SB3 would make a folder for logs that nobody asked for.
            self.model.set_logger(Logger(None, []))

    @property
    def policy(self) -> BaseAlgorithm | OnFrames:
        return self.model if self._frames == 1 else OnFrames(self._act_on_frames, self._frames)

    def learn(self) -> None:
        model, done = self.model, self.model.num_timesteps
        device = str(self.training.settings.get("device", "cpu"))
        if device.startswith("cuda") and model.device.type != "cuda":  # a stored run still loads
            raise BrokenRule(f"device: torch sees no {device}. Set device=cpu")
        if self.training.protocol is not None:
            self.training.usage.limit = self.training.steps  # no callback could stop ARS there
        if model.tensorboard_log:
            folder = Path(model.tensorboard_log)
            make_writable_folder(folder, f"tensorboard_log: cannot write to {folder}")
        if done:  # a resumed run must not see the same noise again
            model.set_random_seed((self.training.seed + done) % 2**32)
        callbacks: list[BaseCallback] = [_Reporter(self.training, self.policy)]
        if isinstance(model, OnPolicyAlgorithm) and not isinstance(model, LogPPO | RecurrentPPO):
            callbacks.append(BatchedBootstrap())
        before = model.policy.parameters_to_vector()
        with suppress(BudgetSpent):
            model.learn(self.training.steps - done, callbacks, reset_num_timesteps=not done)
        _check_finite(model.policy)
        if np.array_equal(before, model.policy.parameters_to_vector()):
            start = getattr(model, "learning_starts", 0)
            cause = f", since learning_starts is {start:,}" if model.num_timesteps <= start else ""
            self.warn_of_no_learning(model.num_timesteps - done, cause)

    def state(self, resumable: bool) -> Tensors:
        return save_state(self.model, with_replay=resumable)

    def restore(self, tensors: Tensors) -> None:
        restore_state(self.model, tensors, self.training.steps_done)

    def log(self, steps: int, metrics: dict[str, float]) -> None:
        if self._has_log:
            for name, value in metrics.items():
                self.model.logger.record(name, value)
            self.model.logger.dump(steps)

    def close_log(self) -> None:
        if self._has_log:
            self.model.logger.dump(self.training.steps_taken)
            self.model.logger.close()

    @property
    def _has_log(self) -> bool:
        return bool(self.model.tensorboard_log) and hasattr(self.model, "_logger")  # from learn()

    def _act_on_frames(self, frames: np.ndarray, deterministic: bool) -> np.ndarray:
        if normaliser := self.model.get_vec_normalize_env():
            frames = normaliser.normalize_obs(frames)
        return self.model.predict(frames, deterministic=deterministic)[0]

    def _freeze_log_std(self) -> None:
        """Make the policy's log deviation a buffer, which `_Reporter` then sets.

        A parameter that needs no gradient would not do, since TRPO differentiates them all.
        """
        settings = self.training.settings
        if not (hasattr(self.model.policy, "log_std") and "log_std_init" in settings):
            raise InputError("log_std_final: only an agent with a log_std_init has it")
        if not isinstance(final := settings["log_std_final"], int | float):
            raise InputError(f"log_std_final: expected a number, got {final!r}")
        log_std = self.model.policy.log_std.detach()
        del self.model.policy.log_std
        self.model.policy.register_buffer("log_std", log_std)

    def _make_env(self, scale_free: bool, sums_rewards: bool) -> VecEnv:
        training, settings = self.training, self.training.settings
        shown = interface_of(training.make_env()).env_options
        if scale_free and not (shown.is_scale_free or shown.observation == "belief"):
            raise InputError(
                'settings: this agent needs the observation "scale_free" or "belief", and the '
                'action "gain"'
            )
        inner: Any = training.make_vec(
            settings["num_envs"],
            observation=(shown.observing("state") if scale_free else shown).observation,
            autoreset_mode="Disabled",
        )
        inner = training.score_on(VectorScaleFree(inner) if scale_free else inner)
        env: VecEnv = IclqVecEnv(inner, training.discount if sums_rewards else 1.0, brief=True)
        if self._frames > 1:
            env = VecFrameStack(env, self._frames)
        if not (settings["normalize_reward"] or settings["normalize_observation"]):
            return env
        normalised = VecNormalize(  # its default discount and clipping would change the problem
            env,
            norm_obs=settings["normalize_observation"],
            norm_reward=settings["normalize_reward"],
            clip_reward=settings.get("clip_reward", np.inf),
            gamma=training.discount,
        )
        training.score_on(normalised)  # so that the run lists it
        if self._frames > 1:  # the policy then stacks and normalises by itself
            training.score_on(inner)
        return normalised


class _Reporter(BaseCallback):
    def __init__(self, training: Training, policy: BaseAlgorithm | OnFrames) -> None:
        super().__init__()
        self._training, self._policy = training, policy

    def _on_training_start(self) -> None:
        self._follow_schedules()  # ARS reads its rate before its first rollout

    def _on_rollout_start(self) -> None:
        self._follow_schedules()

    def _on_step(self) -> bool:
        # ARS counts each step of a vector env once for every environment in it, so set it right.
        self.model.num_timesteps = self._training.steps_taken
        self._forget_old_rewards()
        self._training.report(self.model.num_timesteps, self._policy)
        return True

    def _follow_schedules(self) -> None:
        """Set the learning rate, and any scheduled exploration, by the steps taken so far.

        SB3 would take the rate from where a rollout ends, which gives the last update the rate 0,
        and ARS would measure its progress against the steps that were left when it resumed.
        """
        model: Any = self.model
        settings, share = self._training.settings, model.num_timesteps / self._training.steps
        model.lr_schedule = ConstantSchedule(model.learning_rate(1 - share))
        if "log_std_final" in settings:
            ends = (settings["log_std_init"], settings["log_std_final"])
            model.policy.log_std.fill_(np.interp(share, (0, 1), ends))

    def _forget_old_rewards(self) -> None:
        """The first policies can cost thousands of times more than later ones.

        A normaliser that remembered them for ever would shrink later rewards to nothing.
        """
        normaliser, memory = (
            self.model.get_vec_normalize_env(),
            self._training.settings.get("reward_memory"),
        )
        if normaliser is not None and memory:
            normaliser.ret_rms.count = min(normaliser.ret_rms.count, memory)


def _check_finite(policy: BasePolicy) -> None:
    if not all(weights.isfinite().all() for weights in policy.parameters()):
        raise Diverged("the network's weights are no longer finite")
    log_std = getattr(policy, "log_std", None)
    if log_std is not None and not log_std.exp().log().isfinite().all():
        raise Diverged("the deviation of the policy's noise went to 0 or to infinity")
