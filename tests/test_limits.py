"""Work that is over a limit is refused before it starts."""

import json
import shutil
import tracemalloc
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import shapely

import shakemesh as sm
from shakemesh.core.runtime import memory
from shakemesh.impact import limits, pieces
from shakemesh.interpolation.state import MapState
from shakemesh.readers.files import archives
from twin import TOKYO, mapped, network

WEST, SOUTH, EAST, NORTH = TOKYO
AREA = f"--bbox {WEST},{SOUTH},{EAST},{NORTH}"


def zigzag(turns, west=WEST, east=EAST):
    lon = np.where(np.arange(turns) % 2, east, west)
    return np.column_stack([lon, np.linspace(SOUTH, NORTH, turns)])


def saved(path, shape):
    properties = {"id": "P1", "name": "P1", "material": "CI"}
    feature = {"type": "Feature", "properties": properties, "geometry": shape.__geo_interface__}
    Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": [feature]}))
    return path


def pgv_map(cell):
    return mapped(network(5, ("pgv",)), sm.Mesh.from_bbox(TOKYO, cell))


@pytest.fixture
def no_map(monkeypatch):
    for name in ("map_once", "update"):
        monkeypatch.setattr(MapState, name, lambda *_: pytest.fail("it began to map"))


def test_a_pipe_that_zigzags_across_the_map_is_refused_by_name(tmp_path):
    assets = sm.read_assets(saved(tmp_path / "p.json", shapely.LineString(zigzag(400_000))))
    result = pgv_map("jis-50m")
    curves = sm.read_damage_curves("hazus-pipes")
    tracemalloc.start()
    with pytest.raises(
        sm.InputError, match=r"over the limit of 100,000,000\. Check the line of P1"
    ):
        sm.assess_impact(result, assets=assets, curves=curves)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 100 << 20


@pytest.mark.parametrize("cell", ["jis-250m", "200m"])
def test_the_count_of_pieces_is_near_what_cutting_gives(tmp_path, monkeypatch, cell):
    walk = np.random.default_rng(0).uniform((139, 35), (140.5, 36.5), (600, 2))  # mostly outside
    assets = sm.read_assets(saved(tmp_path / "p.json", shapely.LineString(walk)))
    mesh = sm.Mesh.from_bbox(TOKYO, cell)
    count = len(pieces.of_segments(pieces.segments_of(assets.lines)[0], mesh).cell)
    monkeypatch.setattr(limits, "MOST_PIECES", count * 1.05)
    limits.require_room_for_lines(assets, mesh)
    monkeypatch.setattr(limits, "MOST_PIECES", count * 0.9)
    with pytest.raises(sm.InputError, match="over the limit"):
        limits.require_room_for_lines(assets, mesh)


def test_pieces_within_the_limit_must_still_fit_in_memory(tmp_path, monkeypatch):
    assets = sm.read_assets(saved(tmp_path / "p.json", shapely.LineString(zigzag(20_000))))
    monkeypatch.setattr(memory, "_available_bytes", lambda: 200 << 20)
    with pytest.raises(sm.InputError, match="too large for memory"):
        limits.require_room_for_lines(assets, sm.Mesh.from_bbox(TOKYO, "jis-50m"))


@pytest.mark.parametrize("cell", ["jis-50m", "50m"])
def test_a_population_of_too_many_pieces_is_refused(monkeypatch, cell):
    people = sm.read_population(pd.DataFrame({"mesh_code": ["53393599"] * 9000, "population": 1}))
    monkeypatch.setattr(limits, "MOST_PIECES", 3_000_000)  # each has 400 or more
    monkeypatch.setattr(pieces, "_owners_and_places", lambda _: pytest.fail("it began to cut"))
    with pytest.raises(sm.InputError, match=r"the population on a mesh .* over the limit"):
        sm.assess_impact(pgv_map(cell), population=people)


