"""All that is known of what earlier releases stored. It is applied once, as that is loaded.

To rename a setting or to change its meaning, raise the format versions of the files that hold
settings, and add a step here.
"""

import math
from collections.abc import Mapping
from typing import Any

from iclq_agents.learners.catalogue import is_users
from iclq_agents.learners.learner import Tensors
from iclq_agents.runs.record import FORMAT_VERSION, Record
from iclq_gym.envs.actions import WidenedInFormat1
from iclq_gym.envs.env_options import EnvOptions
from iclq_gym.problem import Problem

# Up to 0.2, a gap was measured at the first report after a checkpoint, which was up to so late.
_CURVE_LAG = 0.05
# Release 0.1 stored an infinite number as null. These arguments of SB3 have no other use for that.
_MAY_BE_INFINITE = ("max_grad_norm", "clip_range", "target_noise_clip", "cg_damping")
# Up to 0.3, these took a log_std_init without use_sde, and ignored it.
_WITH_LEARNED_DEVIATION = ("sac", "scale-free-sac", "tqc", "crossq")
# Release 0.3 stored only names. These are Gymnasium's wrappers that a `load` cannot do without.
_ALWAYS_NEEDED = (
    *("DelayObservation", "DiscretizeAction", "FrameStackObservation", "RescaleAction"),
    *("RescaleObservation", "StickyAction", "TimeAwareObservation"),
)


def migrate_record(document: dict[str, Any]) -> dict[str, Any]:
    """The content of a run.json of any format, in today's."""
    if document["format_version"] == FORMAT_VERSION:
        return document
    migrated = document | {"format_version": FORMAT_VERSION}
    if "algorithm" not in document:  # up to 0.2, which had no labels
        migrated |= {"algorithm": document.get("agent"), "curve_lag": _CURVE_LAG}
    if isinstance(settings := document.get("settings"), dict):  # or else it is damaged
        migrated["settings"] = migrate_settings(str(migrated["algorithm"]), settings)
    if isinstance(environment := document.get("environment"), dict):
        wrappers = environment.get("wrappers", [])
        migrated["environment"] = environment | {
            "needed_wrappers": [name for name in wrappers if name in _ALWAYS_NEEDED],
            "has_scale_free": not {"ScaleFree", "VectorScaleFree"}.isdisjoint(wrappers),
        }
    return migrated


def migrate_manifest(document: dict[str, Any]) -> dict[str, Any]:
    """The content of a study.json, with its protocol and each label's algorithm."""
    algorithms = {label: label for label in document["agents"]} | document.get("algorithms", {})
    agents = {
        label: migrate_settings(algorithms[label], settings)
        for label, settings in document["agents"].items()
    }
    return {"protocol": None} | document | {"algorithms": algorithms, "agents": agents}


def migrate_settings(algorithm: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as today's release would have stored them."""
    if is_users(algorithm):  # only it knows what its settings mean
        return dict(settings)
    migrated = {
        key: math.inf if value is None and key in _MAY_BE_INFINITE else value
        for key, value in settings.items()
    }
    if algorithm in _WITH_LEARNED_DEVIATION and not settings.get("use_sde"):
        migrated.pop("log_std_init", None)
        if of_policy := settings.get("policy_kwargs"):
            migrated["policy_kwargs"] = {k: v for k, v in of_policy.items() if k != "log_std_init"}
    return migrated


def migrate_tensors(tensors: Tensors, record: Record, problem: Problem) -> Tensors:
    """An SB3 policy scales its output to the box that it learned in, which 0.1 did not store."""
    is_sb3 = not record.saved_by_agent and any(name.startswith("policy/") for name in tensors)
    if not is_sb3 or "action_bound" in tensors:
        return tensors
    space = EnvOptions(problem, action=record.settings["action"]).action_map.space()
    learned_in = space.widened() if isinstance(space, WidenedInFormat1) else space
    return tensors | {"action_bound": learned_in.high}
