import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import shakemesh as sm
from impact_files import assets, curves, painted

G = 980.665
HERE = {"lon": [139.7], "lat": [35.7]}
NRML = """<?xml version="1.0" encoding="UTF-8"?>
<nrml xmlns="http://openquake.org/xmlns/nrml/0.5">
<fragilityModel id="made-up" assetCategory="buildings" lossCategory="structural">
  <description>Two functions</description>
  <limitStates>damaged</limitStates>
  <fragilityFunction id="CR/LWAL" format="continuous" shape="logncdf">
    <imls imt="PGA" minIML="0.1" maxIML="9.9"/>
    <params ls="damaged" mean="0.25" stddev="0.08"/>
  </fragilityFunction>
  <fragilityFunction id="MUR" format="discrete">
    <imls imt="PGA" noDamageLimit="0.05">0 0.2 0.4</imls>
    <poes ls="damaged">0 0.5 0.861</poes>
  </fragilityFunction>
  <fragilityFunction id="tall" format="discrete">
    <imls imt="SA(1.0)" noDamageLimit="0.1">0.2 0.4</imls>
    <poes ls="damaged">0.5 1</poes>
  </fragilityFunction>
</fragilityModel>
</nrml>"""


def one(result, given, **columns):
    return sm.assess_impact(result, assets=assets(**HERE, **columns), curves=given).assets.iloc[0]


@pytest.fixture
def nrml(tmp_path):
    (tmp_path / "model.xml").write_text(NRML)
    return sm.read_damage_curves(tmp_path / "model.xml")


def test_published_curves_agree_with_other_programs(samples, nrml):
    checks = pd.read_csv(samples / "damage-checks/check-values.csv")
    assert len(checks) == 24
    for model, inputs, value in checks[["model", "inputs", "value"]].to_numpy():
        given = dict(part.split("=") for part in inputs.split(";") if "=" in part)
        if "pgv_cm_s" in given:
            name = "ala-2001" if model.startswith("ala") else "hazus-pipes"
            result = painted(pgv=float(given["pgv_cm_s"]))
            own = {"length_km": 1, "material": model.rpartition("_")[2]}
            found = one(result, sm.read_damage_curves(name), **own).repairs
        elif model == "hazus_building":
            kind, level, state = inputs.partition(";")[0].split()
            hazus = sm.read_damage_curves(f"hazus-buildings-beta-{given['beta']}")
            row = one(painted(pga=float(given["pga_g"]) * G), hazus, type=kind, code_level=level)
            found = row[f"p_{state}_or_worse"]
        else:
            kind = "CR/LWAL" if model == "nrml_continuous" else "MUR"
            found = one(painted(pga=float(given["iml"]) * G), nrml, taxonomy=kind).p_damaged
        assert found == pytest.approx(value, rel=3e-4 if "ala" in model else 2e-5), inputs


def test_every_hazus_median_is_the_published_one(data):
    table = pd.read_csv(data / "damage/hazus-pga-fragility.csv")
    places = {"lon": 139.7, "lat": 35.7, "type": table["type"], "code_level": table["code_level"]}
    hazus = sm.read_damage_curves("hazus-buildings-beta-0.4")
    found = sm.assess_impact(painted(pga=0.5 * G), assets=assets(**places), curves=hazus).assets
    for state in ("slight", "moderate", "extensive", "complete"):
        expected = stats.lognorm.cdf(0.5, 0.4, scale=table[f"{state}_g"])
        np.testing.assert_allclose(found[f"p_{state}_or_worse"].sort_index(), expected, atol=1e-6)


def test_an_nrml_table_rises_from_its_limit_and_takes_spectra_in_g(nrml):
    result = sm.interpolate(
        sm.read_observations(pd.DataFrame(HERE | {"station": "A", "sa_1": 0.15 * G})),
        sm.Mesh.from_bbox((139.6, 35.6, 139.8, 35.8), "5km"),
    )
    row = one(result, nrml, taxonomy="tall")
    assert row.p_damaged == pytest.approx(0.25, rel=1e-4)
    assert (row.curve, row.source) == ("made-up", "model.xml: Two functions")


