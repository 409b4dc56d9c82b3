"""Checkpoints: the frozen format, damage, consent, and a crash during a save."""

import contextlib
import dataclasses
import hashlib
import json
import os
import pickle
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymarkovnp as mnp
from pymarkovnp.models.stream._checkpoint_file import read_file
from tests.streams import fixture
from tests.streams.naive import assert_same, batch, panel, pieces, stream
from validation.checkpoints import fuzz

VISITS = panel(120).sort_values("t", kind="stable")
FROZEN = Path(__file__).with_name("format-1.checkpoint")
FROZEN_2 = FROZEN.with_name("format-2.checkpoint")
NANOSECOND_FINGERPRINT = 8617752306021780367  # of the same rows, as commit 7943361 stores it
load = mnp.OnlinePanelMarkov.load


@pytest.fixture
def path(tmp_path):
    stream().update(VISITS).save(tmp_path / "state")
    return tmp_path / "state"


def split(path):
    """The header and the arrays' bytes, read as docs/checkpoint-format.md describes."""
    data = path.read_bytes()
    magic, _, length, size = struct.unpack("<8sQQQ", data[:32])
    assert (magic, length, hashlib.sha256(data[:-32]).digest()) == (b"\x89MNP\r\n\x1a\n", len(data), data[-32:])
    return json.loads(data[32 : 32 + size]), data[32 + size : -32]


def rewrite(path, change=lambda header: None, version=2):
    header, body = split(path)
    change(header)
    text = json.dumps(header).encode()
    data = struct.pack("<8sQQQ", b"\x89MNP\r\n\x1a\n", version, 64 + len(text) + len(body), len(text)) + text + body
    path.write_bytes(data + hashlib.sha256(data).digest())


@pytest.mark.parametrize("options", [{}, {"bandwidth": "auto"}, {"schedule": "batch"}, {"duplicates": "last"}])
def test_a_save_and_load_after_every_chunk_changes_nothing(options, tmp_path):
    path, chunks = tmp_path / "state", pieces(VISITS, 90)
    stream(**options).save(str(path))
    for chunk in chunks:
        load(path).update(chunk).save(path)
    assert str(load(path).fit().summary()) == str(stream(**options).update(chunks).fit().summary())
    assert_same(load(path).merge(stream(**options)).fit(), stream(**options).update(chunks).fit(), tolerance=0)
    assert os.listdir(tmp_path) == ["state"]


@pytest.mark.parametrize(
    ("frozen", "digest"),
    [
        (FROZEN, "46bf461afec17aa13f95dd2b5f445d0fdb364cd0a3a84c9228091d7e58eca41e"),
        (FROZEN_2, "a74cdae8f07d5379c61e77c5768314ccdd4dd8ed7ab0bc8fbb1fda140100b627"),
    ],
)
def test_the_committed_checkpoints_open_and_carry_on(frozen, digest):
    assert hashlib.sha256(frozen.read_bytes()).hexdigest() == digest
    online, frame = load(frozen), fixture.visits()
    assert (online.n_rows, online.n_subjects, online.nobs) == (fixture.EARLY, 150, fixture.EARLY - 150)
    assert_same(online.fit(), fixture.accumulator().update(frame.iloc[: fixture.EARLY]).fit(), fixture.AT)
    resumed, direct = online.update(frame.iloc[fixture.EARLY :]).fit(), fixture.accumulator().update(frame).fit()
    pd.testing.assert_frame_equal(resumed.conf_band(), direct.conf_band(), atol=1e-8)


def test_format_1_is_saved_again_as_format_2_with_nothing_lost(tmp_path):
    load(FROZEN).save(tmp_path / "state")
    now, then = read_file(tmp_path / "state"), read_file(FROZEN)
    assert (then.version, now.version) == (1, 2)
    assert all(now.header[part] == then.header[part] for part in ("plan", "state"))
    assert now.arrays.pop("chunks").size == 0
    np.testing.assert_equal(now.arrays, then.arrays)
    assert load(FROZEN).update(fixture.visits(), start=0).nobs == 600


