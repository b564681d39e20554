"""Hides the regime of a scalar problem that asks for it, or says why that cannot be done."""

from collections.abc import Sequence

import numpy as np

from iclq_gym.errors import InputError
from iclq_gym.formats.noise_tables import Noise
from iclq_gym.formats.problem_fields import HIDDEN_FORMAT, ProblemFields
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
    if not 1 < (regimes := len(shown.start_regimes)) <= _MOST_REGIMES:
        remedy = "Merge the most alike" if regimes > 1 else "Add one"
        raise InputError(
            f"noise.hidden: needs two or three regimes, for more make too large a grid of beliefs; "
            f"got {regimes}. {remedy}, or leave out `hidden`"
        )
    for t, noise in enumerate(noises):
        _check_noise("noise" if len(noises) == 1 else f"stages[{t}].noise", noise)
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
    return fields._replace(
        system=system, document=fields.document | {"format_version": HIDDEN_FORMAT}
    )


def _check_noise(key: str, noise: Noise) -> None:
    if not noise.is_hidden:  # a single law would lead to regime 0, and so give the regime away
        raise InputError(
            f'{key}: the regime is hidden at all steps or at none. Give it the kind "regimes" and '
            "hidden = true, as another step has. For a step that tells nothing, repeat one law"
        )
    for law in noise.laws:
        if law.mixture().spread.size:
            raise InputError(
                f"{key}: hidden regimes need laws of scenarios, since a normal law has endless "
                "outcomes. Give the regimes the same scenarios, with probabilities of their own"
            )
        if len(law.successors) > 1:
            raise InputError(f'{key}: its outcome shows the next regime; use the kind "regimes"')
