import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocp import InputError, OcpWarning
from ocp.hardware.readers import read_trace

X = np.round(np.random.default_rng(0).normal(0, 900, 80), 2)
T = np.arange(len(X)) / 2000


def table(header, row, x=X):
    return header + "".join(row.format(t=i / 2000, x=v, i=i) + "\n" for i, v in enumerate(x))


CLEAN = table("time (s),x (nm)\n", "{t},{x}")


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, *args, **options):
        path = tmp_path / "trace.csv"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return read_trace(path, *args, **options)

    return write_and_read


def assert_is_the_trace(trace, x=X):
    assert (trace.rate, trace.unit) == (2000, "m")
    np.testing.assert_allclose(trace.values, x * 1e-9, rtol=1e-14)


@settings(max_examples=150)
@given(
    separator=st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]),
    comma=st.booleans(),
    quoted=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    preamble=st.sampled_from([[], [""], ["Bead 3, café", ""], ["# gain: 10", "# 2024-01-05"]]),
    label=st.sampled_from(["{} ({})", "{} [{}]", "{}_{}", "{}/{}"]),
    number=st.sampled_from(["{!r}", "{:.17e}", "{:+.17g}"]),
    order=st.permutations([0, 1, 2]),
    trailing=st.booleans(),
    blank_at=st.none() | st.integers(1, 20),
    ending=st.integers(0, 3),
    seed=st.integers(0, 1000),
)
def test_any_dialect_gives_the_same_trace(tmp_path_factory, **d):
    x = np.random.default_rng(d["seed"]).normal(0, 10.0 ** (d["seed"] % 7 - 3), 30)
    comma = d["comma"] and (d["quoted"] or "," not in d["separator"])
    rows = [["frame", d["label"].format("time", "ms"), d["label"].format("x", "µm")]]
    for i, value in enumerate(x.tolist()):
        cells = [str(i), d["number"].format(i / 2), d["number"].format(value)]
        rows.append([cell.replace(".", ",") if comma else cell for cell in cells])
    lines = [
        d["separator"].join(f'"{row[j]}"' if d["quoted"] else row[j] for j in d["order"])
        + d["separator"] * d["trailing"]
        for row in rows
    ]
    if d["blank_at"]:
        lines.insert(d["blank_at"], "")
    text = d["line_end"].join(d["preamble"] + lines) + d["line_end"] * d["ending"]
    path = tmp_path_factory.getbasetemp() / "dialect.txt"
    path.write_bytes(text.encode(d["encoding"]))
    trace = read_trace(path)
    assert (trace.rate, trace.unit) == (2000, "m")
    assert np.array_equal(trace.values, x * 1e-6)


LAYOUTS = {
    "time last": table("x (nm),time (s)\n", "{x},{t}"),
    "units row": table("time,x\ns,nm\n", "{t},{x}"),
    "units in cells": table("time,x\n", "{t} s,{x} nm"),
    "capitals": table("TIME (S),X (NM)\n", "{t},{x}"),
    "group names": "Values,\n" + CLEAN,
    "numpy header": table("# t (s) x (nm)\n", "{t:.18e} {x:.18e}"),
    "pandas index": table(",t_s,x_nm\n", "{i},{t},{x}"),
    "R row names": "t_s x_nm\n" + "".join(f'"{i + 1}" {T[i]} {x}\n' for i, x in enumerate(X)),
    "constant column": table("t_s,x_nm,power\n", "{t},{x},0.5"),
    "remarks": table("t_s,x_nm,remark\n", "{t},{x},fine"),
    "notes beside": CLEAN.replace(f",{X[2]}\n", f",{X[2]},,radius,1.5\n"),
    "comment inside": CLEAN.replace(f",{X[2]}\n", f",{X[2]}\n# lamp off\n"),
    "oscilloscope": table(
        "Model,DS1,\nRecord Length,80,\nSample Interval,5e-4,\nHorizontal Units,s,\n"
        "Vertical Units,nm,\n,,\nTIME,CH1,\n",
        "{t},{x},",
    ),
    "header beside": table("", ",,,{t},{x},").replace(",,,", "Vertical Units,nm,,", 1)
    .replace("\n,,,", "\nSample Interval (s),5e-4,,", 1),
    "note beside one column": table("fs=2000\nx (nm)\n", "{x}")
    .replace(f"\n{X[9]}\n", f"\n{X[9]},lamp off\n"),
    "double spaced": table("fs=2000\nx (nm)\n", "{x}\n"),
    "leading tab": table("rate (kHz)\t2\n\tx (nm)\n", "\t{x}"),
    "stated rate": table("# sampling rate: 2 kHz\nx (nm)\n", "{x}"),
    "decimal comma alone": table("fs = 2000 Hz\nx (nm)\n", "{x:.2f}").replace(".", ","),
    "thousands": table("t_s\tx_nm\n", "{t}\t{x:,}"),
    "minus sign": CLEAN.replace("-", "−"),
    "clock": table("time,x (nm)\n", "2020-01-01 00:00:{t:07.4f},{x}"),
}  # fmt: skip


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_of_other_laboratories(read, name):
    assert_is_the_trace(read(LAYOUTS[name]))