def early_visits(unit):
    frame = fixture.visits().iloc[: fixture.EARLY]
    return frame.assign(date=frame["date"].dt.as_unit(unit))


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_the_committed_fingerprint_still_matches_its_chunk(unit):
    with pytest.warns(mnp.ReliabilityWarning, match="very same chunk"):
        assert load(FROZEN_2).update(early_visits(unit)).n_rows == fixture.EARLY


def test_a_chunk_of_arrow_s_whole_days_is_recognised():
    frame = early_visits("s")
    frame["date"] = frame["date"].dt.date.astype("date32[pyarrow]")
    with pytest.warns(mnp.ReliabilityWarning, match="very same chunk"):
        assert fixture.accumulator().update(frame).update(frame).n_rows == fixture.EARLY


def test_a_fingerprint_stored_in_nanoseconds_still_matches(tmp_path):
    online = fixture.accumulator().update(early_visits("ns"))
    online._state = dataclasses.replace(online._state, chunks=np.array([NANOSECOND_FINGERPRINT]))
    online.save(tmp_path / "state")
    with pytest.warns(mnp.ReliabilityWarning, match="very same chunk"):
        assert load(tmp_path / "state").update(early_visits("ns")).n_rows == fixture.EARLY


def test_today_s_files_have_the_entries_of_the_committed_one(tmp_path):
    fixture.accumulator().update(fixture.visits().iloc[: fixture.EARLY]).save(tmp_path / "state")
    now, then = split(tmp_path / "state")[0], split(FROZEN_2)[0]
    assert all(now[part] == then[part] for part in ("model", "plan", "arrays"))
    assert now["state"].keys() == then["state"].keys()


def test_the_counts_can_be_read_without_the_package(path):
    header, body = split(path)

    def array(name):
        entry = header["arrays"][name]
        return np.frombuffer(body, entry["dtype"], np.prod(entry["shape"]), entry["offset"]).reshape(entry["shape"])

    pairs = VISITS.assign(to=VISITS.groupby("id")["state"].shift(-1), gap=-VISITS.groupby("id")["t"].diff(-1))
    u = pairs.query("group == 'b' and state == 0 and gap == 2 and to == 1")["x"] - 0.8
    cell = array("cells").tolist().index([header["plan"]["strata"].index(["b"]), 0, 2, 1])
    assert array("counts")[cell] == len(u) > 0
    expected = [[np.sum(np.exp(-0.5 * k * (u / 0.3) ** 2) * u**e) for e in range(5)] for k in (1, 2)]
    np.testing.assert_allclose(array("moments")[cell, :, :, 2], expected)


def test_a_cut_or_a_changed_byte_is_noticed_anywhere(path):
    data = path.read_bytes()
    for position in [*range(40), *range(40, len(data), 499), len(data) - 1]:
        path.write_bytes(data[:position])
        with pytest.raises(mnp.DataError, match="cut off"):
            load(path)
        path.write_bytes(data[:position] + bytes([data[position] ^ 4]) + data[position + 1 :])
        with pytest.raises(mnp.DataError, match=r"not a checkpoint|corrupt|cut off"):
            load(path)


def test_a_newer_version_and_another_kind_of_file(path):
    rewrite(path, version=3)
    with pytest.raises(mnp.DataError, match=r"format version 3, which is newer.*Upgrade"):
        load(path)
    VISITS.to_pickle(path)
    with pytest.raises(mnp.DataError, match="not a checkpoint"):
        load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda header: header.pop("plan"),
        lambda header: header["plan"].update(states=[0, 1], allowed=[[0, 1]]),
        lambda header: header["plan"].update(bandwidth=[]),
        lambda header: header["arrays"]["moments"].update(dtype="|O"),
        lambda header: header["arrays"]["moments"].update(shape=[2, 2]),
        lambda header: header["arrays"]["cells"].update(offset=10**9),
        lambda header: header["arrays"].update(copy=header["arrays"]["moments"]),
        lambda header: header["arrays"]["cells"].update(shape=["a", 10**9]),
        lambda header: header["plan"].update(clock="wall"),
        lambda header: header["plan"].update(resolution=10**400),
        lambda header: header["plan"].update(allowed=[[-1, 0]]),
        lambda header: header["state"].update(rows=-1),
        lambda header: header["state"].update(rounding=float("nan")),
        lambda header: header["state"]["times"].update(kind="date", zone="../Nowhere"),
    ],
)
def test_contents_that_do_not_fit_together(path, change):
    rewrite(path, change)
    with pytest.raises(mnp.DataError, match="corrupt"):
        load(path)


