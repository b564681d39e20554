"""Any table can be read by saying where it is, and a refusal's advice works."""

import calendar
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date

from iclq_gym import InputError, read_returns

MONTHS = pd.date_range("2020-09-01", periods=5, freq="MS") + pd.Timedelta(days=14)
ASH, ELM = [200, 220, 198, 207.9, 249.48], [40, 42, 39.9, 39.9, 43.89]
RETURNS = [[0.1, 0.05], [-0.1, -0.05], [0.05, 0], [0.2, 0.1]]


def lines(header, row, footer=""):
    rows = zip(MONTHS, ASH, ELM, strict=True)
    body = (
        row.format(d=d, a=a, e=e, k=k, q=k % 4 + 1, y=2020 + k // 4)
        for k, (d, a, e) in enumerate(rows)
    )
    return "\n".join([header, *body, footer])


def across(top, *labels):
    rows = zip(labels, (MONTHS.strftime("%Y-%m-%d"), ASH, ELM), strict=True)
    return top + "\n".join(",".join([label, *map(str, cells)]) for label, cells in rows)


PLAIN = lines("Date,Ash,Elm", "{d:%F},{a},{e}")
COMMON = {
    "year and month": lines("Year,Month,Ash,Elm", "{d.year},{d.month},{a},{e}"),
    "month by name": lines("Ash;Elm;MONTH;YEAR", "{a};{e};{d:%B};{d.year}"),
    "month, day and year": lines("Mon Day Year Ash Elm", "{d.month} {d.day} {d.year} {a} {e}"),
    "october as .1": lines("Date,Ash,Elm", "{d:%Y.%m},{a},{e}").replace("2020.10", "2020.1"),
    "R's row names": lines('"Ash" "Elm"', '"{d:%F}" {a} {e}'),
    "R's row numbers": lines('"Date" "Ash" "Elm"', '"199{k}" {d:%F} {a} {e}'),
    "R's, with spaces after": lines('"Ash" "Elm" ', '"{d:%F}" {a} {e} '),
    "floats and a total": lines(
        "Year,Month,Ash,Elm", "{d.year}.0,{d.month}.0,{a},{e}", "Sum,7,8,9"
    ),
    "dates last": lines("Ash,Elm,Date", "{a},{e},{d:%Y.%m}").replace("2020.10", "2020.1"),
    "year only where it changes": lines("Year,Month,Ash,Elm", "{d.year},{d.month},{a},{e}").replace(
        "2020,1", ",1"
    ),
    "calendar beside dates": lines(
        "Datum,Year,Month,Ash,Elm", "{d:%Y%m%d},{d.year},{d.month},{a},{e}"
    ),
    "to the hour": lines(
        "Year,Quarter,Month,Day,Hour,Ash,Elm", "{d.year},{q},{d.month},{d.day},9,{a},{e}"
    ),
    "weeks of the year": lines("Year,Week,Ash,Elm", "{d:%G},{d:%V},{a},{e}"),
    "Stata's months": lines("Date,Ash,Elm", "{d.year}m{d.month},{a},{e}"),
    "trades below": PLAIN
    + "Trades\nFund,Year,Month,Amount\nAsh,2020,1,5\nAsh,2020,2,6".replace("2020", "20"),
    "printed frame": lines("    Ash  Elm\nDate", "{d:%F} 16:00:00  {a}  {e}"),
    "Polish in its code page": PLAIN.replace("2020-10-15", "15 paź 2020").encode("cp1250"),
    "MetaStock": lines("<TICKER>,<DTYYYYMMDD>,<CLOSE>", "Ash,{d:%Y%m%d},{a}\nElm,{d:%Y%m%d},{e}"),
    "MetaStock, with no header": lines("", "Ash,{d:%Y%m%d},{a}\nElm,{d:%Y%m%d},{e}"),
    "commas in dates and numbers": lines(
        "Some funds, in euros\nSource: made up\n\nDate;Ash;Elm", "{d:%b %d, %Y};{a};{e}"
    ).replace(".", ","),
    "currencies": lines("Code,Ash,Elm\nCURRENCY,U$,U$", "{d:%F},{a},{e}"),
    "summary below": PLAIN + "Averages\n2020-2021,7,8",
    "three decimals": lines("Date;Ash;Elm", "{d:%F};{a:.3f};{e:.3f}").replace(".", ","),
}


@pytest.mark.parametrize("form", COMMON)
def test_a_common_layout_needs_no_option(read, form):
    returns = read(COMMON[form])
    assert (list(returns), list(returns.index.month)) == (["Ash", "Elm"], [10, 11, 12, 1])
    np.testing.assert_allclose(returns, RETURNS, atol=1e-12)


@pytest.mark.parametrize("pattern", ["d MMMM y", "MMM y", "LLLL y"])
@pytest.mark.parametrize(
    "language", ["da", "sv", "fi", "pl", "cs", "tr", "ru", "el", "hu", "fr", "pt"]
)
def test_months_are_read_in_other_languages(read, language, pattern):
    months = pd.date_range("2020-01-01", periods=12, freq="MS")
    rows = (f"{format_date(each, pattern, language)};{50 + each.month}" for each in months)
    assert list(read("Date;Ash\n" + "\n".join(rows)).index) == list(months[1:])


def test_quarters_are_no_months(read):
    returns = read(lines("Year,Quarter,Ash,Elm", "{y},{q},{a},{e}"))
    assert (returns.attrs["frequency"], returns.shape) == ("quarterly", (4, 2))


# Each file with the options that its refusals advise in turn. `...` takes the advised value.
ADVISED = {
    "across": (across("", "Name", "Ash", "Elm"), [{"transpose": ...}]),
    "across, with codes": (
        across("Funds\n", "Name,ISIN", "Ash,X1", "Elm,X2"),
        [{"transpose": ...}],
    ),
    "footer": (PLAIN + "5y mean,7,8", [{"last_row": ...}]),
    "codes above": (
        lines("Date,Ash,Elm\nWeight,0.5,0.5", "{d:%F},{a},{e}"),
        [{"first_row": ...}],
    ),
    "year and month in German": (
        lines("Jahr;Monat;Ash;Elm", "{d.year};{d.month};{a};{e}"),
        [{"date_column": ["Jahr", "Monat"]}],
    ),
    "digits": (lines("Date,Ash,Elm", "{d:%d%m%y},{a},{e}"), [{"date_order": "dmy"}]),
    "digits and times": (
        lines("Date,Time,Ash,Elm", "150321,1{k}3000,{a},{e}"),
        [{"date_order": "dmy"}],
    ),
    "day of the year": (
        lines("When,Ash,Elm", "d{d:%j of %Y},{a},{e}"),
        [{"date_format": "d%j of %Y"}],
    ),
    "weeks": (lines("Week,Ash,Elm", "w{k} of 20,{a},{e}"), [{"date_column": ...}]),
    "short header with commas": (lines("Ash,Elm", "{d:%F},{a},{e}"), [{"header_row": 1}]),
    "names apart from the data": (
        lines("Date,Ash,Elm\n,in,USD\nin,USD", "{d:%F},{a},{e}"),
        [{"header_row": 1}],
    ),
    "equal names": (lines("Date,Pine,Pine", "{d:%F},{a},{e}"), [{"header_row": ...}]),
    "two calendars": (
        lines("Date,Oak,Day,Ash,Elm", "1999-0{q}-1{k},7,{d:%F},{a},{e}"),
        [{"date_column": "Day", "assets": ["Ash", "Elm"]}],
    ),
    "a row above the data": (
        lines("Date,Ash,Elm\nToday,9.5,7.5", "{d:%F},{a},{e}"),
        [{"first_row": ...}],
    ),
    "months as codes": (
        lines("Year,Period,Ash,Elm", "{d.year},M{d:%m},{a},{e}"),
        [{"date_column": ["Year", "Period"]}],
    ),
    "a row twice": (PLAIN + "2021-01-15,1,2", [{"duplicates": "first"}]),
    "another separator": (PLAIN.replace(",", "~"), [{"separator": "~"}]),
}


def follow_advice(read, steps):
    options = {}
    for step in steps:
        with pytest.raises(InputError) as refusal:
            read(**options)
        advised = dict(re.findall(r"(\w+)=([^=]*?) \(--", str(refusal.value)))
        assert step.keys() <= advised.keys(), refusal.value
        for name, value in step.items():
            text = advised[name]
            options[name] = value if value is not ... else int(text) if text.isdigit() else text
    return read(**options)


@pytest.mark.parametrize("form", ADVISED)
def test_following_the_advice_gives_the_right_returns(read, form):
    content, steps = ADVISED[form]
    returns = follow_advice(lambda **options: read(content, **options), steps)
    np.testing.assert_allclose(returns, RETURNS, atol=1e-12)
    assert form == "equal names" or list(returns) == ["Ash", "Elm"]


@pytest.mark.parametrize(
    ("content", "options", "names"),
    [
        (lines("Year,MO,MON", "199{k},{a},{e}"), {}, ["MO", "MON"]),
        (
            lines("Id,Date,Ash,Elm", "110112,{d:%d/%m/%Y},{a},{e}"),
            {"date_order": "dmy", "assets": ["Ash", "Elm"]},
            ["Ash", "Elm"],
        ),
        (
            PLAIN + lines("Ash,Date,Elm", "{a},{d:%F},{e}"),
            {"date_column": "date", "table": 2},
            ["Ash", "Elm"],
        ),
        (
            COMMON["year and month"] + lines("Year,Ash,Elm", "199{k},{a},{e}"),
            {"table": 2},
            ["Ash", "Elm"],
        ),
        (PLAIN.replace("Ash", "Fonds «agréé»").encode("cp1252"), {}, ["Fonds «agréé»", "Elm"]),
        (
            ADVISED["across, with codes"][0],
            {"transpose": True, "asset_column": "isin"},
            ["X1", "X2"],
        ),
        (
            lines("Ash,,,Elm,\nDate,PX_LAST,,Date,PX_LAST", "{d:%F},{a},,{d:%F},{e}"),
            {"header_row": [1, 2]},
            ["Ash", "Elm"],
        ),
    ],
)
def test_a_guess_at_dates_takes_no_other_table_or_column(read, content, options, names):
    returns = read(content, **options)
    assert list(returns) == names
    np.testing.assert_allclose(returns, RETURNS, atol=1e-12)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (PLAIN.replace("2020-10-15", "2020-02-30"), {}, "line 3: '2020-02-30' is not a date"),
        (lines("Tag;Ash;Elm", "{d:%F};{a};{e};7"), {}, "more cells"),
        (
            ADVISED["two calendars"][0],
            {"date_column": "Date", "assets": ["Oak", "Ash"]},
            "other dates",
        ),
        (
            "Year,"
            + ",".join(calendar.month_abbr[1:])
            + "".join(f"\n{y}" + ",1.5" * 12 for y in (2019, 2020)),
            {},
            "months would be read as assets",
        ),
    ],
)
def test_what_would_be_misread_is_refused(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_a_frame_takes_no_option_that_places_a_table():
    with pytest.raises(InputError, match="last_row: it is for a file"):
        read_returns(pd.DataFrame({"Ash": ASH}, MONTHS), last_row=3)


@pytest.mark.parametrize(
    "content",
    [
        ADVISED["year and month in German"][0],
        "Name,2017,2018,2019,2020\nAsh,1,2,3,4\nElm,5,6,7,9\nOak,2,3,5,6",
        lines("Ash,Elm,Jahr,Monat", "{a},{e},{d.year},M{d.month}"),
    ],
)
def test_no_advice_would_make_years_into_assets_or_drop_most_rows(read, content):
    with pytest.raises(InputError) as refusal:
        read(content)
    assert not re.search("duplicates|=none", str(refusal.value))


def test_a_refusal_shows_the_rows_under_the_numbers_that_the_options_take(iclq):
    Path("odd.csv").write_text("[red]Funds\n\n" + ADVISED["footer"][0])
    message = iclq("portfolio odd.csv", status=2).err
    assert "   1: [red]Funds\n   3: Date | Ash | Elm\n   4: 2020-09-15 | 200 | 40" in message
    assert "last_row=8 (--last-row)" in message


def test_the_command_takes_several_lines_and_names_with_commas(iclq):
    rows = (f"{2000 + k // 12},{k % 12 + 1},{100 + k + 3 * (k % 3)}" for k in range(30))
    Path("odd.csv").write_text(",,Home\nJahr,Monat,Ash\n" + "\n".join(rows))
    options = "--header-row 1,2 --date-column Jahr,Monat --last-row 30 --horizon 2 --target 1%"
    assert "1 asset and 27 monthly returns" in iclq(f"portfolio odd.csv {options}").out


def test_a_comma_in_every_number_is_not_taken_for_a_short_header(read):
    with pytest.raises(InputError, match="more cells"):
        read("Päivä,Kurssi\n2020-01-31,100,5\n2020-02-28,101,25\n2020-03-31,99,75")


def test_a_date_that_misses_the_format_is_not_read_in_another_way(read):
    with pytest.raises(InputError, match=r"line 3: .*another format"):
        read(
            "Date,Ash\n01/02/2020,5\n2020-02-02,6\n03/02/2020,7\n04/02/2020,8",
            date_format="%d/%m/%Y",
        )
