import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from iclq_gym import InputError, read_returns

DATES = pd.to_datetime(["2020-01-31", "2020-02-28", "2020-03-31", "2020-04-30"])
ONE, TWO = [1000.5, 1100.55, 990.495, 990.495], [50.0, 51.0, 51.51, 46.359]
RETURNS = [[0.1, 0.02], [-0.1, 0.01], [0.0, -0.1]]


def lines(header, row, dates="%Y-%m-%d"):
    rows = zip(DATES.strftime(dates), ONE, TWO, strict=True)
    return "\n".join([header, *(row.format(d=d, a=a, b=b) for d, a, b in rows)]) + "\n"


WIDE = lines("Date,One,Two", "{d},{a},{b}")


FORMS = {
    "clean": WIDE,
    "utf-16": WIDE.encode("utf-16"),
    "latin-1 title": ("Cours de clôture\r\n\r\n" + WIDE + "\nSource: à nous").encode("latin-1"),
    "dated title": "Exported,2024-05-06\n\n" + WIDE,
    "newest first": "\n".join(WIDE.split()[:1] + WIDE.split()[:0:-1]),
    "decimal comma": lines("\ufeffDatum;One;Two", "{d};{a} €;{b}", "%d/%m/%Y").replace(".", ","),
    "thousands": lines("date,One,Two", '{d},"${a:,}",${b}', "%m/%d/%y"),
    "month names": lines("\tOne\tTwo", "{d}\t{a}\t{b}", "%b %d, %Y"),
    "yyyymm": lines(",One,Two", "{d}, {a}, {b}", "%Y%m"),
    "times": lines("Date,One,Two", "{d} 00:00:00-05:00,{a},{b}"),
    "row numbers": ",Date,One,Two\n"
    + "\n".join(f"{k},{r}" for k, r in enumerate(WIDE.split()[1:])),
    "long": lines("Ticker,Date,Close,Volume", "One,{d},{a},7\nTwo,{d},{b},9"),
    "fields first": lines(
        "Price,Adj Close,Adj Close,Close,Close\nTicker,One,Two,One,Two\nDate,,,,", "{d},{a},{b},5,6"
    ),
    "tickers first": lines(",One,,Two,\nDate,Close,Volume,Close,Volume", "{d},{a},1,{b},2"),
    "joined names": lines("Date,One.Close,One.Volume,Two.Close,Two.Volume", "{d},{a},1,{b},2"),
    "units row": lines("Date,One,Two\n,USD,USD", "{d},{a},{b}"),
    "volume beside": lines("Date,One,Two,Volume", "{d},{a},{b},100"),
    "percent signs": "Date,One,Two\n2020-02,10%,2%\n2020-03,(10%),1%\n2020-04,0%,-10%",
    "percent sizes": "Monthly\n,One,Two\n202002,10,2\n202003,-10,1\n202004,0,-10\n\n"
    "Annual\n,One,Two\n2020,1,2\n2021,3,4",
    "fractions": "Top 10%\nDate,One,Two\n2020-02,0.1,0.02\n2020-03,-0.1,0.01\n2020-04,0,-0.1",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_one(read, form):
    returns = read(FORMS[form])
    assert list(returns.columns) == ["One", "Two"]
    assert list(returns.index.month) == [2, 3, 4]
    np.testing.assert_allclose(returns, RETURNS, atol=1e-12)
    assert returns.attrs["frequency"] == "monthly"


@pytest.mark.parametrize("dates", [DATES, (DATES - pd.Timestamp("1899-12-30")).days])
def test_a_workbook_reads_the_same(tmp_path, dates):
    frame = pd.DataFrame({"Date": dates, "One": ONE, "Two": TWO})
    frame.to_excel(tmp_path / "h.xlsx", index=False, startrow=2)
    returns = read_returns(tmp_path / "h.xlsx")
    np.testing.assert_allclose(returns, RETURNS, atol=1e-12)
    assert list(returns.index) == list(DATES[1:])


def test_one_ticker_gives_its_adjusted_close(read):
    text = lines("Date,Open,High,Low,Close,Adj Close,Volume", "{d},1,2,1,{b},{a},500")
    np.testing.assert_allclose(read(text), np.array(RETURNS)[:, :1], atol=1e-12)
    np.testing.assert_allclose(read(text, column="close"), np.array(RETURNS)[:, 1:], atol=1e-12)
    with pytest.raises(InputError, match="is a volume"):
        read(text, column="Volume")


@pytest.mark.parametrize("with_volume", [True, False])
def test_one_ticker_in_an_unknown_language_lists_its_columns(read, with_volume):
    rng = np.random.default_rng(0)
    close = 50 * np.exp(0.01 * rng.standard_normal(60).cumsum())
    columns = {"Ylin": close * 1.01, "Alin": close * 0.99, "Päätös": close}
    columns |= {"Vaihto": rng.integers(10**5, 10**6, 60)} if with_volume else {}
    text = pd.DataFrame(columns, pd.bdate_range("2020-01-01", periods=60, name="Päivä")).to_csv()
    with pytest.raises(InputError, match=r"'Ylin', 'Alin', 'Päätös'.*--column"):
        read(text)
    np.testing.assert_allclose(read(text, column="Päätös").iloc[:, 0], np.diff(close) / close[:-1])


@pytest.mark.parametrize("mark", ["", ".", "-99.99", "#N/A", "0", "-3"])
def test_a_gap_is_never_filled_or_bridged(tmp_path, read, mark):
    text = WIDE.replace("51.0", mark)
    assert read(text, kind="prices", missing="keep")["Two"].isna().tolist() == [True, True, False]
    with pytest.warns(UserWarning) as caught:
        returns = read_returns(tmp_path / "history.csv", kind="prices")
    assert "dropped 2 of 3 periods" in str(caught[-1].message)
    assert ("zero or negative" in str(caught[0].message)) == (mark in ("0", "-3"))
    np.testing.assert_allclose(returns, RETURNS[2:], atol=1e-12)


def test_a_holiday_in_daily_prices_is_no_gap(read):
    returns = read("DATE,X\n2020-01-13,100\n2020-01-14,.\n2020-01-15,110\n2020-01-16,121")
    np.testing.assert_allclose(returns["X"], [0.1, 0.1])
    assert "Dropped 1 dates" in returns.attrs["notes"][1]


def test_stale_prices_and_repeated_dates_are_flagged(read):
    flat = "Date,X\n" + "".join(f"2020-01-{13 + k},{min(k, 2) + 50}\n" for k in range(9))
    assert any("stale" in note for note in read(flat).attrs["notes"])
    assert any("repeated date" in note for note in read(WIDE + WIDE.split()[-1]).attrs["notes"])
    clash = WIDE + "2020-04-30,1,2"
    with pytest.raises(InputError, match=r"2020-04-30 is repeated.*--duplicates"):
        read(clash)
    np.testing.assert_allclose(read(clash, duplicates="first"), RETURNS, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "flag", "option", "first"),
    [
        (
            "d,X\n01/02/2020,10\n01/03/2020,11\n01/04/2020,12",
            "--date-order",
            {"date_order": "dmy"},
            0.1,
        ),
        ("d;X\n2020-01;1.000\n2020-02;1.100", "--decimal", {"decimal": ","}, 0.1),
        ("d,X\n2020-01,0.3\n2020-02,-0.2\n2020-03,0.25", "--units", {"units": "percent"}, 0.003),
        ("d,X\n2020-01,0.01\n2020-02,0.03\n2020-03,0.005", "--kind", {"kind": "returns"}, 0.01),
        ("d,X\n2020-01,k.A.\n2020-02,10\n2020-03,11", "--na-values", {"na_values": ["k.A."]}, 0.1),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, text, flag, option, first):
    with pytest.raises(InputError, match=flag):
        read(text)
    assert read(text, **option).iloc[0, 0] == pytest.approx(first)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WIDE.replace("2020-03-31", "2020-13-31"), "line 4: '2020-13-31' is not a date"),
        (WIDE.replace("2020-01-31", "2020-O1-31"), "line 2: '2020-O1-31' is not a date"),
        (WIDE.replace("2020-03-31", "#VALUE!"), "line 4: '#VALUE!' is not a date"),
        (WIDE.replace("1100.55", "1,100.55"), "line 3: more cells"),
        (lines("Date,One,Two,One", "{d},{a},{b},{a}"), "'One' is repeated"),
        ("Date,One\n31012020,1.5\n28022020,1.6\n", "date_column=none"),
        ("Week,One\nw1 of 20,1.5\nw2 of 20,1.6\n", "date_column=none"),
        (lines("Date,One,Date,Two", "{d},{a},2019-01-31,{b}"), "column 3 holds other dates"),
        ("just text", "no rows with a date"),
        ("Date,One,Two\n", "only a header"),
    ],
)
def test_damage_is_refused_with_its_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_days_compound_into_whole_months(read):
    days = pd.bdate_range("2020-01-20", "2020-04-08", name="Date")
    prices = pd.DataFrame({"X": 100 * 1.001 ** np.arange(len(days))}, days)
    returns = read(prices.to_csv(), period="month")
    np.testing.assert_allclose(returns["X"], [1.001**20 - 1, 1.001**22 - 1])


