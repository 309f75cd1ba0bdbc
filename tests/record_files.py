"""Made-up accelerograms, written as the agencies write them."""

import io
import tarfile

import numpy as np

GAL_PER_COUNT = 7845 / 8223790


def shaking(seed=0, seconds=30, rate_hz=100, peak_gal=80):
    """Three components of band-limited noise under an envelope, as whole counts."""
    rng, time = np.random.default_rng(seed), np.arange(seconds * rate_hz) / rate_hz
    noise = np.array(
        [np.convolve(rng.normal(size=len(time)), np.hanning(9), "same") for _ in range(3)]
    )
    gal = noise * (0.002 + np.exp(-(((time - seconds / 3) / (seconds / 10)) ** 2)))
    return np.round(gal / np.abs(gal).max() * peak_gal / GAL_PER_COUNT).astype(int)


def in_gal(counts):
    return (counts - counts.mean(axis=-1, keepdims=True)) * GAL_PER_COUNT


def knet_text(
    station, counts, direction, lon=139.7, lat=35.7, rate_hz=100, origin="2024/04/02 04:24:00"
):
    header = {
        "Origin Time": origin,
        "Lat.": "35.500",
        "Long.": "140.100",
        "Depth. (km)": "70",
        "Mag.": "5.2",
        "Station Code": station,
        "Station Lat.": lat,
        "Station Long.": lon,
        "Station Height(m)": "12",
        "Record Time": origin[:-2] + "25",
        "Sampling Freq(Hz)": f"{rate_hz}Hz",
        "Duration Time(s)": len(counts) // rate_hz,
        "Dir.": direction,
        "Scale Factor": "7845(gal)/8223790",
        "Max. Acc. (gal)": f"{np.abs(in_gal(counts)).max():.3f}",
        "Last Correction": origin,
        "Memo.": "",
    }
    cells = [f"{count - 12345:8d} " for count in counts.tolist()]
    rows = ("".join(cells[start : start + 8]) for start in range(0, len(cells), 8))
    return "\n".join([*(f"{key:<18}{value}" for key, value in header.items()), *rows, ""]).encode()


def knet_files(station, counts, **header):
    directions = {"NS": "N-S", "EW": "E-W", "UD": "U-D"}
    return {
        f"{station}2404020424.{ending}": knet_text(station, component, direction, **header)
        for (ending, direction), component in zip(directions.items(), counts, strict=True)
    }


def jma_text(gal, lon=139.6, lat=35.4):
    header = [
        "SITE CODE= 1AB見本市中央    ,35.5000,140.1000, 70,5.2,45384.1834491,  3.40,  5.77",
        f" LAT.=   {lat:.4f},,",
        f" LON.=  {lon:.4f}",
        " SAMPLING RATE= 100Hz",
        " UNIT  = gal(cm/s/s)",
        "INITIAL TIME = 2024 04 02 04 24 10",
        " NS,EW,UD",
    ]
    rows = (f"{ns:.3f},{ew:.3f},{ud:.3f}," for ns, ew, ud in gal.T)
    return "\r\n".join([*header, *rows, ""]).encode("cp932")


def at2_text(gal, direction):
    cells = [f"{value / 980.665:15.7E}" for value in gal]
    rows = ("".join(cells[start : start + 5]) for start in range(0, len(cells), 5))
    header = [
        "PEER NGA STRONG MOTION DATABASE RECORD",
        f"Sample, 1/2/2003, Town, Hall, {direction}",
    ]
    header += ["ACCELERATION TIME SERIES IN UNITS OF G", f"NPTS= {len(gal)}, DT= .0100 SEC"]
    return "\n".join([*header, *rows, ""]).encode()


def miniseed(channel, counts, start_s=0.0, location=""):
    import obspy

    facts = {
        "network": "XX",
        "station": "ONE",
        "location": location,
        "channel": channel,
        "delta": 0.01,
    }
    trace = obspy.Trace(
        counts.astype(np.int32), facts | {"starttime": obspy.UTCDateTime(2024, 4, 1) + start_s}
    )
    buffer = io.BytesIO()
    trace.write(buffer, "MSEED", reclen=512)
    return buffer.getvalue()


def station_xml(channels):
    """`channels` are (location, code, dip, depth, unit)."""
    body = "".join(
        f'<Channel code="{code}" locationCode="{location}" startDate="2020-01-01T00:00:00Z">'
        f"<Latitude>35.7</Latitude><Longitude>139.7</Longitude><Depth>{depth}</Depth><Dip>{dip}</Dip>"
        f"<Response><InstrumentSensitivity><Value>{100 / GAL_PER_COUNT}</Value>"
        f"<InputUnits><Name>{unit}</Name></InputUnits></InstrumentSensitivity></Response></Channel>"
        for location, code, dip, depth, unit in channels
    )
    root = '<FDSNStationXML xmlns="http://www.fdsn.org/xml/station/1">'
    station = f'<Station code="ONE">{body}</Station>'
    return f'{root}<Network code="XX">{station}</Network></FDSNStationXML>'.encode()


def tar_of(files, mode="w"):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as archive:
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return buffer.getvalue()


def saved(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder
