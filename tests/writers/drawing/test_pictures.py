"""Pictures, judged by their pixels and their words."""

import re
import string
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.text import Text

import shakemesh as sm
from shakemesh import writers
from shakemesh.core.geometry.mesh import choose_mesh
from shakemesh.core.maps import choose_column
from shakemesh.core.measures.intensity import class_index
from shakemesh.impact.thresholds import Threshold
from shakemesh.writers.drawing.basemap import LAND, SEA
from shakemesh.writers.drawing.colours import scale_for, with_breaks
from shakemesh.writers.drawing.map_figure import map_figure
from shakemesh.writers.drawing.report_figures import distance_figure, spectra_figure
from shakemesh.writers.style import Style, Translator
from twin import TOKYO, mapped, network

pytestmark = pytest.mark.filterwarnings("error:Glyph")

INLAND = (139.2, 35.8, 139.7, 36.2)
QUAKE = {
    "lon": 139.4,
    "lat": 36.0,
    "depth_km": 12,
    "magnitude": 6.1,
    "time": "2024-04-01T19:24:00Z",
}


class Picture:
    def __init__(self, result, *thresholds, **style):
        style = Style(thresholds=tuple(map(Threshold.parse, thresholds)), **style)
        self.figure = map_figure(result, style)
        self.axes, self.bar = self.figure.axes
        canvas = FigureCanvasAgg(self.figure)
        canvas.draw()
        self.pixels = np.asarray(canvas.buffer_rgba())[::-1, :, :3]
        self.text = " ".join(" ".join(x.get_text() for x in self.figure.findobj(Text)).split())
        self.colours = [to_hex(patch.get_facecolor()) for patch in self.bar.patches]
        self.ticks = {x.get_text(): x.get_position()[1] for x in self.bar.get_yticklabels()}

    def colour_at(self, x, y):
        """The commonest close by, since hatching and lines cross it."""
        column, row = self.axes.transData.transform((x, y)).astype(int)
        patch = self.pixels[row - 4 : row + 5, column - 4 : column + 5].reshape(-1, 3)
        colours, counts = np.unique(patch, axis=0, return_counts=True)
        return to_hex(colours[counts.argmax()] / 255)


def inland(table, **options):
    return mapped(table, sm.Mesh.from_bbox(INLAND, "jis-1km"), **options)


def falling(count=60):
    table = network(count, ("pgv",), box=INLAND)
    _, _, away_m = pyproj.Geod(ellps="WGS84").inv(
        table.lon, table.lat, np.full(count, QUAKE["lon"]), np.full(count, QUAKE["lat"])
    )
    return table.assign(pgv=300 / np.hypot(away_m / 1e3, 10), away_km=away_m / 1e3)


def test_iwate_is_framed_on_the_shaken_land(data):
    table = pd.read_csv(data / "tables/iwate-2024.csv")[["station", "lon", "lat", "si"]]
    mesh = choose_mesh(table.lon.to_numpy(), table.lat.to_numpy(), None, None, None)
    picture = Picture(mapped(table, mesh))
    (west, east), (south, north) = picture.axes.get_xlim(), picture.axes.get_ylim()
    shaken = table[table.si > 2]
    assert shaken.lon.between(west, east).all() and shaken.lat.between(south, north).all()
    assert (east - west) * (north - south) < 0.2 * np.ptp(table.lon) * np.ptp(table.lat)
    assert picture.colour_at(142.5, 40.0) == SEA.lower()
    assert picture.colour_at(141.5, 39.45) in picture.colours
    assert "Morioka" in picture.text


def test_the_sea_is_kept_only_around_a_station_on_it():
    table = network(9, box=(139.6, 35.65, 139.7, 35.7))
    table.loc[0, ["lon", "lat"]] = 139.9, 35.53  # in Tokyo Bay
    picture = Picture(mapped(table, sm.Mesh.from_bbox((139.6, 35.4, 140.1, 35.75), "jis-250m")))
    assert picture.colour_at(139.912, 35.53) in picture.colours
    assert picture.colour_at(139.95, 35.56) == SEA.lower()


