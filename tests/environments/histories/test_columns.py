"""Which columns are assets: a table is read rightly, or the reader asks."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from iclq_gym import InputError, read_returns

DAYS = pd.bdate_range("2021-03-01", periods=40, name="Date")
RNG = np.random.default_rng(0)
OAK, ELM, ASH = (50 * np.exp(0.015 * RNG.standard_normal((40, 3)).cumsum(axis=0))).T * [
    [1],
    [3],
    [9],
]
OPEN = np.append(OAK[0], OAK[:-1]) * (1 + 0.002 * RNG.standard_normal(40))
HIGH, LOW = 1.004 * np.maximum(OAK, OPEN), 0.996 * np.minimum(OAK, OPEN)
VOLUME, BETA = RNG.integers(10**5, 10**6, 40), 1.1 + 0.01 * RNG.standard_normal(40).cumsum()


def table(columns, **options):
    return pd.DataFrame(columns, DAYS).to_csv(**options)


def returns_of(*prices):
    return np.transpose([np.diff(each) / each[:-1] for each in prices])


@pytest.mark.parametrize(
    "content",
    [
        table({"Last": OPEN, "Close": OAK}),
        table({"open": OPEN, "high": HIGH, "low": LOW, "close": OAK} | dict.fromkeys("KDJQ", ELM)),
        table({"Price": OAK, "Total Return": 3 * OAK}),
        table({"Close": OAK, "Return (YTD)": OAK / OAK[0] - 1}),
        table({"Close": OAK, "Return": np.diff(np.log(OAK), prepend=np.nan)}),
        table({"NAV": OAK, "Return": 100 * (OAK / np.roll(OAK, 1) - 1)}),
        ",Oak\n,Last Price\n" + table({"PX_LAST": OAK}),
        table({"a": OPEN, "b": HIGH, "c": LOW, "d": OAK, "e": VOLUME}, header=False),
        table({"a": OAK, "b": HIGH, "c": LOW, "d": OPEN}, header=False),
        table({"开盘": OPEN, "收盘": OAK, "最高": HIGH, "最低": LOW, "涨跌": OAK - OPEN}),
        table({"始値": OPEN, "高値": HIGH, "安値": LOW, "終値": OAK}).encode("cp932"),
        table({"Oak": OAK}).replace("Date", "...1"),
    ],
)
def test_one_assets_fields_give_its_close(read, content):
    np.testing.assert_allclose(read(content), returns_of(OAK))


@pytest.mark.parametrize(
    "columns",
    [
        {"Last Price": OAK, "Beta": BETA},
        {"PX_LAST": OAK, "PX_VOLUME": VOLUME, "EQY_BETA": BETA, "PE_RATIO": OAK / 4},
        {"Close (Oak)": OAK, "Close (Elm)": ELM},
        {"Oak Price": OAK, "Oak Beta": BETA, "Elm Price": ELM},
        {"Oak Equity": OAK, "Oak Yield": 90 / OAK, "Elm Equity": ELM},
        {"Bund": OAK, "Ten years": 90 / OAK},
        {"Avaus": OPEN, "Ylin": HIGH, "Alin": LOW, "Päätös": OAK, "Oikaistu": 0.8 * OAK},
        {"Rate of exchange": OAK / 42, "Three months": -0.5 * BETA},
        {"Rate of exchange": OAK / 42, "Elm": 100 * np.gradient(np.log(ELM))},
    ],
)
def test_columns_of_unlike_kinds_are_asked_about(read, columns):
    with pytest.raises(InputError, match=f"{re.escape(next(iter(columns)))}.*--assets"):
        read(table(columns))
    name, prices = next(iter(columns.items()))
    np.testing.assert_allclose(read(table(columns), assets=[name]), returns_of(prices))


@pytest.mark.parametrize(
    "columns",
    [
        {"Value": OAK, "Growth": ELM, "Momentum": ASH},
        {"Gold Price": OAK, "S&P 500": ELM, "Oil Price": ASH},
        {"SPY": OAK, "IVV": 2 * OAK, "MOM": ELM},
        {"SPY US Equity": OAK, "IVV US Equity": 2 * OAK},
        {"SLOT": OAK, "LOW": ELM, "NAV": ASH, "IBM": 40 * BETA, "CAT": OAK * ELM, "F": ELM * ASH},
    ],
)
def test_assets_stay_assets(read, columns):
    np.testing.assert_allclose(read(table(columns)), returns_of(*columns.values()))


@pytest.mark.parametrize(("periods", "count"), [(13, 10), (13, 100), (60, 4), (60, 10)])
def test_funds_that_move_with_one_market_are_seldom_asked_about_and_never_dropped(
    read, periods, count
):
    shapes = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        moves = 0.03 * (rng.standard_normal((periods, count)) + rng.standard_normal((periods, 1)))
        months = pd.date_range("2015-01-01", periods=periods, freq="ME")
        prices = pd.DataFrame(100 * np.exp(moves.cumsum(axis=0)), months).add_prefix("Fund ")
        with suppress(InputError):
            shapes.append(read(prices.to_csv()).shape)
    assert (len(shapes) >= 18, {*shapes}) == (True, {(periods - 1, count)})


def test_hourly_bars_take_their_times_from_the_next_column(read):
    hours = pd.date_range("2021-03-01", periods=40, freq="h")
    bars = [hours.strftime("%Y.%m.%d"), hours.strftime("%H:%M"), OPEN, HIGH, LOW, OAK, VOLUME]
    returns = read(pd.DataFrame(dict(enumerate(bars))).to_csv(header=False, index=False))
    np.testing.assert_allclose(returns, returns_of(OAK))


@pytest.mark.parametrize(
    "content",
    [
        "Ticker,Close\nAA,10\nAA,11\nBB,50\nBB,52\n",
        pd.DataFrame({"t": range(40, 0, -1), "Oak": OAK}).to_csv(index=False),
        table({"Index Total Return": 50 * OAK}),
    ],
)
def test_what_would_be_misread_is_refused(read, content):
    with pytest.raises(InputError, match=r"\(--"):
        read(content)


CRSP = """PERMNO,date,TICKER,PRC,RET
11,20210129,OAK,100,C
11,20210226,OAK,-102,0.02
11,20210331,OAKS,51.51,0.01
11,20210430,OAKS,51.51,0
22,20210129,ELM,20,0.03
22,20210226,ELM,21,0.05
22,20210331,ELM,18.9,-0.1
22,20210430,ELM,18.9,0
"""


def test_a_vendors_return_beats_its_price_and_a_name_beats_a_number(read):
    returns = read(CRSP)
    assert returns.to_dict("list") == {"OAKS": [0.02, 0.01, 0], "ELM": [0.05, -0.1, 0]}
    assert list(read(CRSP, assets=["22"])) == ["22"]
    assert list(read(CRSP.replace("TICKER", "EXCHANGE"))) == ["11", "22"]
    assert read(CRSP, kind="prices", jumps="keep")["OAKS"].min() == pytest.approx(-0.495)


def test_a_negative_prc_is_a_midpoint(read):
    np.testing.assert_allclose(read(CRSP, column="PRC", jumps="keep")["OAKS"], [0.02, -0.495, 0])


def test_a_repeated_name_does_not_bar_the_others(read):
    text = table({"Oak": OAK, "Elm": ELM, "Ash": ASH}).replace("Ash", "Elm")
    np.testing.assert_allclose(read(text, assets=["oak"]), returns_of(OAK))


PRICES = pd.DataFrame({"Oak": OAK, "Elm": ELM})


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (PRICES.to_csv(index=False), {}),
        (PRICES.to_csv(index=False, header=False), {}),
        (PRICES.set_axis([0, 1], axis=1).to_csv(), {}),
        (PRICES.set_axis(range(1690, 1730)).to_csv(), {}),
        (PRICES.set_axis(1991.496 + np.arange(40) / 260).to_csv(index_label="t"), {}),
        (PRICES.to_csv() + "Mean,50,150\n", {}),
        ((PRICES * 1e4).round().to_csv(index=False), {}),
        (PRICES.set_axis([7203, 6758], axis=1).to_csv(index=False), {}),
        (PRICES.rename("T{}".format).to_csv(index_label="Weeks"), {}),
        (PRICES.rename("week {} of 2020".format).to_csv(), {"date_column": "none"}),
        (PRICES.pct_change()[1:].to_csv(index=False, header=False, sep=" "), {}),
        ((1 + PRICES.pct_change()[1:]).to_csv(index=False), {"kind": "ratios"}),
    ],
)
def test_a_table_without_dates_is_read_as_it_stands(read, content, options):
    returns = read(content, **options)
    np.testing.assert_allclose(returns, returns_of(OAK, ELM), atol=1e-5)
    assert returns.attrs["frequency"] == "undated"
    with pytest.raises(InputError, match="no dates"):
        read(content, period="month", **options)


@pytest.mark.parametrize(
    "index",
    [DAYS, DAYS.tz_localize("Asia/Tokyo"), DAYS.to_period("D"), DAYS.astype(str), range(40)],
)
def test_a_frame_with_its_kind_is_taken_at_its_word(index):
    frame = pd.DataFrame({"Close": OAK, "Volume": 90 / OAK, 3: ELM}, index)
    returns = read_returns(frame, kind="prices")
    np.testing.assert_allclose(returns, returns_of(OAK, 90 / OAK, ELM))
    assert list(returns) == ["Close", "Volume", "3"]
    with pytest.raises(InputError, match="separate assets"):
        read_returns(frame)


def test_a_frames_dates_belong_in_its_index():
    with pytest.raises(InputError, match="'Date' has no numbers"):
        read_returns(pd.DataFrame({"Oak": OAK}, DAYS).reset_index())
    months = pd.DataFrame({"Oak": [121.0, 110, 100]}, [202103, 202102, 202101])
    np.testing.assert_allclose(read_returns(months, kind="prices"), [[0.1], [0.1]])
