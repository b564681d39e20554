"""An AR(1) factor as a Markov chain with the same mean, variance and autocorrelation."""

import numpy as np

from iclq_gym.model.arrays import Floats


def rouwenhorst(persistence: float, deviation: float, states: int) -> tuple[Floats, Floats]:
    """The levels and transitions for f' = persistence f + deviation * standard normal."""
    stay = (1 + persistence) / 2
    # The level counts how many of states - 1 independent two-state chains are up.
    from_up, from_down = [np.ones(1)], [np.ones(1)]
    for _ in range(states - 1):
        from_up.append(np.convolve(from_up[-1], [1 - stay, stay]))
        from_down.append(np.convolve(from_down[-1], [stay, 1 - stay]))
    transition = np.array([np.convolve(from_up[up], from_down[-1 - up]) for up in range(states)])
    reach = deviation * np.sqrt((states - 1) / (1 - persistence**2))
    return np.linspace(-reach, reach, states), transition
