import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cases import ROOT
from iclq_baselines import heuristic, measure_gap
from iclq_gym import load_problem
from iclq_scripts.portfolio.saved_market import SavedMarket

PRICES = ROOT / "examples" / "synthetic_prices.csv"


def write_returns(returns, frequency):
    dates = pd.date_range("2020-01-01", periods=len(returns), freq=frequency, name="Date")
    pd.DataFrame({"Oak, Inc.": returns}, dates).to_csv("returns.csv")


def test_ruin_is_reported_above_the_holdings_and_reaches_no_target(iclq):
    write_returns([0.03, -0.02] * 3 + [-0.1, -0.1, 0.2], "ME")
    command = "portfolio returns.csv --horizon 3 --target 8% --first-fit 6 --overwrite"
    result = iclq(command, "--json").json
    plan, equal = (result["out_of_sample"][name] for name in ("Dynamic plan", "Equal weights"))
    assert (plan["ruined"], plan["reached_target"], plan["mean"] > 108) == (1, 0, True)
    assert (
        plan["lowest_wealth"] == plan["stopped_at_ruin"]["mean"] == pytest.approx(-53.52, abs=0.01)
    )
    assert (equal["ruined"], equal["peak_leverage"]) == (0, pytest.approx(1))
    for shown in (iclq(command).out, Path("returns-portfolio.html").read_text()):
        order = [shown.index(words) for words in ("can ruin", "too few", "hold today")]
        assert order == sorted(order)
        assert "stopped at ruin" in shown


@pytest.mark.parametrize(
    ("frequency", "per_year"),
    [("B", 252), ("D", 365), ("W", 52), ("2W", 26), ("ME", 12), ("6ME", 2)],
)
def test_rates_are_annual_and_an_absurd_target_is_named(iclq, frequency, per_year):
    write_returns([0.011, -0.009] * 10, frequency)
    result = iclq("portfolio returns.csv --target 8% --riskless 0.01% --json").json
    assert result["annual_target"] == pytest.approx(1.08 ** (per_year / 12) - 1)
    assert result["annual_riskless"] == pytest.approx(1.0001**per_year - 1)
    assert any("--period month" in each for each in result["warnings"]) == (per_year > 26)


@pytest.mark.parametrize(
    ("frequency", "options", "annual"),
    [("B", "", "403%"), ("W", "", "39.6%"), ("ME", "--horizon 1", "152%"), ("YE", "", "0.643%")],
)
def test_a_default_target_out_of_proportion_is_asked_for(iclq, frequency, options, annual):
    write_returns([0.03, -0.02] * 20, frequency)
    message = " ".join(iclq(f"portfolio returns.csv {options}", status=2).err.split())
    assert f"{annual} a year" in message
    assert not [*Path().glob("*.html")]
    advice = re.search(r"--target \S+", message)[0]
    result = iclq(f"portfolio returns.csv {options} {advice} --json").json
    assert result["annual_target"] == pytest.approx(0.05, abs=1e-3)


def test_a_default_target_that_takes_great_leverage_is_asked_for(iclq):
    np.savetxt("returns.csv", [0.0105, -0.0095] * 20)
    assert "times the wealth" in " ".join(iclq("portfolio returns.csv", status=2).err.split())
    assert iclq("portfolio returns.csv --target 8% --json").json["leverage"] > 5


def test_a_single_period_is_too_short_for_any_target(iclq):
    write_returns([0.01, -0.01] * 5, "B")
    assert "at least 3" in " ".join(
        iclq("portfolio returns.csv --period month", status=2).err.split()
    )


def test_the_command_asks_about_a_split(iclq):
    prices = pd.read_csv(PRICES, skiprows=2, index_col="Date")
    prices.iloc[50:, 0] /= 4
    prices.to_csv("raw.csv")
    assert "--jumps" in iclq("portfolio raw.csv", status=2).err
    assert f"{len(prices) - 2} monthly returns" in iclq("portfolio raw.csv --jumps drop").out


def test_a_history_without_dates_has_a_plan_but_no_annual_rates(iclq):
    np.savetxt("returns.csv", [[0.03, 0.01], [-0.02, 0.01], [0.01, -0.01]] * 10, delimiter=",")
    result = iclq("portfolio returns.csv --horizon 2 --target 1% --json").json
    assert (result["annual_target"], result["windows"]) == (None, 7)


def test_a_policy_on_a_saved_market_is_shown_in_money(iclq):
    write_returns([0.5, 0.06, 0.05, 0.04, -0.04] * 3, "ME")
    options = "--wealth 50 --horizon 3 --target 8% --penalty 0.001 --save-task market.toml --json"
    planned = iclq(f"portfolio returns.csv {options}").json
    shown = iclq("gap market.toml optimal --json").json["portfolio"]
    assert shown["holdings"] == pytest.approx(planned["holdings"])
    assert (shown["mean"], shown["deviation"] ** 2) == pytest.approx((54, planned["variance"]))
    text = iclq("train market.toml --agent model-based --steps 2000 --out run").out
    assert all(words in text for words in ("Oak, Inc.", "final wealth: deviation", "54.00"))

    problem = load_problem("market.toml")
    table = heuristic("optimal", problem)
    cost = measure_gap(lambda seen: table(seen), problem).cost
    simulated = SavedMarket.of(problem).investor(lambda seen: table(seen), problem, cost)
    assert 0 < abs(simulated.mean - 54) < 2 * simulated.mean_error < 0.1
    assert simulated.deviation == pytest.approx(shown["deviation"], rel=0.03)


def test_a_market_saved_by_the_first_release_has_the_default_goal(iclq):
    iclq(f"portfolio {PRICES} --save-task market.toml")
    problem = load_problem("market.toml").replace(about="Assets: Alder, Birch, Cedar, Dogwood")
    assert SavedMarket.of(problem).planner.mean == pytest.approx(108)
    assert SavedMarket.of(problem.replace(about="Assets: Alder")) is None


def test_a_plan_without_variance_has_a_page_and_a_note(iclq):
    np.savetxt(
        "returns.csv", 0.05 * np.random.default_rng(0).standard_normal((8, 12)), delimiter=","
    )
    result = iclq("portfolio returns.csv --shorting --target 8% --json").json
    assert (result["variance"] < 1e-9, "arbitrage" in result["notes"][-2]) == (True, True)