@pytest.mark.parametrize(
    "term",
    [
        "I(x + len(open({marker!r}, 'w').name))",
        "C(group, levels=[open({marker!r}, 'w').name])",
        "Q(open({marker!r}, 'w').name)",
        "I(x + (x.to_csv({marker!r}) or 0))",
        "np.save({marker!r}, x)",
        "np.log(x, out=x)",
        "I([x for _ in 'a'][0])",
        "I(x + 9**9**9)",
    ],
)
@pytest.mark.parametrize("side", ["state ~ {}", "{} ~ x"])
def test_code_in_a_stored_formula_does_not_run(path, term, side):
    formula = side.format(term.format(marker=str(path.with_name("ran"))))
    rewrite(path, lambda header: header["plan"].update(formula=formula))
    with pytest.raises(mnp.DataError, match="trust=True"):
        load(path)
    assert os.listdir(path.parent) == ["state"]


@pytest.mark.parametrize("callee", ["open({marker!r}, 'w').close() or np.abs", "x.to_csv", "np.save", "eval"])
def test_the_file_s_own_names_widen_nothing(path, callee):
    callee = callee.format(marker=str(path.with_name("ran")))

    def vouch(header):
        header["plan"].update(formula=f"state ~ I(({callee})(x)) + C(group)")
        header["plan"]["names"].update(functions={callee: "abs" if callee != "eval" else "eval"})

    rewrite(path, vouch)
    with pytest.raises(mnp.DataError, match="trust=True"):
        load(path)
    assert os.listdir(path.parent) == ["state"]


@pytest.mark.parametrize(
    "term",
    ["C(group * 10**10)", "C(group * ((x > 0) * 10**9))", "C(group % 1)", "C(group + (x > np.power(9**30, 9**9)))"],
)
def test_a_term_cannot_make_text_or_integers_without_bound(path, term):
    rewrite(path, lambda header: header["plan"].update(formula=f"state ~ x + {term}"))
    with pytest.raises(mnp.DataError, match="trust=True"):
        load(path)


def test_a_small_file_cannot_ask_for_much_work(path):
    def enlarge(header):
        terms = " + ".join(f"C(group + (x > {k}), levels=many)" for k in range(100))
        header["plan"].update(formula=f"state ~ x + {terms}", strata=[[0] * 100])
        header["plan"]["names"].update(constants={"many": list(range(10_000))})

    rewrite(path, enlarge)
    with pytest.raises(mnp.DataError, match="much time and memory"):
        load(path)


def test_fuzzed_headers_load_or_raise_a_data_error():
    outcomes = fuzz(400)
    assert [outcome for outcome in outcomes if outcome.fault] == []
    assert {outcome.result for outcome in outcomes} == {"loaded", "refused"}


@pytest.mark.parametrize(
    "formula",
    [
        "state ~ x * C(group, levels=('b', 'a')) - x:C(group, levels=('b', 'a'))",
        "C(state, levels=[0, 1, 2]) ~ I(center(x)) + Q('group')",
        "I(state % 3) ~ scale(np.log1p(x)) : I(group == 'a')",
        "state ~ I(-x // 0.3 + 2**-1 * x**2) + I(~(x > 0.4) | (group != 'a') & (x <= 0.9))",
        "state ~ np.clip(abs(x - 0.3), 0, 1) / C(group + group * 2)",
        "state ~ numpy.maximum(x, 0.3 * (0 < 1 < 2) * (1 in [1]))",
    ],
)
def test_the_known_operations_give_what_python_gives(formula, tmp_path):
    at = mnp.grid(x=[0.2, 0.7], group=["a", "b"])
    first, rest = VISITS.iloc[:150], VISITS.iloc[150:]
    stream(formula, at, "auto").update(first).save(tmp_path / "state")
    for trust in (False, True):
        online = pickle.loads(pickle.dumps(load(tmp_path / "state", trust=trust))).update(rest)
        online.save(tmp_path / str(trust))
    assert (tmp_path / "False").read_bytes() == (tmp_path / "True").read_bytes()


