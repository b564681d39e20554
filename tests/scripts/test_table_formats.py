from iclq_scripts.display.table_formats import to_csv, to_latex, to_markdown


def test_names_stay_text():
    rows = [["name", "gap"], ["=a_b|<i>&\\x", -1.0]]
    assert to_csv(rows).splitlines()[1] == "'=a_b|<i>&\\x,-1.0,1"
    assert r"| =a\_b\|\<i\>\&\\x |" in to_markdown(rows)
    assert r"=a\_b\textbar{}\textless{}i\textgreater{}\&\textbackslash{}x & -1.0" in to_latex(rows)
