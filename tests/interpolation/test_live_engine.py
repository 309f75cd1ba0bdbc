"""Refits beside the updates. The tests run each job themselves, at the moment that they choose."""

import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import shakemesh as sm
from pipelines import lattice, watching
from shakemesh.core.runtime.threads import linear_algebra
from shakemesh.earthquake import inference
from shakemesh.geostatistics import covariance
from shakemesh.interpolation.live_engine import LiveEngine
from shakemesh.interpolation.trend import fitting
from shakemesh.validation.reference_job import with_shaking
from twin import KANTO, QUAKE, mapped, network

MESH = sm.Mesh.from_bbox(KANTO, "2km")
BEST = {"method": "kriging", "earthquake": "auto", "uncertainty": True}
TABLE = with_shaking(network(400, (), box=KANTO), ["pgv", "pga"])


class Jobs(list):
    def run(self):
        assert self
        while self:
            self.pop(0)()


@pytest.fixture
def fits(monkeypatch):
    """A name for each fit of a trend or a covariance, and for each search from the prior."""
    made = []

    def count(module, name):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, **k: made.append(name) or function(*a, **k))

    count(fitting, "fit_trend")
    count(covariance, "fit_covariance")
    count(inference, "_sample")
    return made


def send(engine, rows):
    engine.update(sm.read_observations(rows))


def ln_pgv(engine):
    view = engine.view()
    return np.log(view.planes[[column.name for column in view.outputs].index("pgv")])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


@pytest.mark.parametrize(
    "options", [BEST, {"method": "kriging", "suspects": "drop"}, {"earthquake": QUAKE}]
)
@pytest.mark.parametrize("seed", range(2))
def test_no_update_fits_and_the_map_ends_as_the_batch_map(options, seed, fits):
    rng = np.random.default_rng(seed)
    jobs = Jobs()
    engine = LiveEngine(MESH, jobs.append, **options)
    stands = TABLE[:0]
    excluded = []
    for now_s, size in enumerate([3, 20, 1, 280, *rng.choice([1, 1, 2, 5, 110], 14)]):
        rows = TABLE.sample(size, random_state=rng).assign(pgv=lambda t: t.pgv * rng.uniform(1, 2))
        stands = pd.concat([stands[~stands.station.isin(rows.station)], rows])
        send(engine, rows)
        if now_s == 9:
            engine.override(exclude=(excluded := list(stands.station[:2])))
        engine.refit(now_s)
        assert engine.lags
        assert not fits
        assert set(engine.view().stations.station) <= set(stands.station) - set(excluded)
        if jobs and rng.random() < 0.5:
            jobs.run()
            assert fits
            fits.clear()
    batch = mapped(stands, MESH, **options, exclude=excluded)
    xr.testing.assert_equal(engine.snapshot(), batch)
    assert engine.lags
    for now_s in range(20, 40):
        engine.refit(now_s)
        if jobs:
            jobs.run()
    assert not engine.lags
    np.testing.assert_array_equal(ln_pgv(engine), np.log(batch.pgv))
    xr.testing.assert_equal(engine.snapshot(), batch)


def test_reports_that_come_during_a_refit_are_in_the_map_that_it_makes():
    jobs = Jobs()
    engine = LiveEngine(MESH, jobs.append, **BEST)
    table = TABLE.copy()
    send(engine, table[:398])
    assert not engine.refit(0)
    table.loc[398:, "pgv"] *= 2.5
    send(engine, table[398:399].assign(pgv=1))
    send(engine, table[398:399])
    jobs.run()
    send(engine, table[399:])
    assert engine.view().bedrock.plan.trend is None
    assert engine.refit(1)
    assert engine.view().bedrock.plan.trend.fitted.source
    found = ln_pgv(engine)
    assert rms(found - np.log(mapped(table, MESH, **BEST).pgv)) < 0.02
    assert found[MESH.locate(table.lon[398:], table.lat[398:])] == pytest.approx(
        np.log(table.pgv[398:].values), abs=1e-5
    )