SI = {"measure": "si", "unit": "m/s"}
JMA = {"measure": "intensity", "unit": ""}
TABLE = [(0.3, 0.2), (0.5, 0.3), (0.9, 0.8)]
FORMS = [
    (
        [SI | {"form": "lognormal", "median": 0.6, "beta": 0.1, "scale": 2}],
        lambda x: 2 * stats.lognorm.cdf(x / 100, 0.1, scale=0.6),
    ),
    (
        [SI | {"form": "normal", "mean": 0.6, "sd": 0.2, "scale": 2}],
        lambda x: 2 * stats.norm.cdf(x / 100, 0.6, 0.2),
    ),
    ([SI | {"form": "power", "scale": 3, "exponent": 2.25}], lambda x: 3 * (x / 100) ** 2.25),
    (
        [SI | {"form": "power law", "scale": 3, "exponent": 1.3, "offset": 0.25}],
        lambda x: 3 * max(x / 100 - 0.25, 0) ** 1.3,
    ),
    (
        [SI | {"form": "tabulated", "level": level, "value": value} for level, value in TABLE],
        lambda x: np.interp(x / 100, *zip(*TABLE, strict=True), left=0),
    ),
    (
        [JMA | {"form": "normal", "mean": 6, "sd": 0.4, "scale": 1}],
        lambda x: stats.norm.cdf(x, 6, 0.4),
    ),
    (
        [JMA | {"form": "tabulated", "level": x, "value": y} for x, y in ((5, 0), (7, 1))],
        lambda x: np.interp(x, (5, 7), (0, 1)),
    ),
]


@pytest.mark.parametrize(("rows", "formula"), FORMS)
def test_each_form_its_expectation_and_its_range(rows, formula):
    given, name = curves(*(row | {"state": "repairs"} for row in rows)), rows[0]["measure"]
    median, sigma = (45.0, 0.6) if name == "si" else (5.6, 0.5)

    def at(z):
        return formula(median * math.exp(z * sigma) if name == "si" else median + z * sigma)

    plain = one(painted(**{name: median}), given, length_km=1)
    assert plain.repairs == pytest.approx(at(0), rel=1e-5) and "repairs_low" not in plain
    row = one(painted(**{name: median, f"{name}_sigma": sigma}), given, length_km=1)
    z = np.linspace(-7, 9, 1601)
    expected = integrate.trapezoid([at(x) for x in z] * stats.norm.pdf(z), z)
    assert row.repairs == pytest.approx(expected, rel=3e-3)
    ends = [at(stats.norm.ppf(share)) for share in (0.05, 0.95)]
    assert [row.repairs_low, row.repairs_high] == pytest.approx(ends, rel=1e-3, abs=1e-9)
    exact = one(painted(**{name: median, f"{name}_sigma": 0}), given, length_km=1)
    assert exact.repairs == pytest.approx(at(0), rel=1e-5)


LOGNORMAL = {"state": "slight", "measure": "si", "unit": "kine", "form": "lognormal"}
LOGNORMAL |= {"median": 30, "beta": 0.5}


def test_curves_that_cross_give_no_negative_share():
    given = curves(LOGNORMAL | {"beta": 0.2}, LOGNORMAL | {"state": "heavy", "median": 60})
    row = one(painted(si=15), given)
    assert stats.lognorm.cdf(15, 0.5, scale=60) > row.p_slight_or_worse > 0
    assert row.p_slight >= 0 and row.p_none + row.p_slight + row.p_heavy == pytest.approx(1)


STEP = {"state": "slight", "measure": "intensity", "form": "tabulated"}


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ([LOGNORMAL | {"unit": ""}], "row 1: column unit must state .* cm/s"),
        ([LOGNORMAL | {"unit": "g"}], "it has 'g'"),
        ([LOGNORMAL | {"measure": "pgd"}], "'pgd' is not a measure"),
        ([LOGNORMAL | {"form": "weibull"}], "'weibull' is not one of lognormal"),
        ([LOGNORMAL | {"beta": None}], "needs a beta"),
        ([LOGNORMAL | {"beta": 0}], "beta cannot be 0"),
        ([LOGNORMAL | {"offset": 5}], "takes no offset"),
        ([LOGNORMAL | {"state": "repairs"}], "highest repairs per km"),
        ([LOGNORMAL | {"state": ""}], "state must be repairs"),
        ([LOGNORMAL, LOGNORMAL], "row 2: .* already"),
        ([LOGNORMAL, LOGNORMAL | {"state": "heavy", "median": 20}], "heavy is likelier"),
        ([LOGNORMAL, LOGNORMAL | {"state": "heavy", "measure": "pgv"}], "one measure"),
        ([LOGNORMAL | {"type": "wood"}, LOGNORMAL | {"state": "heavy"}], "type in every row"),
        ([STEP | {"level": 5, "value": 30}], "not in %"),
        ([STEP | {"level": 5, "value": 0.4}, STEP | {"level": 6, "value": 0.2}], "falls"),
    ],
)
def test_a_faulty_curve_is_refused_with_its_cause(rows, said):
    with pytest.raises(sm.InputError, match=said):
        curves(*rows)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("0 0.5 0.861", "0 0.5", "'MUR', damaged: expected 3 numbers"),
        ('stddev="0.08"', "", "expected 2 numbers"),
        ("<limitStates>damaged", "<limitStates>damaged ruined", "no params for ruined"),
        ("fragilityModel", "vulnerabilityModel", "vulnerability model"),
        ('id="tall"', 'id="MUR"', "given twice"),
    ],
)
def test_a_faulty_nrml_file_is_refused(tmp_path, old, new, said):
    (tmp_path / "model.xml").write_text(NRML.replace(old, new))
    with pytest.raises(sm.InputError, match=said):
        sm.read_damage_curves(tmp_path / "model.xml")