def test_positions_count_the_columns_that_a_person_sees(read):
    assert np.array_equal(read(table("", "\t{x}"), 0, rate=1).values, X)
    text = table("note,t_s,x_nm,y_nm\n", "ok,{t},{x},1{i}.5")
    assert_is_the_trace(read(text, "2"))
    assert_is_the_trace(read(text, "X"))
    for wrong in (0, 1, 4, -1, "z"):
        with pytest.raises(InputError, match=r"--monitor-column.*2 'x_nm', 3 'y_nm'"):
            read(text, wrong, monitor=True)
    with pytest.raises(InputError, match=r"--column.*2 'x_nm', 3 'y_nm'"):
        read(text)


def test_a_long_file_is_read_alike_on_the_fast_and_the_slow_path(read):
    x = np.round(np.random.default_rng(1).normal(0, 9, 30_000), 4)
    lines = table("t_s;x_nm\n", "{t};{x}", x).replace(".", ",").splitlines()
    assert_is_the_trace(read("\n".join([*lines[:15_000], "", *lines[15_000:]])), x)
    lines[25_001] = "12,5;#DIV/0!"
    with pytest.warns(OcpWarning, match="1 sample empty.*line 25002"):
        assert_is_the_trace(read("\n".join(lines)), x[:25_000])


def test_text_in_place_of_a_sample_breaks_a_trace_without_time(read):
    text = table("", "{x}", X[:60]) + "overload\n" + table("", "{x}", X[60:])
    with pytest.warns(OcpWarning, match="line 61: 'overload'.*60 of 80"):
        assert np.array_equal(read(text, rate=1).values, X[:60])
    with pytest.warns(OcpWarning, match="blank.*line 61"):
        assert np.array_equal(read(text.replace("overload", ""), rate=1).values, X)


def test_a_total_below_the_table_is_no_sample(read):
    with pytest.warns(OcpWarning, match="left out.*mean"):
        assert_is_the_trace(read(CLEAN + "mean,12.5\n"))


def test_a_missing_cell_between_spaces_shifts_no_column(read):
    text = table("x_nm y_nm\n", "{x} 0.{i}").replace(f"\n{X[70]} ", "\n")
    with pytest.warns(OcpWarning, match="line 72"):
        assert_is_the_trace(read(text, "x", rate=2000), X[:70])


@pytest.mark.parametrize("cut", [lambda s: s[:-2], lambda s: s[:-3] + "\0" * 99])
def test_a_number_cut_short_is_left_out(read, cut):
    with pytest.warns(OcpWarning, match="cut short"):
        assert_is_the_trace(read(cut(table("t_s,x_nm\n", "{t},{x:.2f}"))), X[:-1])


def test_a_mark_that_reads_both_ways_is_reported(read):
    x = 1 + np.abs(X.round()) / 1000
    with pytest.warns(OcpWarning, match="decimal or a thousands mark"):
        trace = read(table("x\n", "{x:.3f}", x).replace(".", ","), rate=1)
    np.testing.assert_allclose(trace.values, x, rtol=1e-14)


def test_units_that_disagree(read):
    with pytest.warns(OcpWarning, match="--position-unit um is used.*'nm'"):
        assert read(CLEAN, position_unit="um").values[0] == X[0] * 1e-6
    with pytest.raises(InputError, match=r"'nm'.*'um'.*--position-unit"):
        read(table("t,x (nm)\ns,um\n", "{t},{x}"))
    with pytest.warns(OcpWarning, match="'px' is not a known"):
        assert read(CLEAN.replace("nm", "px")).unit is None
    with pytest.raises(InputError, match="--position-unit must be a length or a voltage"):
        read(CLEAN, position_unit="kg")


LVM = (
    "LabVIEW Measurement\t\n***End_of_Header***\t\n\t\nChannels\t1\t\nY_Unit_Label\tnm\t\n"
    "X_Dimension\tTime\t\nDelta_X\t0.000500\t\n***End_of_Header***\t\t\nX_Value\tx\tComment\n"
)


def test_labview(read):
    assert_is_the_trace(read(table(LVM, "\t{x}"), 1))
    assert_is_the_trace(read(table(LVM, "{t}\t{x}").replace("\t", ",")))
    with pytest.warns(OcpWarning, match="is rounded, by up to 1.3%"):
        read(table(LVM.replace("0.000500", "0.000039"), "\t{x}"))
    with pytest.raises(InputError, match="Frequency, not time"):
        read(table(LVM.replace("Time", "Frequency"), "\t{x}"))
    with pytest.warns(OcpWarning, match="Channels.*80 of 90"):
        assert_is_the_trace(read(table(LVM, "\t{x}") + table("Channels\t1\n", "\t{x}", X[:10])))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("time,x\n", "no column of numbers"),
        (table("time (s)\n", "{t}"), "no signal"),
        (bytes(range(256)), "neither text nor"),
        (("1.5," * 1100 + "\n") * 300, "down a column"),
        ("1" * 100_000, "line of over"),
        (table("# rate: 10,000 Hz\n", "{x}"), "10000 Hz.* 10 Hz.*--rate"),
        (table("a" * 9000 + ",b\n", "{x},{x}"), "--column"),
    ],
    ids=range(8),
)
def test_refusals_are_short_and_name_the_cause(read, tmp_path, content, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(content)
    assert len(str(refusal.value).replace(str(tmp_path), "")) < 300
