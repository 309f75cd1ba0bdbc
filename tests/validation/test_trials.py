import numpy as np
import pandas as pd
import pytest

import shakemesh as sm
from twin import QUAKE, catalogue, falling, idw, network, shaken, site_truth

STATIONS = network(40, (), vs30=True)
TABLE = catalogue(STATIONS, site_truth(STATIONS), events=5, noise=0.2)


def predictions(table, **options):
    return sm.validate(sm.read_observations(table), **options).predictions


@pytest.mark.parametrize("method", ["idw", "kriging"])
@pytest.mark.parametrize(
    ("options", "together"),
    [
        ({}, STATIONS.station[2::5]),
        ({"protocol": "split", "predictors": list(STATIONS.station[10:])}, STATIONS.station[:10]),
        ({"protocol": "leave-one-out", "test_events": ["E01"]}, ["S0002"]),
        ({"reference": ["S0002"]}, STATIONS.station[2::5]),
    ],
)
def test_no_held_out_value_reaches_its_own_prediction(method, options, together):
    options = options | {"method": method, "uncertainty": True, "suspects": "drop"}
    poisoned = TABLE.station.isin(together) & TABLE.event.isin(
        options.get("test_events", ["E01", "E03"])
    )
    before = predictions(TABLE, **options)
    after = predictions(TABLE.assign(pgv=TABLE.pgv * np.where(poisoned, 7, 1)), **options)
    held, estimates = before.station.isin(together), ["predicted", "sigma"]
    assert held.any()
    np.testing.assert_allclose(after.observed[held], 7 * before.observed[held])
    pd.testing.assert_frame_equal(
        after.loc[held, estimates], before.loc[held, estimates], check_exact=True
    )


def test_an_unknown_sites_past_records_do_not_reach_it_but_a_known_sites_do():
    past = (TABLE.station == "S0002") & TABLE.event.isin(["E00", "E02", "E04"])
    before, after = (
        predictions(TABLE),
        predictions(TABLE.assign(pgv=TABLE.pgv * np.where(past, 7, 1))),
    )
    change = (
        (after.predicted / before.predicted)[before.station == "S0002"].groupby(before.method).max()
    )
    assert change["unknown site, 8 log"] == 1
    assert change["known site, 8 log"] > 4


def test_leave_one_out_equals_a_loop():
    table = network(25, ("pgv",))
    expected = [idw(table.drop(row), "pgv", table.lon[row], table.lat[row]) for row in range(25)]
    validation = sm.validate(sm.read_observations(table), protocol="leave-one-out")
    error, score = np.log(np.array(expected) / table.pgv), validation.scores.iloc[-1]
    assert (score.bias, score.rmse) == pytest.approx(
        (error.mean(), np.sqrt((error**2).mean())), abs=1e-5
    )


@pytest.mark.parametrize(
    ("name", "measure", "method", "plain", "unknown", "known"),
    [
        ("los-angeles-2019", "pgv", "idw", 0.552, 0.505, 0.282),
        ("los-angeles-2019", "pgv", "kriging", 0.552, 0.490, 0.254),
        ("kanto-intensity", "intensity", "idw", 0.352, 0.342, 0.274),
        ("kanto-intensity", "intensity", "kriging", 0.352, 0.331, 0.262),
    ],
)
def test_accuracy_on_real_networks(data, name, measure, method, plain, unknown, known):
    observations = sm.read_observations(data / "tables" / f"{name}.csv")
    scores = sm.validate(observations, method=method, measures=[measure], uncertainty=True).scores
    assert scores.rmse.iloc[0] == pytest.approx(plain, abs=6e-4)
    assert scores.rmse.iloc[-2] <= unknown
    assert scores.rmse.iloc[-1] <= known
    assert scores.within_90[-2:].between(0.85, 0.95).all()


def test_kriging_without_a_hypocentre_matches_shakemap(data):
    ratios = []
    for name, shakemap in (("napa", [0.754, 0.599]), ("northridge", [0.417, 0.395])):
        observations = sm.read_observations(data / "tables" / f"{name}.csv")
        scores = sm.validate(
            observations, method="kriging", measures=["pga", "pgv"], uncertainty=True
        ).scores
        ratios += list(scores.rmse[-2:] / shakemap)
        assert scores.within_90[-2:].between(0.85, 0.95).all()
    assert np.mean(ratios) <= 1.0


def test_the_sparse_and_blackout_protocols_hold_out_whom_they_say():
    table = shaken(100)
    observations = sm.read_observations(table)
    sparse = sm.validate(observations, protocol="sparse").predictions
    times_held = sparse[sparse.method == sparse.method.iloc[-1]].station.value_counts()
    assert times_held[table.station].tolist() == [2, 2, 2, 3, 3, 3, 3, 3, 3, 3] * 10
    run = sm.validate(observations, protocol="blackout", around=QUAKE, earthquake="auto")
    nearest = table.station[np.argsort(-falling(table.lon, table.lat))[:15]]
    assert set(run.predictions.station) == set(nearest)
    assert run.scores.method.tolist()[-2:] == ["no site, 8 log", "no site, 8 log, trend"]
    assert run.scores.rmse.iloc[-1] < run.scores.rmse.iloc[-2] / 1.5


def plain_terms_rmse(table):
    """Unweighted event and station terms from the even events, and 1/r² over five folds."""
    events, names = sorted(set(table.event)), sorted(set(table.station))
    known = table[table.event.isin(events[::2])]
    design = pd.get_dummies(known[["event", "station"]], prefix="", prefix_sep="")
    solved = pd.Series(np.linalg.lstsq(design.to_numpy(float), known.intensity)[0], design.columns)
    terms = solved[known.station.unique()]
    table = table.assign(
        intensity=table.intensity - table.station.map(terms - terms.mean()).fillna(0),
        fold=table.station.map({name: place % 5 for place, name in enumerate(names)}),
    )
    errors = []
    for (event, fold), held in table[table.event.isin(events[1::2])].groupby(["event", "fold"]):
        given = table[(table.event == event) & (table.fold != fold)]
        errors += list(idw(given, "intensity", held.lon, held.lat) - held.intensity)
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize(("count", "least"), [(40, 12), (150, 45), (400, 120)])
def test_calibration_is_no_worse_than_plain_terms(data, count, least):
    table = pd.read_csv(data / "tables/kanto-intensity.csv", dtype={"event": str, "station": str})
    places = table.drop_duplicates("station")
    nearest = places.station.iloc[
        np.argsort(np.hypot(places.lon - 139.6, places.lat - 35.45))[:count]
    ]
    table = table[table.station.isin(nearest)]
    sizes = table.groupby("event").size()
    table = table[table.event.isin(sizes.index[sizes >= least][:24])]
    assert sm.validate(sm.read_observations(table)).scores.rmse.iloc[-1] < plain_terms_rmse(table)
