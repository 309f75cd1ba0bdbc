"""The table writer against the libraries whose spelling it keeps: pandas, NumPy and pydantic."""

import io
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from pydantic_core import to_json

import shakemesh as sm
from shakemesh.writers import csv_table
from shakemesh.writers.tables import rows
from shakemesh.writers.tables.spellings import Compact, Fixed, Rounded, Significant, Whole
from twin import TOKYO, mapped, network

TEXTS = np.array(["a,b", "港区", 'say "x"', "x;y", "", "two\nlines", "-5", None], dtype=object)


@pytest.fixture(params=["by the kernel", "in Python"], autouse=True)
def path_taken(request, monkeypatch):
    monkeypatch.setattr(rows, "FEW_CELLS", 0 if request.param == "by the kernel" else 10**9)
    monkeypatch.setattr(rows, "_MOST_ROWS_PER_JOB", 1000)


def hard_numbers():
    """Every size, ties and near ties, both sides of each power of ten, and what is no number."""
    rng = np.random.default_rng(0)
    powers = 10.0 ** np.arange(-307, 309)
    ordinary = rng.lognormal(3, 2, 2000)
    parts = [
        rng.normal(size=4000) * 10.0 ** rng.integers(-25, 25, 4000),
        ordinary.astype(np.float32),
        *(np.round(ordinary, places) + 5 * 10.0 ** -(places + 1) for places in (4, 5, 7)),
        rng.integers(-(10**8), 10**8, 1000) / 2,
        *(powers * factor for factor in (1, 1 - 2e-16, 1 - 5e-8, 1 - 5e-7, 1.2345678)),
        [0, -0.0, np.nan, np.inf, -np.inf, 5e-324, -1e-30],
    ]
    return np.concatenate(parts)


def written(values, spelling, missing="nan"):
    file = io.BytesIO()
    rows.write_rows(file, [[rows.Numbers(values, spelling, missing)]], ",", "\n")
    return file.getvalue().decode().splitlines()


@pytest.mark.parametrize(
    ("spelling", "form"),
    [(Significant(6), "%.6g"), (Significant(7), "%.7g"), (Significant(9), "%.9g"),
     (Fixed(7), "%.7f")],
)  # fmt: skip
def test_numbers_are_spelt_as_c_does(spelling, form):
    numbers = hard_numbers()
    assert written(numbers, spelling) == [form % number for number in numbers]


def test_positions_are_spelt_as_numpy_does():
    numbers = hard_numbers()
    with np.errstate(over="ignore"):
        assert written(numbers, Rounded(7)) == numbers.round(7).astype(str).tolist()


@pytest.mark.parametrize("digits", [7, 10])
def test_an_impacts_numbers_are_spelt_as_json_does(digits):
    numbers = hard_numbers()
    with np.errstate(divide="ignore", invalid="ignore"):
        places = digits - 1 - np.floor(np.log10(np.abs(numbers)))
    scale = 10.0 ** np.nan_to_num(places).clip(0, 22)
    text = to_json((np.round(numbers * scale) / scale).tolist()).decode()
    cells = json.loads(text, parse_float=str, parse_constant=str)
    expected = [cell.removesuffix(".0").replace("e+", "e") for cell in cells]  # older: no plus
    found = written(numbers, Compact(digits), "NaN")
    assert [cell.replace("e+", "e") for cell in found] == expected


def test_integers_keep_every_digit():
    signed = np.array([0, 7, -7, 2**53 + 1, 10**18 - 200, -(2**63), 2**63 - 1])
    assert written(signed, Whole()) == list(map(str, signed))
    assert written(np.array([2**64 - 1], np.uint64), Whole()) == [str(2**64 - 1)]
    assert written(np.array([0, 101423041]), Whole(10)) == ["0000000000", "0101423041"]


@pytest.mark.parametrize("columns", [slice(None), ["text"], ["number"]])
def test_a_frame_is_written_as_pandas_does(tmp_path, monkeypatch, columns):
    monkeypatch.setattr(csv_table, "_FRAME_ROWS_PER_PART", 1700)
    rng = np.random.default_rng(1)
    numbers = pd.Series(rng.choice(np.append(hard_numbers(), [np.nan] * 999), 4000))
    whole = pd.Series(rng.integers(-(10**12), 10**12, 4000))
    frame = pd.DataFrame({
        "number": numbers,
        "whole": whole,
        "some, whole": whole.astype("Int64").where(numbers > 0),
        "flag": numbers > 0,
        "text": rng.choice(TEXTS, 4000),
        "class": pd.Categorical(rng.choice(TEXTS, 4000)),
        "time": pd.to_datetime(whole, unit="ms").where(numbers > 0),
    }).loc[:, columns]  # fmt: skip
    csv_table.write_frame(frame, tmp_path / "t.csv", excel=True)
    expected = frame.to_csv(index=False, float_format="%.9g", lineterminator="\r\n")
    assert (tmp_path / "t.csv").read_bytes() == expected.encode("utf-8-sig")


