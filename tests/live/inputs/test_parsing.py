import json

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import shakemesh as sm
from pipelines import MESH
from shakemesh.live.config import LiveConfig
from shakemesh.live.inputs.parsing import QuickReader, parse
from shakemesh.readers.places import as_station_list
from shakemesh.readers.tables.options import TableOptions

LISTED = as_station_list(
    pd.DataFrame({"station": ["A", "0012"], "lon": 139.7, "lat": 35.7, "vs30": [300, None]})
)
CONFIGS = [
    LiveConfig(mesh=MESH),
    LiveConfig(mesh=MESH, stations=LISTED),
    LiveConfig(mesh=MESH, stations=LISTED, table=TableOptions(timezone="Asia/Tokyo")),
]
READERS = [QuickReader(config) for config in CONFIGS]
ODD = [None, "", " ", "x", True, -1, 0, 9999, -999, 1e300, "1_0", "NaN", "inf", " 5", "５", [1], {}]
ODD += ["-", "n/a", "1e", "+3", "0x10", "a\x01", "..", "1,5", "null", "#1", 12.0, "12.0", "y" * 200]
AMPLITUDES = st.floats(0.001, 900) | st.integers(1, 500) | st.sampled_from(["3.5", "1e-2", None])
TIMES = ["2024-04-02T04:24:00Z", "2024-04-02 04:24:00.25", "2024-04-02T13:24:00+09:00", None]
TIMES += ["2024-04-02T04:24:00.123456789Z", 1712031840, 1712031840123, "2024/04/02 04:24:00"]
TIMES += ["2024-02-30T00:00:00", "2024-04-02", "0001-01-01T00:00:00Z", "2024-04-02T04:24:60Z"]
CELLS = {
    ("station", "Station", "code"): st.sampled_from(["A", "0012", "B-1", 12, "東京", "a b"]),
    ("lon", "longitude"): st.floats(139.6, 139.8) | st.sampled_from([None, 150, 139]),
    ("lat",): st.floats(35.6, 35.75) | st.just(35),
    ("si", "SI (m/s)", "SI [kine]"): AMPLITUDES,
    ("pga", "PGA (g)", "pga_gal", "sv_1.0", "SA(0.3)", "intensity"): AMPLITUDES,
    ("vs30", "vs20"): st.floats(50, 900) | st.none(),
    ("event",): st.sampled_from(["e", 2024, None]),
    ("time", "time (JST)"): st.sampled_from(TIMES),
    ("horizontal",): st.sampled_from(["vector", "Larger", None]),
    ("correction", "drill"): st.sampled_from([True, False, 1, "yes", None]),
    ("battery", "note"): st.sampled_from([3.7, "ok"]),
}


@st.composite
def messages(draw):
    keys = [
        (draw(st.sampled_from(names)), cells)
        for index, (names, cells) in enumerate(CELLS.items())
        if draw(st.integers(0, 19)) < (19 if index < 4 else 8)
    ]
    keys = draw(st.permutations(keys))
    rows = [{key: draw(cells) for key, cells in keys} for _ in range(draw(st.integers(1, 3)))]
    if keys and draw(st.booleans()):
        draw(st.sampled_from(rows))[draw(st.sampled_from(keys))[0]] = draw(st.sampled_from(ODD))
    form = draw(st.sampled_from(["array", "lines", "csv"]))
    if form == "csv":
        return pd.DataFrame(rows, dtype=object).to_csv(index=False).encode()
    return (json.dumps(rows) if form == "array" else "\n".join(map(json.dumps, rows))).encode()


@pytest.mark.filterwarnings("ignore")
def test_what_the_quick_reader_takes_the_general_one_reads_the_same_with_no_rejection():
    taken = []

    @settings(max_examples=700)
    @given(messages(), st.integers(0, len(CONFIGS) - 1))
    def check(message, index):
        if (reports := READERS[index].read(message)) is not None:
            taken.append(message)
            assert parse(message, CONFIGS[index]) == (reports, [])

    check()
    assert len(taken) > 70


@pytest.mark.parametrize(
    "message",
    [
        b'{"station": "A", "si": 5}',
        b'{"station": "N", "lon": 139.7, "lat": 35.7, "time": "2024-04-02T04:24:00Z", "pga": 5}',
        b'[{"station": "A", "si": 5, "sv_1.0": null}, {"station": "0012", "si": "6"}]',
        b"station,event,SI (m/s)\r\nA,e,0.5\r\n",
    ],
)
def test_a_sensors_usual_message_takes_the_quick_way(message):
    assert READERS[1].read(message) == parse(message, CONFIGS[1]).reports


def test_a_bad_row_gets_the_general_readers_reason():
    message = b'{"station": "A", "si": -5}'
    assert READERS[1].read(message) is None
    with pytest.warns(sm.ShakemeshWarning, match="station A: .*negative"):
        assert not list(sm.follow([message], MESH, stations=LISTED))