def test_a_network_on_the_sea_floor_is_mapped():
    box = (142.5, 37.5, 143.0, 38.0)
    picture = Picture(mapped(network(9, box=box), sm.Mesh.from_bbox(box, "jis-1km")))
    assert picture.colour_at(142.75, 37.75) in picture.colours


def test_far_land_has_no_colour_without_a_trend_and_the_scales_own_with_one():
    mesh, table = sm.Mesh.from_bbox((137.5, 35.5, 139.8, 36.6), "jis-1km"), falling()
    plain, trend = Picture(mapped(table, mesh)), Picture(mapped(table, mesh, earthquake=QUAKE))
    assert plain.colour_at(137.7, 35.9) == LAND.lower()
    assert trend.colour_at(137.7, 35.9) in trend.colours
    assert "Over 50 km from a station" in plain.text and "mostly the trend" in trend.text


def test_a_threshold_is_a_colour_break():
    table = network(2, ()).assign(lon=[139.3, 139.6], lat=36.0, si=[42.9, 43.1])
    result = inland(table, neighbours=1)
    plain, broken = Picture(result), Picture(result, "si=43", "pga=41")
    assert plain.colour_at(139.33, 36.03) == plain.colour_at(139.57, 36.03)
    edge = int(broken.ticks["43"])
    sides = [broken.colour_at(lon, 36.03) for lon in (139.33, 139.57)]
    assert sides == broken.colours[edge - 1 : edge + 1]
    assert "41" not in broken.ticks


def test_an_intensity_threshold_splits_its_class_and_rounds_as_the_jma_does():
    classes, values = scale_for("jma", 0, 7), np.arange(-1000, 8000, dtype="f4") / 1000
    np.testing.assert_array_equal(classes.band_of(values), class_index(values))
    split = with_breaks(classes, [5.0, 5.2])
    assert split.band_of([4.99, 5.19, 5.196, 5.5]).tolist() == [5, 6, 7, 8]
    assert len(set(split.colours)) == 11


@pytest.mark.parametrize("reading", [0.05, 2.0])
def test_a_dead_sensor_does_not_stretch_the_scale(reading):
    table = falling()
    healthy = Picture(inland(table))
    table.loc[7, "pgv"] = reading
    result = inland(table)
    assert result.station_status.sel(station="S0007") != "used"
    assert set(Picture(result).ticks) <= set(healthy.ticks)


def test_marks_leave_a_dense_network_visible():
    picture = Picture(inland(network(4000, box=INLAND)))
    (left, bottom), (right, top) = picture.axes.bbox.get_points().astype(int)
    with_marks = picture.pixels[bottom:top, left:right].copy()
    for marks in picture.axes.collections:
        marks.set_visible(len(marks.get_offsets()) < 4000)
    picture.figure.canvas.draw()
    without = np.asarray(picture.figure.canvas.buffer_rgba())[::-1][bottom:top, left:right, :3]
    assert 0.005 < (with_marks != without).any(axis=2).mean() < 0.1


def test_a_projected_map_has_true_meridians_and_parallels():
    box = (132, 33, 144, 43)
    result = mapped(network(9, box=box), sm.Mesh.from_bbox(box, "10km", "EPSG:32654"))
    (graticule,) = Picture(result).axes.findobj(lambda artist: artist.get_gid() == "graticule")
    to_degrees = pyproj.Transformer.from_crs(32654, 4326, always_xy=True)
    lines = [np.array(to_degrees.transform(*line.T)) for line in graticule.get_segments()]
    held = {line[np.ptp(line, axis=1) < 1e-6, 0].round(6).item() for line in lines}
    assert held >= {135, 140, 40}