def test_texts_that_differ_only_after_a_nul_stay_apart(tmp_path):
    csv_table.write_frame(pd.DataFrame({"id": ["a\0b", "a\0c"], "n": [1, 2]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_bytes() == b"id,n\na\0b,1\na\0c,2\n"


def with_a_hole(box, cell):
    result = mapped(network(12, ("pgv", "intensity"), box=box), sm.Mesh.from_bbox(box, cell))
    result = result.copy(deep=True)
    for name in ("si", "pgv", "intensity"):
        result[name].values[:15] = np.nan
        result[name].values[20:, ::3] = np.nan
    result["intensity"].values[16] = np.nan
    return result


@pytest.mark.parametrize(("box", "cell"), [((101, 1, 101.1, 1.1), "jis-250m"), (TOKYO, "300m")])
def test_cells_are_written_as_pandas_does(tmp_path, monkeypatch, box, cell):
    monkeypatch.setattr(rows, "_BYTES_PER_PART", 50_000)
    result = with_a_hole(box, cell)
    mesh = sm.Mesh.from_bbox(box, cell)
    centres = dict(zip(("lon", "lat"), mesh.lonlat(), strict=True))
    if not mesh.is_geographic:
        centres |= zip("xy", np.meshgrid(mesh.x, mesh.y), strict=True)
    columns = {"mesh_code": mesh.codes()} if mesh.is_geographic else {}
    columns |= {name: centre.round(7).astype(str) for name, centre in centres.items()}
    columns |= {name: result[name].values for name in ("si", "pgv", "intensity")}
    columns["intensity_class"] = sm.waveforms.intensity_class(result.intensity.values)
    table = pd.DataFrame({name: cells.ravel() for name, cells in columns.items()})
    table = table.dropna(subset="pgv").assign(estimated="si from pgv")
    sm.write(result, tmp_path / "m.csv")
    expected = table.to_csv(index=False, float_format="%.7g", lineterminator="\n")
    assert (tmp_path / "m.csv").read_text().splitlines() == expected.splitlines()


def test_grid_xml_is_written_as_savetxt_does(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "_BYTES_PER_PART", 50_000)
    result = with_a_hole(TOKYO, "jis-250m")
    before = result.copy(deep=True)
    planes = [*np.meshgrid(result.lon, result.lat), result.si, result.pgv, result.intensity]
    expected = io.StringIO()
    nodes = np.column_stack([np.asarray(plane)[::-1].ravel() for plane in planes])
    np.savetxt(expected, nodes, ["%.7f"] * 2 + ["%.6g"] * 3)
    sm.write(result, tmp_path / "grid.xml")
    text = (tmp_path / "grid.xml").read_text()
    assert text.split("grid_data>")[1].split() == [*expected.getvalue().split(), "</"]
    assert result.identical(before)


def test_only_cells_with_a_value_count_against_excels_rows(tmp_path, monkeypatch):
    result = with_a_hole(TOKYO, "jis-250m")
    count = int(result.pgv.count())
    monkeypatch.setattr(csv_table, "_EXCEL_ROWS", count)
    sm.write(result, tmp_path / "m.csv", excel=True)
    assert len(pd.read_csv(tmp_path / "m.csv")) == count
    monkeypatch.setattr(csv_table, "_EXCEL_ROWS", count - 1)
    monkeypatch.setattr(csv_table, "write_rows", lambda *_: pytest.fail("it began to write"))
    with pytest.raises(sm.InputError, match="Excel holds"):
        sm.write(result, tmp_path / "m.csv", excel=True)


def test_memory_does_not_grow_with_the_table(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "in_parallel", map)
    numbers = np.random.default_rng(0).random(1000)

    def peak_bytes(count):
        parts = ([rows.Numbers(numbers.copy(), Significant(7))] for _ in range(count))
        tracemalloc.start()
        with (tmp_path / "t.csv").open("wb") as file:
            rows.write_rows(file, parts, ",", "\n")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak_bytes(1)
    assert peak_bytes(60) < 1.5 * peak_bytes(6)
