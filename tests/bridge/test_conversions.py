"""Values keep their types, order, missing entries and labels on the way to R and back."""

import datetime
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymarkovnp as mnp
import r_compat
from r_compat._session import call

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore::pymarkovnp.MarkovWarning")]
LABELS = ['say "ah"', "it's `ill` now", "здоров 健康", '"); stop("x \\']


def from_r(code, folder):
    call(f"function(path) saveRDS({code}, path)", path=folder / "value.rds")
    return r_compat.read_rds(folder / "value.rds")


def rscript(code, *arguments):
    """What a separate R process with no packages prints."""
    program = call('function() file.path(R.home("bin"), "Rscript")')
    command = [program, "--vanilla", "--default-packages=NULL", "-e", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode().splitlines()


@pytest.fixture(scope="module")
def awkward_fit():
    visits = mnp.datasets.simulate_panel(300, 5, covariates=False, seed=0)
    subject, time, state = visits.columns[:3]
    codes = pd.factorize(visits[state], sort=True)[0].clip(max=3)
    visits[state] = pd.Categorical.from_codes(codes, LABELS)
    return mnp.PanelMarkov.from_formula(f"{state} ~ 1", visits, subject, time).fit()


def test_dataset_keeps_types_and_names():
    cav = r_compat.dataset("msm", "cav")
    assert cav.shape == (2846, 10) and cav["pdiag"].isna().sum() == 30 and cav["PTNUM"].dtype == np.int64
    assert list(r_compat.dataset("datasets", "warpbreaks")["tension"].cat.categories) == ["L", "M", "H"]
    assert r_compat.dataset("ctmcd", "tm_abs").loc["AAA", "AA"] == 22
    assert r_compat.dataset("datasets", "mtcars").loc["Valiant", "hp"] == 105
    assert r_compat.dataset("datasets", "state.name")[0] == "Alabama"  # one of several objects in a file
    assert r_compat.dataset("datasets", "Titanic")["Crew", "Male", "Adult", "No"] == 670


def test_read_rds_keeps_factors_dates_and_every_kind_of_missing_value(tmp_path):
    frame = from_r(
        """data.frame(
          grade = factor(c("low", NA, "high"), c("unused", "low", "high"), ordered = TRUE),
          marked = addNA(c("a", NA, "a")),
          whole = c(1L, NA, -3L), real = c(0.1, NA, Inf), truth = c(TRUE, NA, FALSE), words = c("NA", NA, ""),
          day = as.Date(c("1500-03-01", NA, "2020-02-29")), span = as.difftime(c(1.5, NA, 0), units = "weeks"),
          instant = as.POSIXct(c("2021-03-28 03:30:00.25", NA, "2021-01-01 00:00:00"), "Europe/Paris"))""",
        tmp_path,
    )
    assert frame.isna().to_numpy().tolist() == [[False] * 9, [True] * 9, [False] * 9]
    assert frame["grade"].dtype == pd.CategoricalDtype(["unused", "low", "high"], ordered=True)
    assert (frame["whole"].dtype, frame["truth"].dtype) == ("Int64", "boolean")
    first = frame.iloc[0].tolist()
    assert first[:6] == ["low", "a", 1, 0.1, True, "NA"] and first[6].date() == datetime.date(1500, 3, 1)
    assert first[7] == pd.Timedelta(days=10.5) and str(first[8]) == "2021-03-28 03:30:00.250000+02:00"
    assert frame.iloc[2, 2:6].tolist() == [-3, np.inf, False, ""]


def test_read_rds_reads_other_shapes(tmp_path):
    found = from_r(
        """list(named = c(a = 1, b = 2), NULL, named = 1:3, none = character(), cube = array(1:8, c(2, 2, 2)),
                latin = iconv("\\u00e9", "UTF-8", "latin1"), formula = y ~ x, task = sum, empty = datasets::iris[0, ],
                nested = data.frame(id = 1:2, m = I(diag(2)), l = I(list(1, "a"))))""",
        tmp_path,
    )
    assert found["named"].to_dict() == {"a": 1, "b": 2} and found[1] is None and found[2].tolist() == [1, 2, 3]
    assert len(found["none"]) == 0 and found["cube"][1, 0, 1] == 6 and found["empty"].shape == (0, 5)
    assert (found["latin"], found["formula"], found["task"]) == ("é", "y ~ x", "<R builtin>")
    assert found["nested"].to_dict("list") == {"id": [1, 2], "m.0": [1, 0], "m.1": [0, 1], "l": [1, "a"]}


def test_read_rds_honours_havens_labels_and_missing_codes(tmp_path):
    code = """{
      spss <- function(x, ...) structure(x, ..., class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr"))
      list2DF(list(
        state = spss(c(2, 9, 1, NA), labels = c(well = 1, ill = 2, dead = 3, refused = 9), na_values = 9),
        age = spss(c(30, 999, 40, 990), labels = c(unknown = 999), na_range = c(990, Inf)),
        sex = spss(c("M", "F", "X", "M"), labels = c(male = "M", female = "F"), na_values = "X"),
        twice = spss(c(1L, 2L, 3L, 1L), labels = c(other = 1L, other = 2L, own = 3L)),
        scale = spss(c(1, 3, 5, 3), labels = c(never = 1, always = 5, skipped = NA))))
    }"""
    with pytest.warns(mnp.MarkovWarning, match="some values of 'scale' have labels .1 = 'never', 5 = 'always'"):
        frame = from_r(code, tmp_path)
    assert list(frame["state"].cat.categories) == ["well", "ill"] and list(frame["state"].cat.codes) == [1, -1, 0, -1]
    np.testing.assert_array_equal(frame["age"], [30, np.nan, 40, np.nan])
    assert frame["sex"].dropna().tolist() == ["male", "female", "male"]
    assert frame["twice"].tolist() == ["other (1)", "other (2)", "own", "other (1)"]
    assert frame["scale"].tolist() == [1, 3, 5, 3]


def test_a_frame_comes_back_as_it_went(tmp_path):
    frame = pd.DataFrame(
        {
            "`odd` name é": pd.Categorical([LABELS[2], None, LABELS[0]], LABELS, ordered=True),
            "whole": pd.array([1, None, 3], dtype="Int64"),
            "truth": pd.array([True, None, False], dtype="boolean"),
            "real": [0.1, np.nan, -np.inf],
            "words": ["NA", None, LABELS[3]],
            "day": pd.DatetimeIndex(["2020-01-01", None, "1960-05-06"]).as_unit("us"),
            "instant": pd.DatetimeIndex(["2020-07-01 10:00:00.5", None, "2020-01-01"], tz="Europe/Oslo").as_unit("us"),
            "span": pd.to_timedelta(["1h", None, "3D"]).as_unit("us"),
        },
        index=LABELS[:3],
    )
    before = frame.copy()
    r_compat.save_rds(frame, tmp_path / "données 1.rds")
    pd.testing.assert_frame_equal(r_compat.read_rds(tmp_path / "données 1.rds"), frame)
    pd.testing.assert_frame_equal(frame, before)
    classes = call("function(d) vapply(d, function(column) class(column)[1], '')", d=frame)
    assert list(classes) == ["ordered", "integer", "logical", "numeric", "character", "Date", "POSIXct", "difftime"]


def test_large_integers_are_not_rounded():
    assert call("function(x) x", x=[-(2**31), 2**40]).tolist() == [-(2**31), 2**40]
    assert call("function(x) x", x=np.array([2**60 + 1, 1])).tolist() == [str(2**60 + 1), "1"]


def test_arrow_and_empty_columns():
    frame = pd.DataFrame({"a": [1, None], "b": ["x", None], "c": [True, None], "d": [0.5, None]})
    back = call("function(d) d", d=frame.convert_dtypes(dtype_backend="pyarrow").assign(e=None))
    assert back.iloc[0, :4].tolist() == [1, "x", True, 0.5] and back.iloc[1].isna().all()
    assert call("function(d) dim(d)", d=frame.iloc[:0]).tolist() == [0, 4]


@given(st.lists(st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0")), min_size=2, max_size=5))
def test_any_text_is_data(labels):
    found = call("function(x) list(x = x, size = nchar(x))", x=labels)
    assert list(found["x"]) == labels and list(found["size"]) == list(map(len, labels))


def test_awkward_state_labels_survive(awkward_fit, tmp_path):
    path = tmp_path / "fit.rds"
    r_compat.save_rds(awkward_fit, path)
    back = r_compat.read_rds(path)
    matrix = back["transition_matrix"]
    assert list(back["states"]) == list(matrix.index) == list(matrix.columns) == LABELS
    assert list(back["estimates"]["to_state"][:4]) == LABELS
    np.testing.assert_array_equal(matrix, awkward_fit.transition_matrix())
    code = (
        "fit <- readRDS(commandArgs(TRUE)); P <- fit$transition_matrix; writeLines(rownames(P), useBytes = TRUE);"
        "writeLines(c(class(fit), class(P)[1], class(fit$estimates), format(P[2, 1], digits = 17)))"
    )
    *text, number = rscript(code, path)
    assert text == [*LABELS, "list", "matrix", "data.frame"] and float(number) == matrix.iloc[1, 0]
    report = r_compat.cross_check(awkward_fit)
    assert report.ok and f"{LABELS[2]} → {LABELS[3]}" in set(report.table["where"])


def test_to_r_gives_named_matrices_and_keeps_an_index(awkward_fit):
    from rpy2.robjects import r

    assert tuple(r["rownames"](r_compat.to_r(awkward_fit.transition_matrix()))) == tuple(LABELS)
    assert r["[["](r_compat.to_r(awkward_fit), "nobs")[0] == awkward_fit.nobs
    assert r["[["](r_compat.to_r(awkward_fit.gof_test()), "pvalue")[0] == awkward_fit.gof_test().pvalue
    timed = pd.DataFrame({"p": [0.1, 0.2]}, index=pd.Index([1.5, 2.5], name="time"))
    assert tuple(r_compat.to_r(timed).names) == ("time", "p")
    assert tuple(r_compat.to_r(pd.Series({"a": 1.0, "b": 2.0})).names) == ("a", "b")


def test_no_global_state_changes(awkward_fit):
    from rpy2.robjects import conversion, default_converter, pandas2ri

    def state():
        converter = conversion.get_conversion()
        in_r = call("function() paste(c(ls(globalenv()), search()), collapse = ' ')")
        return converter, set(converter.py2rpy.registry), set(converter.rpy2py.registry), in_r

    before = state()
    r_compat.cross_check(awkward_fit)
    r_compat.to_r(r_compat.dataset("msm", "cav"))
    assert state() == before
    with (default_converter + pandas2ri.converter).context():  # nor does the user's converter matter
        assert r_compat.dataset("msm", "cav")["pdiag"].isna().sum() == 30
        assert type(r_compat.to_r(pd.DataFrame({"a": [1]}))).__module__.startswith("rpy2")


def test_many_threads_share_r():
    def task(k):
        return call("function(x) sum(x)", x=np.arange(k + 1.0)), len(r_compat.dataset("datasets", "iris"))

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(task, range(12))) == [(k * (k + 1) / 2, 150) for k in range(12)]


def test_errors_name_their_cause(tmp_path):
    (tmp_path / "text.rds").write_text("not R")
    for error, match, action in [
        (r_compat.RError, r'install.packages\("absent"\)', lambda: r_compat.dataset("absent", "x")),
        (r_compat.RError, r'install.packages\("absent"\)', lambda: call("function() absent::f()")),
        (r_compat.RError, "R says: boom", lambda: call("function() stop('boom')")),
        (mnp.DataError, "no data set 'caw'.*cav", lambda: r_compat.dataset("msm", "caw")),
        (FileNotFoundError, "no file", lambda: r_compat.read_rds(tmp_path / "none.rds")),
        (mnp.DataError, "cannot be read as an .rds", lambda: r_compat.read_rds(tmp_path / "text.rds")),
        (FileNotFoundError, "no folder", lambda: r_compat.save_rds({}, tmp_path / "a" / "b.rds")),
        (mnp.DataError, "cannot be sent", lambda: r_compat.to_r(object())),
        (mnp.DataError, "NUL", lambda: r_compat.to_r("a\0b")),
        (mnp.DataError, "same as text", lambda: r_compat.to_r(pd.Categorical([1, "1"]))),
    ]:
        with pytest.raises(error, match=match):
            action()
    assert r_compat.available("msm") and not r_compat.available("msm", "absent")
    with pytest.warns(mnp.MarkovWarning, match="R warns: careful"):
        assert call("function() {warning('careful'); 1}") == 1
