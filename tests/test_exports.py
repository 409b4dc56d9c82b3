"""Labels stay text in every export of a summary, and of its single tables."""

import csv
import io

import pandas as pd

from pymarkovnp.report._summary import make_summary

LABELS = ["=1+1", " @SUM(A1)", "-2+3", "Paris, TX", 'a "b"', "two\rlines\n=1", "<b>s</b>", r"\input{x}"]
FRAME = pd.DataFrame({"=label": LABELS, "<i>value": -0.5})
SUMMARY = make_summary("Title", [("Formula", "y ~ f(a, b)")], [("<u>A, B", FRAME)], notes=["One, =1+1"])


def test_csv_keeps_its_columns_and_holds_no_formula():
    rows = list(csv.reader(io.StringIO(SUMMARY.as_csv(), newline="")))
    shown = ["'" + label for label in LABELS[:3]] + LABELS[3:]
    table = [["<u>A, B"], ["'=label", "<i>value"], *([label, "-0.5000"] for label in shown)]
    assert rows == [["Title"], ["Formula", "y ~ f(a, b)"], *table, [], ["[1] One, =1+1"]]
    assert list(csv.reader(io.StringIO(SUMMARY.tables[1].as_csv(), newline=""))) == table


def test_a_single_table_escapes_its_markup_and_keeps_its_data():
    table = SUMMARY.tables[1]
    for text in (table.as_html(), table._repr_html_()):
        assert "&lt;b&gt;s&lt;/b&gt;" in text
        assert not any(tag in text for tag in ("<b>", "<i>", "<u>"))
    assert r"\textbackslash{}input\{x\}" in table.as_latex_tabular()
    assert [row[0] for row in table.data[1:]] == LABELS
