"""Small made-up files in the agencies' formats."""

import json

STATION_XML = b"""<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE shakemap-data [<!ELEMENT stationlist (station+)>]>
<shakemap-data><earthquake id="q1" lat="38.2" lon="-122.3" mag="6.0" depth="11"/><stationlist>
<station code="A" netid="NC" lat="38.1" lon="-122.2" intensity="7">
 <comp name="HN2"><acc value="10" flag="0"/><vel value="7"/><psa03 value="30" flag=""/></comp>
 <comp name="HN3"><acc value="20" flag="0"/><vel value="9" flag="1,0,Outlier"/></comp>
 <comp name="HNZ"><acc value="90" flag="0"/></comp></station>
<station code="NC.B" netid="NC" lat="38.3" lon="-122.1">
 <comp name="UNK"><pga value="-0.693147181" units="ln(g)"/><pgv value="nan"/></comp></station>
<station code="C" netid="NC" lat="38.4" lon="-122.1">
 <comp name="N"><pga value="1" flag="Outlier"/></comp></station>
<station code="D" netid="DYFI" lat="38.4" lon="-122.4">
 <comp name="mmi"><pga value="5"/></comp></station>
</stationlist></shakemap-data>"""


def _feature(**properties):
    return {
        "type": "Feature",
        "geometry": {"coordinates": [-122.2, 38.1, 5]},
        "properties": properties,
    }


def _collection(*features, **more):
    return json.dumps({"type": "FeatureCollection", "features": features, **more}).encode()


_AMPLITUDES = [
    {"name": "pga", "value": "2.5", "units": "%g", "flag": "0"},
    {"name": "pgv", "value": "null", "units": "cm/s", "flag": "0"},
    {"name": "sa(1.0)", "value": 1, "units": "%g", "flag": 0},
]
STATION_JSON = _collection(
    _feature(
        code="A", network="NC", vs30=300, channels=[{"name": "01.HNE", "amplitudes": _AMPLITUDES}]
    ),
    _feature(code="F", network="US", station_type="macroseismic", channels=[]),
)


def _trace(channel, values):
    axes = {"names": ["critical damping", "period"], "axis_values": [[5], [10, 2]]}
    metric = {"properties": {"name": "SA", "units": "%g"}, "dimensions": axes, "values": [values]}
    return {"properties": {"channel_code": channel, "dip": float("nan")}, "metrics": [metric]}


_TRACES = [
    _trace("H1", [0.1, 4]),
    _trace("H2", [0.2, 3]),
    _trace("ROTD50.0", [9, 9]),
    _trace("Z", [9, 9]),
]
PACKET = _collection(
    _feature(network_code="CI", station_code="A", streams=[{"properties": {}, "traces": _TRACES}]),
    event={
        "properties": {"id": "q2", "magnitude": 4.5},
        "geometry": {"coordinates": [-122, 38, 16800]},
    },
)

BULLETIN = "\r\n".join([
    "B2024040204241012 009 353030 024 1400600 034 45   9843V   5111  3 87見本県沖",
    "B2024040204240500 009 360000 024 1410000 034 100009820V   5111  3 87見本県沖",
    "3500000 020424201 3 32 24222 00456 N00400 E00300 Z00100",
    "3500001 020424201 1 07 ///// ///// N///// E///// Z/////",
    "",
]).encode("cp932")  # fmt: skip
CODES = "3500000\t見本一\t3541\t13945\t1996\t\r\n3500001\t見本二\t3530\t13930\t1996\t\r\n".encode(
    "cp932"
)

JSHIS = b"""# VER. = 1.0
# CODE, JCODE, AVS, ARV, AVS_EB, AVS_REF
5339359921, 15, 250.5, 1.49, -, 0
5339359922, 8, 400.0, 1.00, 410.2, 1
5339359923, 0, 0.0, 0.0, -, 0
5339359924, 15, 21"""

LAYERS = """孔番,経度,緯度,上端深度(m),下端深度(m),S波速度(m/s)
DEEP,139.7,35.7,0,10,100
,,,10,45,400
SHORT,139.8,35.7,4,10.5,300
SHORT,139.8,35.7,0,4,100
STUB,139.9,35.7,0,3,100
GAP,139.6,35.7,0,10,100
GAP,139.6,35.7,12,40,300
""".encode("cp932")
