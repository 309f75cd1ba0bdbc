import io
import json
import pickle
import re

import pandas as pd
import psutil
import pytest
from playwright.sync_api import expect

import shakemesh as sm
from impact_files import assets, estat_file, features_file, wkt
from pipelines import EAST, MESH, WEST, Live, lattice
from servers import Server, until, zones_file
from shakemesh.impact.assessment import Portfolio
from shakemesh.live import impact_requests, supervisor
from shakemesh.live.config import Refusal
from shakemesh.live.impact_worker import Assessor
from twin import mapped, network

MARKUP = "<img src=x onerror=alert(1)>"
ALA = sm.read_damage_curves("ala-2001")
PIPE = assets(wkt=[wkt((139.61, 35.61), (139.79, 35.74))])


class InThisProcess(Assessor):
    jobs = 0
    start = staticmethod(lambda: None)

    def ask(self, job):
        InThisProcess.jobs += 1
        return self.answer(pickle.loads(pickle.dumps(job)))


@pytest.mark.parametrize("method", ["idw", "kriging"])
def test_each_revision_has_the_impact_of_its_batch_map(tmp_path, monkeypatch, method):
    monkeypatch.setattr(impact_requests, "ImpactProcess", InThisProcess)
    monkeypatch.setattr(InThisProcess, "jobs", 0)
    monkeypatch.setattr(impact_requests, "_LEAST_REST_S", 1e6)
    monkeypatch.setattr(impact_requests, "_LONGEST_REST_S", 1e6)
    options, table = {"uncertainty": True, "method": method}, network(40, ("pgv", "pga"), vs30=True)
    live = Live(tmp_path, options=options)
    own = impact_requests.ImpactRequests(
        Portfolio(None, [PIPE], [ALA]), live.pipeline, live.archive
    )

    def ask(revision=None, may_lag=False):
        return json.loads(own.ask(live.pipeline.state_of("e"), revision, may_lag).result())

    live.send(table[:20].assign(event="e"))
    assert InThisProcess.jobs == 0 and ask()["revision"] == 1
    live.send(table[20:].assign(event="e"))
    assert ask(may_lag=True)["revision"] == 1 and InThisProcess.jobs == 1
    for revision, rows in ((None, table), (1, table[:20])):
        batch = sm.assess_impact(mapped(rows, MESH, **options), assets=PIPE, curves=ALA).summary
        for key in ("repairs", "repairs_high"):
            assert ask(revision)[key] == pytest.approx(batch[key], rel=1e-4)
    assert InThisProcess.jobs == 2


@pytest.mark.parametrize(("options", "revision"), [({}, 1), ({"neighbours": 3}, None)])
def test_a_store_from_before_is_assessed_from_its_journal_or_its_saved_map(
    tmp_path, monkeypatch, options, revision
):
    monkeypatch.setattr(impact_requests, "ImpactProcess", InThisProcess)
    live, portfolio = Live(tmp_path), Portfolio(None, [PIPE], [ALA])
    for pgv in (20, 40):
        live.send(lattice().assign(event="e", pgv=pgv))
    live.wait(61)
    live.archive.save_due()
    live.pipeline.close()
    live = Live(tmp_path, options=options, portfolio=portfolio)
    own = impact_requests.ImpactRequests(portfolio, live.pipeline, live.archive)
    facts = json.loads(own.ask(live.pipeline.state_of("e"), revision).result())
    rate = facts["repairs"] / facts["pipe_km"]["mapped"]
    assert rate == pytest.approx(0.002415 * (20 if revision else 40), rel=1e-5)


def test_the_process_is_replaced_with_new_assets_or_when_it_hangs(tmp_path, monkeypatch):
    live = Live(tmp_path)
    live.send(lattice().assign(event="e", pgv=20))
    own = impact_requests.ImpactRequests(
        Portfolio(None, [PIPE], [ALA]), live.pipeline, live.archive
    )
    job = own._job(live.pipeline.state_of("e"), None)
    worker = own._worker

    def repairs():
        return json.loads(worker.ask(job))["repairs"]

    try:
        once = json.loads(own.ask(live.pipeline.state_of("e"), None).result())["repairs"]
        worker.restart(Portfolio(None, [PIPE, PIPE], [ALA]), MESH, {})
        assert repairs() == pytest.approx(2 * once)
        children = psutil.Process().children()
        (child,) = (each for each in children if "impact_worker" in str(each.cmdline()))
        child.suspend()
        monkeypatch.setattr(supervisor, "IDLE_LIMIT_S", 3)
        assert repairs() == pytest.approx(2 * once)
        assert not child.is_running()
    finally:
        own.stop()
    with pytest.raises(Refusal, match="stopping"):
        repairs()


def test_the_service_answers_and_the_page_shows_it(tmp_path, page):
    expect.set_options(timeout=60_000)
    pipes = [
        ("LineString", [[lon, 35.62], [lon, 35.72]], {"id": name, "factor": factor})
        for name, lon, factor in (("calm", 139.62, 1), (MARKUP, 139.78, 3))
    ]
    arguments = [
        *("--assets", features_file(tmp_path / "p.json", *pipes), "--curves", "ala-2001"),
        *("--population", estat_file(tmp_path / "people.zip", {"53393599": 1200, "52350349": 70})),
        *("--zones", zones_file(tmp_path / "z.json", ("west", WEST, {}), ("east", EAST, {}))),
    ]
    with Server(tmp_path, *arguments, "--quiet", 600) as server:
        server.http.timeout = 120
        server.post(lattice(30).assign(event="e"))
        server.event("e", 30)
        refusal = server.http.get("/v1/events/e/impact")
        assert refusal.status_code == 400 and "takes pgv" in refusal.json()["error"]
        page.goto(server.url)
        expect(page.locator("#impact")).to_contain_text("takes pgv, which the map lacks")

        server.post(lattice(30).assign(event="e", pgv=50))
        until(lambda: server.http.get("/v1/events/e/impact").status_code == 200)
        facts = server.http.get("/v1/events/e/impact").json()
        assert facts["repairs"] == pytest.approx(0.12075 * 11.095 * 4, rel=1e-3)
        assert facts["exposure"]["5+"] == 1200
        listed = re.compile(f"ala-20015.36.*70 people.*1. east.*1. {re.escape(MARKUP)}.*Lifelines")
        expect(page.locator("#impact")).to_contain_text(listed)
        assert page.locator("#impact img").count() == 0

        def workers():
            children = psutil.Process(server.process.pid).children()
            return [child for child in children if "impact_worker" in str(child.cmdline())]

        workers()[0].kill()
        table = pd.read_csv(io.BytesIO(server.http.get("/v1/events/e/assets.csv").content))
        assert table["id"].tolist() == [MARKUP, "calm"]
        zones = server.http.get("/v1/events/e/impact.geojson").json()["features"]
        assert zones[0]["properties"]["zone"] == "east"
        (worker,) = workers()
        worker.suspend()
        server.process.terminate()
        assert server.process.wait(60) == 0
        assert not worker.is_running()

        server.start()
        (worker,) = until(workers)  # it must not outlive a service that is killed

    def has_ended():
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    until(has_ended)
