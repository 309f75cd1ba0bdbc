import threading

import pytest
import xarray as xr

import shakemesh as sm
from pipelines import Live, assert_maps, lattice, watching
from shakemesh.live.web.event_page import EventPage
from shakemesh.live.web.timeline import Timeline
from twin import TOKYO, network


def test_a_backup_taken_while_reports_pour_in_has_all_that_were_acknowledged(tmp_path, cli):
    live, table = Live(tmp_path / "store"), network(288).assign(event="e")
    live.send(table[:200])
    live.archive.save_due(everything=True)
    sender = threading.Thread(target=lambda: [live.send(table[n : n + 1]) for n in range(200, 288)])
    sender.start()
    cli(f"store backup {tmp_path}/store -o {tmp_path}/copy")
    sender.join()
    copy = Live(tmp_path / "copy")
    copy.pipeline.step()
    assert copy.state().stations >= 200
    assert_maps(copy.si(), table[: copy.state().stations])
    assert_maps(xr.open_zarr(tmp_path / "copy/maps/e.zarr").si, table[:200])
    assert (
        "will not replace"
        in cli(f"store backup {tmp_path}/store -o {tmp_path}/copy", code=2).stderr
    )
    assert "not a store" in cli(f"store backup {tmp_path} -o {tmp_path}/other", code=2).stderr


def test_archiving_keeps_the_numbering_the_identity_and_the_open_event(tmp_path, cli):
    live, command = (
        watching(tmp_path / "store"),
        f"store archive {tmp_path}/store -o {tmp_path}/old",
    )
    live.send(lattice().assign(event="open"))
    live.wait(40)
    live.send(lattice(90).assign(event="past"))
    live.wait(15)
    for si in (6.0, 7.0):
        live.send(lattice(si).assign(event="open"))
        live.wait(30)
    live.archive.save_due()
    live.commands.set_out_of_service("A0", True)
    identity = live.pipeline.journal.fact("id")
    assert "another server" in cli(command, code=2).stderr
    live.pipeline.close()
    cli(command)
    again = watching(tmp_path / "store")
    assert (again.events(), again.pipeline.journal.fact("id")) == (["open"], identity)
    assert not (tmp_path / "store/maps/past.zarr").exists()
    assert_maps(again.si(), lattice(7.0)[1:])
    assert again.send(lattice(90).assign(event="next")).sequence == 150
    assert [body["number"] for body in again.heard("alert")] == [3, 4]
    assert_maps(watching(tmp_path / "old").si("past"), lattice(90))


@pytest.mark.parametrize(
    "change", [{"mesh": sm.Mesh.from_bbox(TOKYO, "jis-1km")}, {"options": {"exclude": ["S0003"]}}]
)
def test_after_a_change_of_settings_a_saved_map_is_shown_and_never_overwritten(tmp_path, change):
    live, table = watching(tmp_path), network(9).assign(event="e")
    live.send(table[:8])
    live.wait(61)
    live.archive.save_due()
    cell, zones = live.views.cell(live.state(), 139.7, 35.7, None), live.places()
    live.pipeline.close()
    again = watching(tmp_path, **change)
    again.pipeline.warm()
    assert again.views.cell(again.state(), 139.7, 35.7, None) == cell
    page = EventPage(again.pipeline, again.archive, Timeline(again.pipeline))
    assert page.view(again.state(), "", None)["image"].startswith("data:image/png")
    assert again.places()["west"]["max"] == zones["west"]["max"]
    again.send(table[8:])
    again.archive.save_due(everything=True)
    assert_maps(xr.open_zarr(tmp_path / "maps/e.zarr").si, table[:8])
    assert_maps(again.si(revision=1), table[:8])
    assert xr.open_zarr(tmp_path / "maps/setup-2/e.zarr").sizes["station"] == 9
