from iclq_baselines.text import table_text
from iclq_scripts.display.table_formats import to_csv, to_latex, to_markdown


def test_names_stay_text():
    rows = [["name", "gap"], ["=a_b|<i>&\\x", -1.0]]
    assert to_csv(rows).splitlines()[1] == "'=a_b|<i>&\\x,-1.0,1"
    assert r"| =a\_b\|\<i\>\&\\x |" in to_markdown(rows)
    assert r"=a\_b\textbar{}\textless{}i\textgreater{}\&\textbackslash{}x & -1.0" in to_latex(rows)


def test_a_wide_table_goes_on_below_and_loses_nothing():
    header, row = ["name", *(f"column {k}" for k in range(20))], ["n" * 150, *range(100, 120)]
    text = table_text(header, [row])
    assert max(map(len, text.splitlines())) <= 100
    assert all(str(cell) in text for cell in (*header, *row[1:]))


def test_markdown_aligns_figures_on_the_right_and_words_on_the_left():
    rows = [["agent", "told", "gap"], ["1st", "yes", "inf"], ["2nd", "", "3%"]]
    assert to_markdown(rows).splitlines()[1] == "| --- | --- | ---: |"
