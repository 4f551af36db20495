import codecs
import re
from contextlib import nullcontext

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from matplotlib.figure import Figure

import gpssm_torch as gpssm
from gpssm_torch import read_table
from gpssm_torch.io.columns import select_columns

CLEAN = "flow,temp °C\n0.5,20.25\n-1.5,\n2.125,1021.5\n0.25,19\n"
TABLE = pd.DataFrame({"flow": [0.5, -1.5, 2.125, 0.25], "temp °C": [20.25, np.nan, 1021.5, 19.0]})
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / name, **options)

    return write_and_read


SAME = {
    "clean": CLEAN,
    "utf-8 mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "grouped thousands": SEMICOLONS.replace("1021,5", "1.021,5"),
    "quoted thousands": CLEAN.replace("1021.5", '"1,021.5"'),
    "title": "Rig 3, run of 2024-05-01\nOperator: unknown\n\n" + CLEAN,
    "padded title": "Rig 3,\n,\n" + CLEAN,
    "comments": "# rig 3\n" + CLEAN.replace("0.25,19", "# valve opened\n0.25,19"),
    "numpy header": "# " + CLEAN,
    "units row": CLEAN.replace("°C\n", "°C\n[l/s],[°C]\n"),
    "blank lines": CLEAN.replace("\n2", "\n\n2") + "\n,\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "padding": CLEAN.replace(",", " , "),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "fortran exponent": CLEAN.replace("20.25", "2.025D+01"),
    "aligned": 'flow  "temp °C"\n  0.5  20.25\n -1.5\t NaN\n2.125 1021.5\n 0.25     19\n',
    **{
        f"missing as {word}": CLEAN.replace("-1.5,", f"-1.5,{word}")
        for word in ("NA", "n/a", "NaN", "#N/A", "null", "-", "?")
    },
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_as_people_save_it_gives_the_clean_table(read, name):
    pd.testing.assert_frame_equal(read(SAME[name]), TABLE)


def test_a_windows_code_page_is_read_and_mentioned(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252")), TABLE)
    assert list(read("поток\n1.5\n2\n".encode("cp1251"), encoding="cp1251")) == ["поток"]


def test_no_header_keeps_the_first_row(read):
    np.testing.assert_array_equal(read(CLEAN.partition("\n")[2]), TABLE)
    assert read("y\n1,5\n2,25\n")["y"].tolist() == [1.5, 2.25]
    assert read("1,5 2,5\n3,5 4\n").to_numpy().tolist() == [[1.5, 2.5], [3.5, 4]]


@pytest.mark.parametrize(
    ("content", "message", "options", "values"),
    [
        ("y\n1\n\n3\n4\n", "row 3 is empty", {"empty_rows": "gap"}, [[1], [np.nan], [3], [4]]),
        ("y\n1\n\n3\n4\n", "ambiguous", {"empty_rows": "skip"}, [[1], [3], [4]]),
        ("a,b\n5,2\n,\n3,4\n", "row 3 is empty", {"empty_rows": "gap"}, [[5, 2], [np.nan, np.nan], [3, 4]]),
        ("1,5\n2,7\n", "two columns, or one", {"decimal": ","}, [[1.5], [2.7]]),
        ("1,5\n2,7\n", "two columns, or one", {"decimal": "."}, [[1, 5], [2, 7]]),
        ("a;b\n1,234;7\n2,500;8\n", "'1,234' is ambiguous", {"decimal": "."}, [[1234, 7], [2500, 8]]),
        ("0,1,2\n0.5,0.6,0.7\n", "names or data", {"header": True}, [[0.5, 0.6, 0.7]]),
    ],
)
def test_an_ambiguity_is_named_and_an_option_settles_it(read, content, message, options, values):
    with pytest.raises(ValueError, match=message):
        read(content)
    np.testing.assert_array_equal(read(content, **options), values)


def test_a_gap_that_pandas_wrote_keeps_its_row(read):
    np.testing.assert_array_equal(read(TABLE[["temp °C"]].to_csv(index=False)), TABLE[["temp °C"]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1021.5", "sensor error"), "row 4 has 'sensor error' in the number column 'temp °C'"),
        (CLEAN.replace("20.25", "oops"), "row 2 has 'oops'"),
        (CLEAN.replace("2.125", "#DIV/0!"), "row 4 has '#DIV/0!'"),
        ("y\n1\n2\noff\n4\n", "row 4 has 'off'"),
        ("1.5,oops\n2.5,3\n3.5,4\n", "row 1"),
        (CLEAN + "7\n", "row 6 has 1 cell"),
        (CLEAN + "7,8,9\n", "row 6 has 3 cell"),
        ("a,a\n1.5,2\n", "'a' twice"),
        ("", "no column of numbers"),
        ("a,b\n", "no column of numbers"),
        (bytes(range(256)), "not text"),
        (b"PK\x03\x04 and no more", "damaged"),
    ],
)
def test_a_fault_is_reported_with_its_place(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_binary_formats(tmp_path):
    table = TABLE.set_axis(["u", "y"], axis=1)
    columns = {name: column.to_numpy() for name, column in table.items()}
    with pd.ExcelWriter(tmp_path / "t.xlsx") as writer:
        pd.DataFrame({"notes": ["none"]}).to_excel(writer, sheet_name="About", index=False)
        table.to_excel(writer, sheet_name="Log", index=False, startrow=2, startcol=1)
    table.to_parquet(tmp_path / "t.parquet")
    np.savez(tmp_path / "t.npz", **columns, rate=4)
    scipy.io.savemat(tmp_path / "t.mat", columns | {"rate": 4})
    with h5py.File(tmp_path / "v73.mat", "w", userblock_size=512) as file:
        for name, column in columns.items():
            file.create_dataset(name, data=column[None]).attrs["MATLAB_class"] = np.bytes_("double")
    with open(tmp_path / "v73.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    for name in ("t.xlsx", "t.parquet", "t.npz", "t.mat", "v73.mat"):
        pd.testing.assert_frame_equal(read_table(tmp_path / name), table)


def test_pickles_are_not_opened_and_unequal_arrays_are_named(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}], object))
    with pytest.raises(ValueError, match="objects"):
        read_table(tmp_path / "objects.npy")
    np.savez(tmp_path / "two.npz", a=np.ones(3), b=np.ones((4, 2)))
    with pytest.raises(ValueError, match=r"a \(3,\), b \(4, 2\)"):
        read_table(tmp_path / "two.npz")
    assert list(read_table(tmp_path / "two.npz", sheet="b")) == ["b_0", "b_1"]


def test_the_public_plants(recordings):
    shapes = {
        "actuator.mat": (1024, 3),
        "ballbeam.dat": (1000, 2),
        "dataBenchmark.csv": (1024, 5),
        "gas_furnace.csv": (296, 2),
    }
    assert {name: read_table(recordings / "plants" / name).shape for name in shapes} == shapes
    np.testing.assert_array_equal(
        read_table(recordings / "plants" / "dryer.dat"), np.loadtxt(recordings / "plants" / "dryer.dat")
    )


def timed(stamps, **more):
    return select_columns(
        pd.DataFrame({"t": stamps, "y": np.arange(len(stamps)) ** 2.0, **more}), "y", None, "t", next(iter(more), None)
    )


@pytest.mark.parametrize(
    ("stamps", "following"),
    [
        ([0.1, 0.2, 0.3, 0.5], 0.6),
        ([0.0, 0.333, 0.667, 1.333], pytest.approx(1.667, abs=0.002)),
        (["2024-01-01 23:58", "2024-01-01 23:59", "2024-01-02 00:00", "2024-01-02 00:02"], "2024-01-02 00:03:00"),
        (["29.01.2024", "30.01.2024", "31.01.2024", "02.02.2024"], "2024-02-03 00:00:00"),
        (["2024-01-31", "2024-02-29", "2024-03-31", "2024-05-31"], "2024-06-30 00:00:00"),
        (["10:00:00", "10:00:05", "10:00:10", "10:00:20"], "10:00:25"),
        (
            ["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00", "2024-03-31T04:00+02:00", "2024-03-31T06:00+02:00"],
            "2024-03-31 05:00:00+00:00",
        ),
    ],
)
def test_skipped_steps_become_gaps(stamps, following):
    table = timed(stamps)
    np.testing.assert_array_equal(table.series.outputs[0][:, 0], [0, 1, 4, np.nan, 9])
    assert table.clocks[0].labels(4, 6).tolist() == [stamps[-1], following]


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        ([0, 1, 1, 2], "repeats 1 at data row 3"),
        ([0, 1, 2, 3.5, 4.5], "irregular.*data row 4"),
        ([3, 2, 1], "backwards"),
        ([0, 1, np.nan], "missing at data row 3"),
        ([0, 1, 2, 1e15], "trial column"),
        (["soon", "later"], "not numbers"),
    ],
)
def test_a_bad_clock_is_explained(stamps, message):
    with pytest.raises(ValueError, match=message):
        timed(stamps)