def test_a_measure_is_never_converted_for_a_curve(nrml):
    said = "ala-2001 takes pgv, which the map lacks; it has si.* --measure si .*--measure pgv$"
    with pytest.raises(sm.InputError, match=said):
        one(painted(si=30), sm.read_damage_curves("ala-2001"), length_km=1)
    assert one(painted(pga=300), nrml, taxonomy="MUR").measure == "pga"  # "tall" is not in use


def test_an_estimated_measure_is_named():
    result = sm.interpolate(
        sm.read_observations(pd.DataFrame(HERE | {"station": "A", "pgv": 30})),
        sm.Mesh.from_bbox((139.6, 35.6, 139.8, 35.8), "5km"),
    )
    with pytest.warns(sm.ShakemeshWarning, match="an estimate of si from pgv"):
        assert one(result, curves(LOGNORMAL)).estimated_from == "pgv"


def test_hazus_buildings_need_their_beta_and_a_known_type():
    with pytest.raises(sm.InputError, match=r"beta-0\.4 or .*beta-0\.64"):
        sm.read_damage_curves("hazus-buildings")
    with pytest.raises(sm.InputError, match="no type 'W9-HC'"):
        one(painted(pga=300), sm.read_damage_curves("hazus-buildings-beta-0.4"), type="W9-HC")


FACTORS = pd.DataFrame(
    [
        ("CIP", None, None, 1.0),
        ("steel", None, 300, 0.6),
        ("steel", 301, None, 0.15),
        ("", None, 75, 1.6),
        ("", 100, None, 0.8),
    ],
    columns=["material", "min_diameter_mm", "max_diameter_mm", "factor"],
)


def pipes(**columns):
    return assets(lon=139.7, lat=35.7, length_km=1, **columns)


def test_factors_of_material_diameter_and_the_pipe_itself_multiply():
    own = pipes(material=["cip", "Steel", "steel"], diameter_in=[2, 6, 16], factor=[1, 1, 2])
    ala = sm.read_damage_curves("ala-2001", FACTORS)
    found = sm.assess_impact(painted(pgv=50), assets=own, curves=ala).assets.sort_index()
    np.testing.assert_allclose(found["repairs"], 0.12075 * np.array([1.6, 0.48, 0.24]))


@pytest.mark.parametrize(
    ("name", "factors", "columns", "said"),
    [
        ("hazus-pipes", None, {"material": ["PVC", "lead"]}, "material 'lead'"),
        ("hazus-pipes", None, {"id": ["a"]}, r"material \(none given\)"),
        ("ala-2001", FACTORS, {"material": ["CIP"], "diameter": [80]}, "CIP of 80 mm"),
        ("ala-2001", FACTORS, {"material": ["CIP"]}, "CIP of no diameter"),
        ("ala-2001", FACTORS.replace(301, 300), {"id": ["a"]}, "rows 2 and 3 hold for the same"),
    ],
)
def test_a_pipe_without_a_factor_is_refused(name, factors, columns, said):
    with pytest.raises(sm.InputError, match=said):
        given = sm.read_damage_curves(name, factors)
        sm.assess_impact(painted(pgv=50), assets=pipes(**columns), curves=given)


def test_materials_that_a_curve_ignores_are_named():
    ala = sm.read_damage_curves("ala-2001")
    with pytest.warns(sm.ShakemeshWarning, match="PE, CIP take a factor of 1"):
        sm.assess_impact(painted(pgv=50), assets=pipes(material=["PE", "CIP"]), curves=ala)


def test_two_rates_for_the_same_pipes_are_refused():
    both = [sm.read_damage_curves(name) for name in ("ala-2001", "hazus-pipes")]
    with pytest.raises(sm.InputError, match="both have a curve for every pipe"):
        sm.assess_impact(painted(pgv=50), assets=pipes(material=["PVC"]), curves=both)