def test_the_earthquake_and_zones_are_named_in_either_language(tmp_path):
    (tmp_path / "z.json").write_text(
        '{"type": "Feature", "properties": {"name": "$\\\\bad$ block"}, "geometry": {"type": '
        '"Polygon", "coordinates": [[[139.5, 36.1], [139.6, 36.1], [139.6, 36.2], [139.5, 36.1]]]}}'
    )
    zones = sm.read_zones(tmp_path / "z.json")
    result = sm.with_zones(inland(falling(), earthquake=QUAKE), zones, ["pgv=13"])
    english, japanese = Picture(result), Picture(result, language="ja")
    for words in ("M6.1", "2024-04-01 19:24:00 UTC", "Epicentre", r"$\bad$ block", "Threshold 13"):
        assert words in english.text
    for words in ("2024-04-02 04:24:00 JST", "震央", "最大速度 (cm/s)", "熊谷", r"$\bad$ block"):
        assert words in japanese.text
    assert not re.search("station|amplification|Trend|Ground", japanese.text)


def test_the_footer_claims_only_the_amplification_of_the_measure_drawn():
    table = network(12, ("pgv", "duration_p"), box=INLAND, vs30=True)
    table.loc[:3, "vs30"] = np.nan
    result = inland(table, uncertainty=True)
    for name in ("pgv", "si", "pgv_sigma", "si_sigma"):
        assert re.search(
            "published Vs30.*4 of 12 stations have no", Picture(result, show=name).text
        )
    assert "amplification: none for this measure." in Picture(result, show="duration_p").text


def test_readings_are_plotted_at_their_distance_with_a_trend_through_them():
    table = falling()
    fault = [[139.399, 36, 0], [139.401, 36, 0], [139.401, 36, 1], [139.399, 36, 1]]
    quake = QUAKE | {"rupture": {"type": "Polygon", "coordinates": [fault]}}
    result = inland(table, earthquake=quake)
    (axes,) = distance_figure(result, choose_column(result), Translator("en")).axes
    km, pgv = np.array(axes.collections[0].get_offsets()).T
    np.testing.assert_allclose(km, table.away_km, atol=0.1)
    np.testing.assert_allclose(pgv, table.pgv, rtol=1e-6)
    assert np.median(np.abs(np.log(np.interp(km, *axes.lines[0].get_data()) / pgv))) < 0.2


@pytest.mark.parametrize(("tongue", "heading"), [("en", "Worst towns"), ("ja", "揺れの大きい都市")])
def test_the_reports_summary_fits_one_screen(cli, tmp_path, page, tongue, heading):
    falling().drop(columns="away_km").to_csv("in.csv", index=False)
    cli(f"map in.csv --cell 1km --earthquake auto --language {tongue} -o r.html")
    page.set_viewport_size({"width": 1366, "height": 768})
    page.goto((tmp_path / "r.html").as_uri())
    summary = page.locator("#summary")
    box = summary.bounding_box()
    assert box["y"] + box["height"] <= 768
    assert heading in summary.inner_text() and summary.locator("img").count() == 1
    cells = page.locator("#towns td:nth-child(3)").all_inner_texts()
    values = [float(text.split()[0]) for text in cells]
    assert values == sorted(values, reverse=True) and 20 < values[0] <= 33
    assert page.locator("#summary + div img").count() == 1  # readings against distance


def test_the_key_has_no_data_only_where_land_has_none():
    assert "No data" not in Picture(inland(falling())).text
    assert "No data" in Picture(inland(falling(), max_distance_km=3)).text


def test_a_sigma_that_varies_little_still_has_many_colours():
    result = inland(falling(), uncertainty=True)
    sigma = result.pgv_sigma
    sigma[:] = np.linspace(0.39, 0.43, sigma.sizes["lon"])
    sigma[:4] = 0.9  # a far shore
    picture = Picture(result, show="pgv_sigma")
    across = {picture.colour_at(lon, 36.1) for lon in np.linspace(139.22, 139.68, 30)}
    assert len(across & set(picture.colours)) >= 7


