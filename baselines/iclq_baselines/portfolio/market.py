"""A history of returns as a problem: each past period is a scenario."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from iclq_gym.errors import InputError, check_choice
from iclq_gym.model.arrays import Floats, Ints
from iclq_gym.problem import Problem

REGIME_RULES = ("none", "return", "volatility")
_FEWEST_PERIODS = 3


@dataclass(frozen=True)
class Market:
    """How a history is turned into a problem. Rates and returns are fractions for each period."""

    horizon: int
    riskless: tuple[float, ...] = (0.0,)  # one rate, or one for each step
    penalty: float = 0.0
    shorting: bool = False
    rule: str = "none"  # which trailing figure of the equal-weight portfolio sets the regime
    regimes: int = 2
    window: int = 6

    def __post_init__(self) -> None:
        check_choice("regimes", self.rule, REGIME_RULES)
        if self.horizon < 1:
            raise InputError(f"horizon: expected at least 1, got {self.horizon}")
        if len(self.riskless) not in (1, self.horizon) or not min(self.riskless) > -1:
            raise InputError(f"riskless: expected one rate above -100%, or {self.horizon} of them")
        if not 0 <= self.penalty < np.inf:
            raise InputError(f"penalty: expected 0 or more, got {self.penalty}")
        if self.rule != "none" and (
            self.regimes < 2 or self.window < 1 + (self.rule == "volatility")
        ):
            raise InputError(
                "regimes: expected at least 2, and a window of at least 1 (2 for volatility)"
            )

    @property
    def rates(self) -> Floats:
        return np.resize(np.array(self.riskless), self.horizon)

    def labels(self, returns: Floats, fitted: int | None = None) -> Ints:
        """The regime seen before each period and after the last; -1 until a window has passed.

        Regime 0 has the lowest trailing figure. The cuts come from the first `fitted` periods.
        """
        if self.rule == "none":
            return np.zeros(len(returns) + 1, dtype=np.int64)
        fitted = fitted or len(returns)
        if fitted <= self.window:
            raise InputError(f"window: {self.window} periods leave none of the {fitted} to fit on")
        windows = sliding_window_view(returns.mean(axis=1), self.window)
        signal = (1 + windows).prod(axis=1) if self.rule == "return" else windows.std(axis=1)
        shares = np.arange(1, self.regimes) / self.regimes
        cuts = np.quantile(signal[: fitted - self.window], shares)
        return np.append(np.full(self.window, -1), np.searchsorted(cuts, signal))

    def problem(self, returns: Floats) -> Problem:
        """It starts below the wealth threshold, in the regime that the history ends in."""
        labels = self.labels(returns)
        known = labels[:-1] >= 0
        before, after, outcomes = labels[:-1][known], labels[1:][known], returns[known]
        is_in = before == np.arange(1 if self.rule == "none" else self.regimes)[:, None]
        if (fewest := is_in.sum(axis=1).min()) < _FEWEST_PERIODS:
            where = "the history" if self.rule == "none" else "a regime"
            raise InputError(f"{where} has {fewest} periods; at least {_FEWEST_PERIODS} are needed")

        def noise(rate: float) -> dict[str, Any]:
            scenarios = {"A": np.full(len(outcomes), 1 + rate), "B": outcomes - rate}
            if self.rule == "none":
                return scenarios
            chances = is_in / is_in.sum(axis=1, keepdims=True)
            return scenarios | {
                "kind": "table",
                "probability": chances,
                "next_regime": after.tolist(),
            }

        by_step: dict[str, Any] = {"noise": noise(self.riskless[0])}
        if len(set(self.riskless)) > 1:
            by_step = {"stages": [{"noise": noise(rate)} for rate in self.riskless]}
        return Problem(
            horizon=self.horizon,
            cost={"R": self.penalty, "q": 0.0, "terminal": 1.0},
            constraint={} if self.shorting else {"lower": 0.0},
            start={"x": [-1.0], "regime": int(labels[-1])},
            **by_step,
        )