def test_a_zone_that_zigzags_is_refused_wherever_its_outline_would_be_cut(tmp_path):
    comb = shapely.Polygon([*zigzag(3000, 135, 144), (134, NORTH + 1), (134, SOUTH)])
    zones = sm.read_zones(saved(tmp_path / "z.json", comb))
    people = sm.read_population(pd.DataFrame({"lon": [139.7], "lat": [35.7], "population": 1}))
    with pytest.raises(sm.InputError, match="the outline of zone P1"):
        sm.with_zones(pgv_map("500m"), zones)
    with pytest.raises(sm.InputError, match="the outline of zone P1"):
        sm.assess_impact(pgv_map("jis-500m"), population=people, zones=zones)
    assert sm.with_zones(pgv_map("jis-500m"), zones).sizes["zone"] == 1


def save_a_pile_of_zones():
    area = shapely.geometry.mapping(shapely.box(WEST - 1, SOUTH - 1, (WEST + EAST) / 2, NORTH))
    features = [
        {"type": "Feature", "properties": {"name": f"Z{n}"}, "geometry": area} for n in range(100)
    ]
    Path("z.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def test_a_pile_of_zones_is_refused_before_the_map(cli, no_map):
    save_a_pile_of_zones()
    network(5, ("pgv",)).to_csv("in.csv", index=False)
    said = cli(f"map in.csv {AREA} --cell 0.1s --zones z.json -o z.csv", code=2).output
    assert "cover the mesh 50 times" in said


def test_too_many_zones_or_too_many_assets_in_a_pile_of_them_are_refused(cli, monkeypatch):
    save_a_pile_of_zones()
    zones = sm.read_zones("z.json")
    mesh = sm.Mesh.from_bbox(TOKYO, "jis-500m")
    limits.require_room_for_zones(zones.zones, mesh)
    people = sm.read_population(network(30, ())[["lon", "lat"]].assign(population=1))
    monkeypatch.setattr(limits, "MOST_PIECES", 1000)
    with pytest.raises(sm.InputError, match="zones that lie 50 deep"):
        sm.assess_impact(pgv_map("jis-500m"), population=people, zones=zones)
    monkeypatch.setattr(limits, "MOST_ZONES", 99)
    with pytest.raises(sm.InputError, match="there are 100 zones"):
        sm.with_zones(pgv_map("jis-500m"), zones)


def test_a_command_refuses_before_it_maps(cli, no_map):
    network(5, ("pgv",)).to_csv("in.csv", index=False)
    saved("p.json", shapely.LineString(zigzag(20_000)))
    pipes = "--assets p.json --curves hazus-pipes -o pipes.csv"
    assert "Check the line of P1" in cli(f"map in.csv {AREA} --cell 2m {pipes}", code=2).output
    assert "Excel holds" in cli(f"map in.csv {AREA} --cell 2m --excel -o m.csv", code=2).output


def test_a_mask_or_zones_may_bring_a_large_mesh_within_excels_rows(cli):
    network(5, ("pgv",)).to_csv("in.csv", index=False)
    saved("z.json", shapely.box(139.7, 35.7, 139.701, 35.701))
    for option in ("--mask", "--zones"):
        cli(f"map in.csv {AREA} --cell 0.5s --excel {option} z.json -o m.csv")
        assert 0 < len(pd.read_csv("m.csv")) < 100


@pytest.mark.parametrize("name", ["m.csv", "m.xml", "m.tif"])
def test_a_file_that_cannot_fit_on_the_disk_is_not_begun(tmp_path, monkeypatch, name):
    result = pgv_map("jis-250m")
    sm.write(result, tmp_path / "whole.csv")
    size = (tmp_path / "whole.csv").stat().st_size
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=size))
    sm.write(result, tmp_path / name)
    size //= 10
    with pytest.raises(sm.InputError, match="too large for the disk"):
        sm.write(result, tmp_path / name)


def test_a_zip_of_too_many_files_is_refused_before_any_is_read(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for number in range(9):
            archive.writestr(f"{number}.csv", "x")
    monkeypatch.setattr(archives, "MOST_MEMBERS", 8)
    with pytest.raises(sm.InputError, match="over the limit of 8 files"):
        next(archives.each_file(tmp_path / "a.zip"))