def test_columns_by_name_or_position_and_trials():
    assert timed([0, 0, 1, 1, 2], run=list("ababa")).series.outputs[0][:, 0].tolist() == [0, 4, 16]
    assert select_columns(TABLE, 1, "0", None, None).series.output_names == ("temp °C",)
    with pytest.raises(ValueError, match="Did you mean 'flow'"):
        select_columns(TABLE, "Flow", None, None, None)
    with pytest.raises(ValueError, match="looks like a time stamp"):
        select_columns(TABLE.assign(t=range(4)), None, None, None, None)


@pytest.mark.parametrize("text", ["y\n-\n0.5\n1.5\n2.5\n", "y\n０．５\n1.5\n2.5\n", "Run 1.2\ny\n0.5\n1.5\n2.5\n"])
def test_the_top_of_a_single_column_shifts_nothing(text, tmp_path):
    (tmp_path / "y.csv").write_text(text)
    assert read_table(tmp_path / "y.csv").to_dict("list") == {"y": [0.5, 1.5, 2.5]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y\n#DIV/0!\n1\n2\n3\n", "row 2 has"),
        ("y\nabout 0.4\n1\n2\n3\n", "row 2 has"),
        ("y\n1\n  \n2\n3\n", "row 3 is empty"),
    ],
)
def test_a_spoiled_cell_in_a_single_column_is_reported(text, message, tmp_path):
    (tmp_path / "y.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "y.csv")


def test_a_word_that_could_be_a_name_or_a_value_is_pointed_out(tmp_path):
    (tmp_path / "y.csv").write_text("y\nERR\n1\n2\n3\n")
    with pytest.warns(UserWarning, match="'ERR' below it as the column's name"):
        read_table(tmp_path / "y.csv")


BODY = [(k / 10, round(np.sin(k), 3) + 0.0001, 5 + k * k) for k in range(12)]


def lines(form):
    return "".join(form.format(*row) + "\n" for row in BODY)


PLAIN = lines("{},{},{}")
INSTRUMENTS = {
    "units": ("t,a,b\ns,Nm,furlong\n" + PLAIN, "tab", {"t": "s", "a": "Nm", "b": "furlong"}),
    "repeated units": ("t,a,b\ns,zorks,zorks\n" + PLAIN, "tab", {"t": "s", "a": "zorks", "b": "zorks"}),
    "blank units": ("Rig 4\nt,a,b\n,°C,\n" + PLAIN, "tab", {"a": "°C"}),
    "units as a comment": ("t,a,b\n#,mm/day,m³/s\n" + PLAIN, "tab", {"a": "mm/day", "b": "m³/s"}),
    "three rows": (
        '"TOA5","x","y","z","w"\nt,a,b\nTS,Deg C,Deg C\n,Avg,Avg\n' + PLAIN,
        "tab",
        {"a": "Deg C", "b": "Deg C"},
    ),
    "numbered channels": ("x,1,2\nsecond,Volt,Volt\n" + PLAIN, "x12", {"x": "second", "1": "Volt", "2": "Volt"}),
    "a title as wide": ("Plant,Line A,Shift two\nt,a,b\n" + PLAIN, "tab", None),
    "groups above": ("Time,Motor,Motor\nt,a,b\n" + PLAIN, "tab", None),
    "an empty comment column": ("Channels\t2\t\n***End***\nt\ta\tb\tComment\n" + lines("{}\t{}\t{}"), "tab", None),
    "an increment": (
        "a,b,Start,Increment,\nVolt,Volt,0,1e-1\n" + lines("{1},{2},"),
        ["time", "a", "b"],
        {"a": "Volt", "b": "Volt"},
    ),
    "an empty time column": ("X0\t0\t\nDelta_X\t0.1\t\nt\ta\tb\n" + lines("\t{1}\t{2}"), "tab", None),
    "notes on the left": ("Points,12,," + lines(",,,{},{},{},")[3:], [0, 1, 2], None),
    "notes on the right": ("t,a,b\n" + PLAIN.replace("\n", ",valve stuck\n", 1), "tab", None),
    "notes past a gap": ("t,a,b,,\n" + lines("{},{},{},,").replace(",,\n", ",,see page 2\n", 1), "tab", None),
    "a total": ("t,a,b\n" + PLAIN + "\nTotal,0.4,566\nMean,0.03,47\n", "tab", None),
    "a total without a label": ("t,a,b\n" + PLAIN + ",,566\n", "tab", None),
    "brackets": ("t,a,b\n" + re.sub(r"-([\d.]+)", r"(\1)", PLAIN), "tab", None),
    "trailing signs": (
        "t;a;b\n" + re.sub(r"-([\d.]+)", r"\1-", PLAIN).replace(",", ";").replace(".", ","),
        "tab",
        None,
    ),
}


@pytest.mark.parametrize("name", INSTRUMENTS)
def test_what_instruments_and_spreadsheets_write(name, tmp_path):
    text, columns, units = INSTRUMENTS[name]
    (tmp_path / "y.csv").write_text(text, "utf-8")
    with pytest.warns(UserWarning, match="left out") if name.startswith(("notes", "a total")) else nullcontext():
        frame = read_table(tmp_path / "y.csv")
    assert list(frame) == list(columns) and frame.attrs.get("units") == units
    np.testing.assert_allclose(frame, BODY, atol=1e-12)


def test_codes_for_missing_readings(tmp_path):
    (tmp_path / "y.csv").write_text("a,b\n1.5,-9999.0\nERR,2\n3,4\n")
    np.testing.assert_array_equal(
        read_table(tmp_path / "y.csv", missing=[-9999, "err"]), [[1.5, np.nan], [np.nan, 2], [3, 4]]
    )


def test_a_river_gauge_keeps_its_units_for_the_plots(recordings):
    table = read_table(recordings / "plants" / "fulda_climate.csv", time="date")
    model = gpssm.fit(table["Q"][:60], state_dim=1, max_steps=1, progress=False)
    gpssm.plots.smoothed(ax := Figure().subplots(), model, table["Q"][:60])
    assert len(table) == 3653 and table.index[1].day == 2 and ax.get_ylabel() == "Q (m³/s)"


def test_names_are_builtin_so_that_a_model_can_store_them():
    table = select_columns(TABLE, list(np.array(["flow"])), None, None, None)
    assert type(table.names["outputs"][0]) is str
    assert type(table.series.output_names[0]) is str