def test_a_caution_about_the_formula_survives_a_checkpoint(tmp_path):
    stream("state ~ x - 1", [0.5]).update(VISITS).save(tmp_path / "state")
    with pytest.warns(mnp.ReliabilityWarning, match="removes the intercept"):
        load(tmp_path / "state").fit()


def test_known_transforms_and_constants_need_no_consent(tmp_path):
    cut, order, root = 0.4, ["b", "a"], np.sqrt
    formula, at = "state ~ root(np.abs(x - 1 / 10**2)) + I(x > cut) + C(group, levels=order)", {"x": 0.7, "group": "a"}
    mnp.OnlinePanelMarkov(formula, "id", "t", [0, 1, 2], at, 0.3).update(VISITS.head(99)).save(tmp_path / "state")
    whole = mnp.PanelMarkov.from_formula(formula, VISITS, "id", "t").fit(bandwidth=0.3, degree=0)
    del cut, order, root
    assert_same(load(tmp_path / "state").update(VISITS.iloc[99:]).fit(), whole, at)


def test_a_function_of_the_user_s_needs_consent_and_must_be_unchanged(tmp_path):
    def log(x):
        return 2 * x

    path, at = tmp_path / "state", {"x": [0.2, 0.7]}
    mnp.OnlinePanelMarkov("state ~ log(x)", "id", "t", [0, 1, 2], at, 0.6).update(VISITS).save(path)
    with pytest.raises(mnp.DataError, match=r"uses 'log\(x\)'.*trust=True"):
        load(path)
    assert_same(load(path, trust=True).fit(), batch(VISITS, "state ~ x"), at)
    log = np.exp  # noqa: F811
    with pytest.raises(mnp.DataError, match="no longer gives the points"):
        load(path, trust=True)
    del log
    with pytest.raises(mnp.DataError, match="Define it"):
        load(path, trust=True)


def test_labels_that_json_lacks_still_match(tmp_path):
    frame = VISITS.assign(band=pd.cut(VISITS["x"], [0, 0.5, 1]), odd=VISITS["id"] % 2 == 1)
    formula, at = "state ~ band + odd", frame[["band", "odd"]].drop_duplicates()
    stream(formula, at).update(frame.head(150)).save(tmp_path / "state")
    online = load(tmp_path / "state").merge(stream(formula, at).update(frame.iloc[150:300])).update(frame.iloc[300:])
    assert_same(online.fit(), batch(frame, formula), at)


def test_a_failed_save_leaves_the_old_file_and_no_other(path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        stream().save(path)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == ["state"]


@pytest.mark.parametrize("refusals", [3, 99])
def test_the_rename_is_tried_again_for_a_while(path, monkeypatch, refusals):
    waits, rename = [], os.replace

    def busy(source, target):
        if len(waits) < refusals:
            raise PermissionError("in use by another process")
        rename(source, target)

    monkeypatch.setattr(os, "replace", busy)
    monkeypatch.setattr("time.sleep", waits.append)
    with pytest.raises(PermissionError) if refusals == 99 else contextlib.nullcontext():
        stream().save(path)
    assert load(path).n_rows == (len(VISITS) if refusals == 99 else 0)
    assert 0 < sum(waits) < 2
    assert os.listdir(path.parent) == ["state"]


STALLING_SAVE = """
import sys, time
import pymarkovnp as mnp
from pymarkovnp.models.stream import _checkpoint_file

def stalling(header, arrays, pieces=_checkpoint_file._pieces):
    yield from list(pieces(header, arrays))[:-4]
    print("midway", flush=True)
    time.sleep(120)

online = mnp.OnlinePanelMarkov.load(sys.argv[1])
online.update({"id": [-1], "t": [0], "state": [0], "x": [0.5], "group": ["a"]})
_checkpoint_file._pieces = stalling
online.save(sys.argv[1])
"""


def test_a_process_killed_while_saving_leaves_the_previous_checkpoint(path):
    with subprocess.Popen([sys.executable, "-c", STALLING_SAVE, path], stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "midway\n"
        finally:
            child.kill()
    (partial,) = path.parent.glob(".state.*.tmp")
    assert partial.stat().st_size > 0
    assert load(path).n_rows == len(VISITS)
    assert_same(load(path).fit(), batch(VISITS))
