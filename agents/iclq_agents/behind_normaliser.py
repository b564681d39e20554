"""A stored model together with its normaliser, as one policy of the plain environment."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray


@dataclass(frozen=True)
class BehindNormaliser:
    """It takes raw observations. `model` is the SB3 model, which takes normalised ones."""

    model: Any

    def predict(
        self,
        observation: NDArray[Any],
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[NDArray[Any], Any]:
        """The actions and any state, as SB3's models answer."""
        seen = self.model.get_vec_normalize_env().normalize_obs(observation)
        return self.model.predict(seen, state, episode_start, deterministic)