def test_log_returns_and_other_tables_are_options(read):
    np.testing.assert_allclose(read(FORMS["fractions"], kind="log-returns"), np.expm1(RETURNS))
    second = read(FORMS["percent sizes"], table=2, units="percent", assets=["two"])
    np.testing.assert_allclose(second, [[0.02], [0.04]])


@settings(max_examples=800)
@given(
    st.sampled_from([form for form in FORMS.values() if isinstance(form, str)]),
    st.lists(
        st.tuples(st.integers(0, 250), st.integers(0, 12), st.text('0129-/.,;"%e\n x', max_size=4)),
        max_size=3,
    ),
)
def test_fuzzed_histories_raise_only_our_error(read, text, edits):
    for position, length, insert in edits:
        text = text[:position] + insert + text[position + length :]
    try:
        returns = read(text)
    except InputError as error:
        assert "history.csv" in str(error)
    else:
        assert np.isfinite(returns.to_numpy()).all()
        assert returns.index.is_monotonic_increasing


def test_tickers_that_spell_a_field_stay_assets_and_a_foreign_open_does_not(read):
    walks = 50 * np.exp(0.01 * np.random.default_rng(0).standard_normal((40, 3)).cumsum(axis=0))
    days = pd.bdate_range("2020-01-01", periods=40, name="Date")
    assert read(pd.DataFrame(walks, days, ["LOW", "OPEN", "AAPL"]).to_csv()).shape == (39, 3)
    one_ticker = pd.DataFrame({"Avaus": walks[:-1, 0] * 1.001, "Päätös": walks[1:, 0]}, days[1:])
    with pytest.raises(InputError, match="--column"):
        read(one_ticker.to_csv())
