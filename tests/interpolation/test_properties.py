import numpy as np
import pandas as pd
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import shakemesh as sm
from twin import SV, TOKYO, mapped, network

MESH = sm.Mesh.from_bbox(TOKYO, "jis-125m")
seeds = st.integers(0, 2**32 - 1)
options = st.fixed_dictionaries(
    {"neighbours": st.sampled_from([1, 3, 8, None]), "space": st.sampled_from(["log", "linear"])}
)


def untidy_network(seed, count=70):
    """Shared positions, exact ties, gaps, SI-only stations and missing Vs30."""
    table, rng = (
        network(count, ("si", "pga", *SV[::6]), seed, vs30=True),
        np.random.default_rng(seed),
    )
    table.loc[: count // 2, ["lon", "lat"]] = table.loc[: count // 2, ["lon", "lat"]].round(2)
    for columns in ("pga", "vs30", SV[::6], SV[6]):
        table.loc[rng.random(count) < rng.choice([0.05, 0.3]), columns] = np.nan
    return table


def maps(result):
    return result.drop_vars("station_reason").drop_attrs(deep=False)


@given(seeds, options)
def test_station_order_changes_nothing(seed, options):
    table = untidy_network(seed)
    shuffled = table.sample(frac=1, random_state=seed)
    xr.testing.assert_identical(
        mapped(shuffled, MESH, **options).drop_attrs(), mapped(table, MESH, **options).drop_attrs()
    )


@given(seeds, options, st.floats(1e-3, 10))
def test_scaling_the_stations_scales_the_map(seed, options, factor):
    table = untidy_network(seed)
    scaled = table.assign(**{name: table[name] * factor for name in table.columns[4:]})
    result, original = mapped(scaled, MESH, **options), mapped(table, MESH, **options)
    for name in ("si", "pga", "sv"):
        np.testing.assert_allclose(result[name], original[name] * factor, rtol=2e-5)


@given(seeds, options, st.integers(1, 60))
def test_without_amplification_the_map_stays_within_the_readings(seed, options, count):
    table = network(count, seed=seed)
    si = mapped(table, MESH, **options).si.values
    assert table.si.min() * (1 - 1e-5) <= si.min() <= si.max() <= table.si.max() * (1 + 1e-5)


@given(seeds, options, st.sampled_from([None, 1.5]))
def test_updates_in_any_order_equal_a_fresh_map_bit_for_bit(seed, options, max_distance_km):
    rng, final = np.random.default_rng(seed), untidy_network(seed)
    earlier = untidy_network(seed + 1)[:15]  # the same stations, elsewhere and with other gaps
    weaker = final[15:30].assign(si=lambda table: table.si / 2)
    engine = sm.Engine(MESH, max_distance_km=max_distance_km, **options)
    for table in (pd.concat([earlier, weaker]), final):
        for rows in np.split(rng.permutation(len(table)), np.sort(rng.choice(29, 3, False)) + 1):
            engine.update(sm.read_observations(table.iloc[rows]))
    fresh = mapped(final, MESH, max_distance_km=max_distance_km, **options)
    xr.testing.assert_identical(maps(engine.snapshot()), maps(fresh))