@pytest.mark.parametrize(
    "columns", [["sa_0.3", "sa_1.0"], ["sa_1.0", *(f"sv_0.{n}" for n in range(1, 9))]]
)
def test_the_spectras_keys_cover_no_curve(columns):
    figure = spectra_figure(inland(network(12, columns, box=INLAND)), Translator("en"))
    FigureCanvasAgg(figure).draw()
    for key in (axes.get_legend().get_window_extent() for axes in figure.axes):
        assert not key.count_overlaps([axes.bbox for axes in figure.axes])
        assert figure.bbox.count_contains(key.get_points()) == 2


def test_the_report_words_its_earthquake_and_says_that_the_fault_leaves_the_map(tmp_path):
    # 0.4° of longitude at 36°N is 36.06 km.
    fault = [[139.4, 36, 2], [139.8, 36, 2], [139.8, 36, 12], [139.4, 36, 12]]
    quake = QUAKE | {"rake": 90, "rupture": {"type": "Polygon", "coordinates": [fault]}}
    sm.write(inland(falling(), earthquake=quake), tmp_path / "r.html")
    text = re.sub(r"(?s)<style>.*</style>|<img[^>]*>", "", (tmp_path / "r.html").read_text("utf-8"))
    assert "reverse, rake 90°" in text and "360 km², from 2 to 12 km deep" in text
    assert "reaches outside the map" in text and not re.search(r"[{\[]|True|None", text)


def test_a_scenarios_title_rounds_a_magnitude_that_comes_of_its_fault():
    fault = [[139.3, 36, 2], [139.6, 36, 2], [139.6, 36, 13], [139.3, 36, 13]]
    quake = {"rupture": {"type": "Polygon", "coordinates": [fault]}}
    result = sm.interpolate(None, sm.Mesh.from_bbox(INLAND, "5km"), earthquake=quake)
    assert re.search(r"Mw 6\.\d$", result.attrs["title"])


def test_translations_keep_their_fields():
    table = tomllib.loads(Path(writers.__file__).with_name("japanese.toml").read_text("utf-8"))

    def fields(text):
        return {part[1:3] for part in string.Formatter().parse(text) if part[1]}

    assert [x for x, japanese in table["texts"].items() if fields(x) != fields(japanese)] == []


def test_an_unknown_language_is_refused(tmp_path):
    result = mapped(network(3), sm.Mesh.from_bbox(TOKYO, "5km"))
    with pytest.raises(sm.InputError, match="en or ja"):
        sm.write(result, tmp_path / "map.png", language="fr")


def test_the_demos_vs30_is_the_published_grids_and_needs_no_extra(data, monkeypatch):
    from shakemesh.cli.commands import demo

    mesh = sm.Mesh.from_bbox(demo.EXAMPLE["bbox"], "1km")
    published = sm.read_vs30(data / "vs30/california.grd").vs30_at(mesh)
    for name in ("netCDF4", "rasterio"):
        monkeypatch.setitem(sys.modules, name, None)
    np.testing.assert_allclose(demo.example_vs30().vs30_at(mesh), published, atol=0.5)


def test_a_towns_name_covers_no_station_where_there_is_room():
    table = pd.DataFrame(
        {"station": ["A", "B", "C"], "lon": [139.70, 139.82, 139.64], "lat": [35.69, 35.66, 35.60]}
    )
    mesh = choose_mesh(table.lon.to_numpy(), table.lat.to_numpy(), None, "jis-250m", None)
    axes = Picture(mapped(table.assign(si=[24.5, 41.0, 17.2]), mesh)).axes
    stations = axes.transData.transform(table[["lon", "lat"]])
    boxes = {name.get_text(): name.get_window_extent().padded(4) for name in axes.texts}
    assert "Tokyo" in boxes  # station A is just to its right
    assert [name for name, box in boxes.items() if box.count_contains(stations)] == []