def test_while_reports_keep_coming_each_search_begins_from_the_last(fits):
    jobs = Jobs()
    engine = LiveEngine(MESH, jobs.append, earthquake="auto")
    send(engine, TABLE[:380])
    for now_s in range(0, 40, 4):
        engine.refit(now_s)
        send(engine, TABLE[380 + now_s // 2 :][:2])
        jobs.run()
        assert engine.refit(now_s + 1)
    assert fits.count("fit_trend") == 10
    assert fits.count("_sample") <= 2
    going_on = engine.view().bedrock.plan.trend.fitted.source.posterior
    assert rms(ln_pgv(engine) - np.log(mapped(TABLE, MESH, earthquake="auto").pgv)) < 0.02
    engine.settle()
    from_prior = engine.view().bedrock.plan.trend.fitted.source.posterior
    assert going_on.evidence == pytest.approx(from_prior.evidence, abs=2)


def test_a_snapshot_is_of_its_moment_and_is_fitted_only_when_called(fits):
    engine = LiveEngine(MESH, Jobs().append, **BEST)
    send(engine, TABLE[:300])
    snapshot = engine.snapshot_later()
    send(engine, TABLE[:5].assign(pgv=TABLE.pgv * 2))
    engine.reset()
    assert not fits
    xr.testing.assert_equal(snapshot(), mapped(TABLE[:300], MESH, **BEST))


@pytest.mark.parametrize("is_done", [False, True])
def test_a_refit_of_another_event_or_earthquake_is_not_taken(is_done):
    jobs = Jobs()
    engine = LiveEngine(MESH, jobs.append, earthquake="auto")
    send(engine, TABLE[:40])
    engine.refit(0)
    if is_done:
        jobs.run()
    engine.restate(QUAKE)
    if not is_done:
        jobs.run()
    assert not engine.refit(5)
    stated = mapped(TABLE[:40], MESH, earthquake=QUAKE)
    np.testing.assert_array_equal(ln_pgv(engine), np.log(stated.pgv))

    send(engine, TABLE[40:50])
    engine.refit(10)
    jobs.run()
    engine.reset()
    send(engine, TABLE[50:60])
    assert not engine.refit(20)
    np.testing.assert_array_equal(ln_pgv(engine), np.log(mapped(TABLE[50:60], MESH).pgv))


def test_a_fit_on_one_thread_does_not_hold_up_linear_algebra_on_another():
    def other():
        with linear_algebra(0):
            pass

    with linear_algebra(0):
        thread = threading.Thread(target=other)
        thread.start()
        thread.join(60)
        assert not thread.is_alive()


def test_an_alert_comes_before_any_fit_and_a_failed_refit_is_shown(tmp_path, fits, monkeypatch):
    jobs = Jobs()
    live = watching(tmp_path, options=BEST, beside=jobs.append)
    table = lattice().assign(si=lambda t: 100 * np.exp((139.612 - t.lon) * 12))
    live.send(table.assign(event="e"))
    live.wait(1)
    assert live.alerts() == [("e", "west")]
    assert not fits
    batch = mapped(table, live.pipeline.config.mesh, **BEST).si
    np.testing.assert_array_equal(live.si(), batch)
    assert not np.array_equal(live.plane(live.state(), "si"), batch)

    revision = live.state().revision
    jobs.run()
    live.wait(0.25)
    assert live.state().revision == revision + 1
    np.testing.assert_array_equal(live.plane(live.state(), "si"), batch)

    live.send(table[:1].assign(event="e", si=110))
    live.wait(1.25)
    with monkeypatch.context() as patch:
        patch.setattr(fitting, "fit_trend", lambda *_: 1 / 0)
        jobs.run()
    live.wait(0.25)
    assert "division by zero" in live.state().error
    live.wait(1)
    assert not live.state().error
    assert live.plane(live.state(), "si").max() == pytest.approx(110)
