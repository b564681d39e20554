"""Data that would lead to a wrong plan are read rightly, or asked about."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iclq_gym import InputError, read_returns

MONTHS = pd.date_range("2010-01-31", periods=120, freq="ME", name="Date")
DAYS = pd.bdate_range("2015-01-01", periods=400, name="Date")


def walks(dates=MONTHS, deviation=0.04):
    moves = np.random.default_rng(1).normal(deviation / 5, deviation, (len(dates), 2))
    return pd.DataFrame(100 * np.cumprod(1 + moves, axis=0), dates, ["Oak", "Elm"])


def jumped(prices, factor, row=60):
    """Oak's price is multiplied by the factor from that row on."""
    return prices.assign(Oak=prices["Oak"] * np.where(np.arange(len(prices)) < row, 1, factor))


def assert_returns_of(returns, prices, dropped=()):
    right = prices.pct_change()[1:].drop(list(dropped))
    assert list(returns.index) == list(right.index)
    np.testing.assert_allclose(returns, right, atol=1e-12)


@pytest.mark.parametrize("factor", [1 / 2, 1 / 3, 1 / 4, 1 / 7, 1 / 20, 2, 10])
@pytest.mark.parametrize("true", [walks(), walks(DAYS, 0.012)], ids=["monthly", "daily"])
def test_a_split_is_asked_about_and_either_answer_works(read, true, factor):
    raw = jumped(true, factor)
    with pytest.raises(InputError, match=rf"'Oak'.*{true.index[60]:%F}.*split.*--jumps"):
        read(raw.to_csv())
    assert_returns_of(read(raw.to_csv(), jumps="keep"), raw)
    assert_returns_of(read(raw.to_csv(), jumps="drop"), true, [true.index[60]])
    assert_returns_of(read(raw.to_csv(), assets=["Elm"]), true[["Elm"]])
    with pytest.raises(InputError, match="split"):
        read_returns(raw, kind="prices")


@pytest.mark.parametrize("fall", [0.25, 0.35, 0.42, 0.58, 0.61])
def test_another_crash_is_real(read, fall):
    prices = walks()
    prices = jumped(prices, (1 - fall) * prices["Oak"].iloc[59] / prices["Oak"].iloc[60])
    for jumps in ("error", "drop"):
        assert_returns_of(read(prices.to_csv(), jumps=jumps), prices)


@pytest.mark.parametrize(
    ("name", "is_adjusted"),
    [
        ("Adj Close", True),
        ("Oak (adjusted)", True),
        ("OAK - TOT RETURN IND", True),
        ("Close", False),
        ("Oak unadjusted", False),
        ("Close (not split-adjusted)", False),
        ("Oak Nonadjusted", False),
        ("Oak, not adjusted", False),
    ],
)
def test_a_halving_is_real_in_a_column_that_is_named_as_adjusted(read, name, is_adjusted):
    prices = jumped(walks(), 0.5)[["Oak"]].set_axis([name], axis=1)
    assert len(read(prices.to_csv(), jumps="drop")) == 118 + is_adjusted


def test_a_split_in_a_period_that_is_dropped_anyway_is_no_question(read):
    raw = jumped(walks(), 0.5)
    raw.iloc[:70, 1] = np.nan
    assert_returns_of(read(raw.to_csv()), walks()[70:])


@given(st.integers(2, 110), st.integers(1, 8), st.sampled_from(["ME", "BME", "MS", "QE", "YE"]))
def test_no_return_crosses_a_hole(read, start, length, frequency):
    true = walks(pd.date_range("1900-01-01", periods=120, freq=frequency, name="Date"))
    returns = read(true.drop(true.index[start : start + length]).to_csv())
    assert_returns_of(returns, true, true.index[start : start + length + 1])


@pytest.mark.parametrize(("days", "is_hole"), [(9, False), (25, False), (38, False), (60, True)])
def test_a_market_that_was_closed_for_some_weeks_is_no_hole(read, days, is_hole):
    prices = walks(DAYS, 0.012).drop(DAYS[100 : 100 + days])
    assert_returns_of(read(prices.to_csv()), prices, [DAYS[100 + days]] * is_hole)


def test_months_before_daily_prices_are_not_taken_for_days(read):
    prices = walks(MONTHS[:60].append(DAYS), 0.012)
    assert_returns_of(read(prices.to_csv()), prices[59:])
    month_ends = prices.groupby(prices.index.to_period("M")).tail(1)
    assert_returns_of(read(prices.to_csv(), period="month"), month_ends)


@pytest.mark.parametrize("kind", ["prices", "returns"])
def test_a_month_that_a_hole_cuts_short_is_left_out(read, kind):
    true = walks(DAYS, 0.012)
    kept = (true if kind == "prices" else true.pct_change()[1:]).drop(DAYS[110:205])
    returns = read(kept.to_csv(), period="month")
    right = true.resample("ME").last().pct_change().to_period("M")
    assert [*returns["2015-05":"2015-11"].index.month] == [5, 11]
    np.testing.assert_allclose(returns[1:], right.loc[returns.index.to_period("M")[1:]])


def test_a_hole_within_a_year_loses_it_only_for_returns(read):
    prices, hole = walks(), MONTHS[27:31]
    years = [
        [*read(table.drop(hole).to_csv(), period="year").index.year]
        for table in (prices, prices.pct_change()[1:])
    ]
    assert {*years[0]} - {*years[1]} == {2012}


def percent_table(names):
    table = pd.DataFrame(np.random.default_rng(0).normal(0.5, 4, (120, len(names))), MONTHS, names)
    return table.round(2)


