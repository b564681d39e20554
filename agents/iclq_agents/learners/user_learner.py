"""A user's own algorithm as a learner."""

import difflib
from typing import Any

import numpy as np

from iclq_agents.learners.broken_rule import BrokenRule
from iclq_agents.learners.env_maker import ENV_OPTIONS
from iclq_agents.learners.learner import Diverged, Learner, Tensors
from iclq_agents.learners.read_settings import ReadSettings
from iclq_agents.learners.training import Training, require_named_env
from iclq_agents.learners.user_code import UserCode, reporting_faults_of
from iclq_baselines.gap.measure import table_of
from iclq_gym.envs.mappings import CLOSEST
from iclq_gym.errors import InputError

DEFAULTS: dict[str, Any] = {"steps": 100_000, "observation": "features", "action": "gain"}


class UserLearner(Learner):
    """Nothing is pickled, so its state is what it saves itself, or else a table of gains."""

    def __init__(self, training: Training, name: str, code: UserCode | None = None) -> None:
        super().__init__(training)
        self.name, self._code = name, code

    @property
    def policy(self) -> Any:
        return self.training.last_policy

    def learn(self) -> None:
        training, given = self.training, self.training.settings.copy()
        with reporting_faults_of(self.name):
            try:
                policy = (self._code or UserCode.named(self.name)).train(training)
            except (FloatingPointError, OverflowError) as error:
                raise Diverged(str(error)) from error
            except KeyError as error:
                _explain_withheld_key(error, training.env_maker.withheld)
                raise
        if policy is None:
            raise InputError(f"{self.name}: it must return a policy, and returned None")
        require_named_env(training)
        _check_all_were_read(given, training.usage.has_left_process)
        training.last_policy = policy
        if not training.steps_counted:
            training.steps_done = max(training.steps_done, training.steps)

    def state(self, resumable: bool) -> Tensors:
        if self.training.saved is not None:
            return self.training.saved
        table = None if self.policy is None else table_of(self.policy, self.training.scored_env)
        if isinstance(table, tuple):  # one for each part
            return {f"gains.{k}": np.array(own) for k, own in enumerate(table)}
        return {} if table is None else {"gains": np.array(table)}

    def restore(self, tensors: Tensors) -> None:
        """Take up a table of gains."""
        if not tensors:
            raise InputError(
                f"{self.name}: the run holds no policy, only its results. To store one, call "
                "training.save(tensors), and write a load(tensors, training) beside the function"
            )
        env = self.training.make_env(observation="state", action="control", mapping=CLOSEST)
        self.training.score_on(env)
        if "gains" in tensors:
            self.training.last_policy = tensors["gains"]
        else:
            self.training.last_policy = [tensors[f"gains.{k}"] for k in range(len(tensors))]

    def load(self, tensors: Tensors) -> None:
        """Take up what the agent saved, through its own `load`."""
        if self._code is None:  # a folder does not get to choose what is imported
            raise InputError(
                f"the run's policy is rebuilt by its agent's own code. If you trust that, pass "
                f"--agent {self.name} (in Python, agent= to load_run)"
            )
        if self._code.load is None:
            raise InputError(f"{self.name}: there is no load(tensors, training) beside it")
        with reporting_faults_of(f"the `load` of {self.name}"):
            copies = {name: np.array(array) for name, array in tensors.items()}
            self.training.last_policy = self._code.load(copies, self.training)
        if self.policy is None:
            raise InputError(f"the `load` of {self.name} must return a policy, and returned None")


def _explain_withheld_key(error: KeyError, withheld: set[str]) -> None:
    """Raise BrokenRule if the key is one that a run's `info` has only on request."""
    if (key := str(*error.args[:1])) in withheld:
        option = "told_regime" if key == "regime" else "told_constraint"
        raise BrokenRule(
            f"the agent raised KeyError: {error}. If it read that from `info`, make the "
            f"environment with {option}=True, which labels the run so"
        ) from error


def _check_all_were_read(settings: ReadSettings, has_other_processes: bool) -> None:
    read = settings.read.union(ENV_OPTIONS if has_other_processes else ())
    for key in [key for key in settings if key not in read]:
        if key in DEFAULTS and settings[key] == DEFAULTS[key]:
            continue  # the run has it unasked
        hint = "".join(
            f" Did you mean {each!r}?" for each in difflib.get_close_matches(key, read, 1)
        )
        if own := sorted(read.difference(DEFAULTS, ENV_OPTIONS, ["infeasibility_penalty"])):
            hint += f" It reads {', '.join(map(repr, own))}."
        where = ", in its own process and not only in workers" if has_other_processes else ""
        raise BrokenRule(
            f"settings: the agent never read {key!r}, so it did not apply.{hint} Leave it out, "
            f"or read it from training.settings{where}. In a study, a setting for one agent alone "
            "is LABEL.key"
        )
