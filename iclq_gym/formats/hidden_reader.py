"""Hides the regime of a scalar problem that asks for it, or says why that cannot be done."""

from collections.abc import Sequence

import numpy as np

from iclq_gym.errors import InputError
from iclq_gym.formats.noise_tables import Noise
from iclq_gym.formats.probing_reader import probing_system
from iclq_gym.formats.problem_fields import HIDDEN_FORMAT, PROBING_FORMAT, ProblemFields
from iclq_gym.limits import BLOW_UP, check_limit
from iclq_gym.model.systems.hidden import HiddenSystem
from iclq_gym.model.systems.scalar import ScalarSystem

_MOST_REGIMES = 3  # a grid of beliefs over more is too coarse to bracket the optimum


def hide_regime(fields: ProblemFields, noises: Sequence[Noise]) -> ProblemFields:
    """The same problem, with its regime hidden. There is a noise for each of its stages."""
    shown = ScalarSystem.of(fields.system)
    if fields.horizon is None:
        raise InputError(
            "noise.hidden: needs a finite horizon, from which the optimum is bracketed backward. "
            "With a discount, a long one comes close"
        )
    keyed = {f"stages[{t}].noise" if noises[1:] else "noise": n for t, n in enumerate(noises)}
    for key, noise in keyed.items():
        _check_is_hidden_alike(key, noise, noises[0])
    system = (_hidden_system if noises[0].shows_outcomes else probing_system)(shown, keyed)
    has_new_key = any("outcomes_seen" in noise.table for noise in noises)
    version = PROBING_FORMAT if has_new_key else HIDDEN_FORMAT
    return fields._replace(system=system, document=fields.document | {"format_version": version})


def _check_is_hidden_alike(key: str, noise: Noise, first: Noise) -> None:
    if not noise.is_hidden:  # a single law would lead to regime 0, and so give the regime away
        raise InputError(
            f'{key}: the regime is hidden at all steps or at none. Give it the kind "regimes" and '
            "hidden = true, as another step has. For a step that tells nothing, repeat one law"
        )
    if noise.shows_outcomes != first.shows_outcomes:
        raise InputError(f"{key}.outcomes_seen: it must be the same at all steps")
    if any(len(law.successors) > 1 for law in noise.laws):
        raise InputError(f'{key}: its outcome shows the next regime; use the kind "regimes"')


def _hidden_system(shown: ScalarSystem, noises: dict[str, Noise]) -> HiddenSystem:
    if not 1 < (regimes := len(shown.start_regimes)) <= _MOST_REGIMES:
        remedy = "Merge the most alike" if regimes > 1 else "Add one"
        raise InputError(
            f"noise.hidden: needs two or three regimes, for more make too large a grid of beliefs; "
            f"got {regimes}. {remedy}, or leave out `hidden`"
        )
    for key, noise in noises.items():
        if any(law.spread.size for law in noise.matrix_laws):
            raise InputError(
                f"{key}: hidden regimes need laws of scenarios, since a normal law has endless "
                "outcomes. Give the regimes the same scenarios, with probabilities of their own; "
                "or keep two normal laws, and hide (A, B) too, with outcomes_seen = false"
            )
    system = HiddenSystem.hiding(shown)
    for step in system.markov_steps.values():
        check_limit("noise", len(step.outcomes), "outcomes of hidden regimes")
        if np.abs(step.outcomes).max() > BLOW_UP:
            raise InputError(f"noise: (A, B) is observed, so it must be within {BLOW_UP:g} of 0")
        if len(np.unique(step.outcomes.astype(np.float32), axis=0)) < len(step.outcomes):
            raise InputError(
                "noise: two scenarios differ by less than an observation in float32 shows, and yet "
                "would tell the regimes apart. Round them, so that those meant to be equal are"
            )
    return system