@pytest.mark.parametrize(
    "names", [["Mkt-RF", "SMB", "HML"], ["mktrf", "smb"], ["Mkt_RF"], ["Mom"], ["Oak", "Elm"]]
)
@pytest.mark.parametrize("options", [{}, {"kind": "returns", "units": "percent"}])
def test_factors_and_the_riskless_rate_are_assets_only_if_they_are_listed(read, names, options):
    table = percent_table(names).assign(RF=0.25)
    with pytest.raises(InputError, match=r"'RF' are factors.*--assets"):
        read(table.to_csv(), **options)
    np.testing.assert_allclose(read(table.to_csv(), assets=names, **options), table[names] / 100)


def test_tickers_that_spell_a_factor_are_assets(read):
    assert list(read(percent_table(["RF", "CMA", "KEY"]).to_csv())) == ["RF", "CMA", "KEY"]
    assert list(read(walks().set_axis(["RF", "UMD"], axis=1).to_csv())) == ["RF", "UMD"]


LOGS = np.log(walks()).diff()[1:]


@pytest.mark.parametrize(
    "form",
    ["{} log return", "log_ret_{}", "{}LogReturns", "{} LOG DAILY RETURN", "{} return (log)"],
)
@pytest.mark.parametrize(("scale", "options"), [(1, {}), (100, {"units": "percent"})])
def test_columns_that_are_named_log_returns_are_read_so(read, form, scale, options):
    text = (scale * LOGS).rename(columns=form.format).to_csv()
    assert_returns_of(read(text, **options), walks())
    np.testing.assert_allclose(read(text, kind="returns", **options), LOGS)


def test_a_long_table_and_a_frame_name_log_returns_too(read):
    long = LOGS.rename_axis(columns="Ticker").stack().rename("log_return")
    assert_returns_of(read(long.to_csv()), walks())
    assert_returns_of(read_returns(LOGS.add_suffix(" log return")), walks())


@pytest.mark.parametrize("name", ["VOD LN Equity", "Analog Returns", "Logistics"])
def test_other_names_are_no_log_returns(read, name):
    simple = walks()[["Oak"]].pct_change()[1:].set_axis([name], axis=1)
    np.testing.assert_allclose(read(simple.to_csv()), simple)


@pytest.mark.parametrize(
    "text",
    [
        "Monthly log returns\n" + LOGS.to_csv(),
        LOGS.rename(columns={"Oak": "Oak logret"}).to_csv(),
        LOGS.add_suffix("_LN_RET").to_csv(),
    ],
    ids=["in the title", "in one name", "as ln"],
)
def test_log_returns_that_are_named_only_in_part_are_asked_about(read, text):
    with pytest.raises(InputError, match=r"log.*--kind"):
        read(text)
    assert_returns_of(read(text, kind="log-returns"), walks())
    assert_returns_of(read("From which to take log returns\n" + walks().to_csv()), walks())


def test_logs_of_prices_are_refused(read):
    with pytest.raises(InputError, match="logarithms of prices"):
        read(np.log(walks()).add_suffix(" log price").to_csv())


def test_a_vendors_return_that_follows_the_logs_of_prices_is_a_log_return(read):
    table = pd.DataFrame({"Close": jumped(walks(), 0.25)["Oak"], "Return": LOGS["Oak"]})
    assert_returns_of(read(table.rename_axis("Date").to_csv()), walks()[["Oak"]])


@pytest.mark.parametrize("mark", ["k.A.", "not listed", "x"])
@pytest.mark.parametrize("start", [70, 115])
def test_a_series_that_starts_late_is_an_asset(read, mark, start):
    prices = walks()
    prices.iloc[:start, 1] = np.nan
    with pytest.raises(InputError, match=r"under 'Elm'.*--na-values"):
        read(prices.to_csv(na_rep=mark))
    assert_returns_of(read(prices.to_csv(na_rep=mark), na_values=[mark]), prices[start:])


def test_a_fund_that_starts_late_and_only_rises_does_not_count_the_rows(read):
    prices = walks().assign(Oak=[np.nan] * 70 + [*(100 * 1.002 ** np.arange(50))])
    text = prices.reset_index()[["Oak", "Elm", "Date"]].to_csv(index=False)
    assert_returns_of(read(text), prices[70:])


@pytest.mark.parametrize(("scale", "units"), [(1, "fraction"), (100, "percent")])
@pytest.mark.parametrize("is_told_units", [False, True])
def test_returns_beside_the_growth_of_100_ask_for_the_assets(read, scale, units, is_told_units):
    prices = walks(pd.date_range("1980", periods=40, freq="YE", name="Year"), 0.2)
    table = (scale * prices.pct_change()).join(prices.add_suffix(" grown"))[1:]
    with pytest.raises(InputError, match=r"'Oak grown', 'Elm grown' may be.*--assets") as refusal:
        read(table.to_csv(), **({"units": units} if is_told_units else {}))
    assert "--units" not in str(refusal.value)
    assert_returns_of(read(table.to_csv(), assets=["Oak", "Elm"]), prices)


def test_a_cumulative_return_is_no_asset(read):
    with pytest.raises(InputError, match=r"'cum_Oak' may be.*--assets"):
        read(LOGS.assign(cum_Oak=LOGS["Oak"].cumsum() / 10).to_csv(), units="fraction")


def test_cash_beside_calm_funds_is_a_return(read):
    table = (LOGS / 30).assign(Cash=0.005)
    np.testing.assert_allclose(read(table.to_csv(), units="fraction"), table)


def test_one_column_of_returns_among_many_prices_is_no_price(read):
    table = pd.concat([walks().add_suffix(f" {k}") ** k for k in range(1, 8)], axis=1)
    with pytest.raises(InputError, match="--assets"):
        read(table.assign(Ash=LOGS["Oak"]).to_csv())
