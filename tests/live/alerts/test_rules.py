"""One small case for each rule, which fails if that rule alone is switched off."""

import numpy as np
import pandas as pd
import pytest

import shakemesh as sm
from towns import Town
from twin import points

FAR = "Z3_3"


@pytest.fixture
def town(tmp_path):
    return Town(tmp_path)


def with_tank(tmp_path, column, row, **config):
    """One facility, and no zones."""
    tank = points([139.0 + 0.03 * column], [35.0 + 0.03 * row], station=["tank"])
    return Town(tmp_path, facilities=tank, zones=None, **config)


def told(town, kind):
    return [body["name"] for body in town.heard(kind)]


def test_silence_beside_real_shaking_is_no_all_clear_however_far_below_the_threshold(town):
    town.read(town.others, 0.1, 10)
    assert (town.verdict(), town.verdict("Z1_0")) == ("silent", "below")
    (message,) = town.heard("silent")
    assert message["silent"] == sorted(town.own)


def test_a_place_waits_for_its_own_stations_though_it_is_calm_around(town):
    town.read(town.others, 0.02, 0)
    assert (town.verdict(), town.verdict(FAR)) == ("waiting", "below")
    town.wait(10)
    assert (town.verdict(), town.heard("silent")) == ("below", [])


@pytest.mark.parametrize(("share", "verdict"), [(0.8, "silent"), (0.45, "below")])
def test_a_missing_neighbour_may_have_read_twice_the_highest_around_it(town, share, verdict):
    town.read(town.others, share, 0)
    assert town.verdict("Z1_0") == {"silent": "waiting", "below": "below"}[verdict]
    town.wait(10)
    assert (town.verdict("Z1_0"), town.verdict(FAR)) == (verdict, "below")


def test_the_end_of_a_silence_is_told(town):
    town.read(town.others, 0.1, 10)
    town.read(town.own, 0.1, ago_s=10)
    (silent,), (ended,) = town.heard("silent"), town.heard("silence_ended")
    assert (ended["ends"], ended["ends_id"]) == (silent["number"], silent["id"])
    assert ended["verdict"] == town.verdict() == "below"


def test_a_silence_stands_while_a_later_shock_is_awaited(town):
    town.read(town.others, 0.1, 20)
    town.read(town.others[-4:], 0.5, 0)
    assert town.stations()[town.own[0]]["status"] == "awaited"
    assert town.verdict() == "silent"


def test_taking_out_a_station_that_has_spoken_leaves_no_doubt(town):
    town.read(town.all, 0.3)
    town.commands.set_out_of_service(town.own[0], True)
    town.wait(40)
    assert town.verdict() == "below"


def test_taking_out_the_missing_stations_of_an_open_event_does_not_clear_it(town):
    town.read(town.others, 0.3, 10)
    for station in town.own:
        town.commands.set_out_of_service(station, True)
    town.wait(70)
    assert town.verdict() == "silent"
    town.read(town.others, 0.3, 10)
    assert town.verdict() == "below"


@pytest.mark.parametrize(("pga", "verdict"), [(800, "silent"), (60, "below")])
def test_strong_stations_that_lack_the_measure_give_no_all_clear(town, pga, verdict):
    table = pd.concat([town.rows(town.others, 0.1), town.rows(town.own, pga / 60, measure="pga")])
    town.send(table)
    assert (town.verdict(), town.verdict(FAR)) == (verdict, "below")
    config = town.pipeline.config
    result = sm.interpolate(sm.read_observations(table), config.mesh)
    batch = sm.summarise_zones(result, config.zones, config.thresholds).set_index("zone").verdict
    assert batch.to_dict() == {name: row["verdict"] for name, row in town.places().items()}


def test_one_si_reading_among_pga_reports_fires_no_far_zone(town):
    town.send(pd.concat([town.rows(town.all[:1], 1.5), town.rows(town.all[1:], 9, measure="pga")]))
    town.wait(40)
    assert town.zone in town.fired()
    assert FAR not in town.fired()
    assert (town.verdict(FAR), FAR in told(town, "silent")) == ("provisional", True)


def test_calm_stations_of_another_measure_hold_back_an_alert(town):
    town.send(pd.concat([town.rows(town.own, 1.5), town.rows(town.others, 0.3, measure="pga")]))
    town.wait(40)
    assert town.zone in town.fired()
    assert FAR not in town.fired()


def test_one_station_speaks_for_five_kilometres(town):
    town.read(["S0_0"], 1.5, 40, event="e")
    assert "Z1_0" in town.fired()
    assert "Z2_0" not in town.fired()


@pytest.mark.parametrize("listed", [False, True])
def test_a_small_cluster_fires_nothing_far_beyond_it_but_gives_no_all_clear(tmp_path, listed):
    town = Town(tmp_path, step=0.1, columns=12, rows=2, listed=listed)  # 9 km between stations
    town.read(town.own, 1.5, 45)
    assert sorted(town.fired()) == ["Z0_0", "Z1_0", "Z2_0"]
    assert sorted(told(town, "silent")) == ["Z3_0", "Z4_0", "Z5_0"]


def test_a_wide_network_speaks_for_the_gaps_in_it(tmp_path):
    town = Town(tmp_path, step=0.1, columns=18, rows=2, listed=False)
    town.read([*town.own, "S17_0", "S17_1"], 1.5, 45)
    assert "Z4_0" in town.fired()  # 60 km from any of them


@pytest.mark.parametrize(("share", "verdict"), [(1.005, "provisional"), (1.1, "exceeded")])
def test_a_value_barely_over_its_threshold_waits_for_all_eight(tmp_path, share, verdict):
    town = with_tank(tmp_path, 4, 4)
    town.read(["S3_3", "S3_4", "S4_3", "S4_4"], share, 0)
    assert town.verdict("tank") == verdict
    town.read(town.all, share, 0)
    assert town.verdict("tank") == "exceeded"


def test_a_facility_beside_a_station_fires_at_once(tmp_path):
    town = with_tank(tmp_path, 0.52, 0.5)
    town.read(["S0_0"], 1.5, 0, event="e")
    assert [body["basis"] for body in town.heard("alert")] == ["station"]


def test_with_no_list_a_place_amid_the_stations_fires_at_once(tmp_path):
    town = with_tank(tmp_path, 4, 4, listed=False)
    town.read(["S3_3", "S3_4", "S4_3", "S4_4", "S0_0", "S0_7", "S7_0", "S7_7"], 1.5, 0)
    assert [body["basis"] for body in town.heard("alert")] == ["stations around"]


def test_with_no_list_a_place_off_the_coast_fires_once_the_front_has_passed(tmp_path):
    town = with_tank(tmp_path, 1, 0, listed=False)
    for column in range(8):
        town.read([f"S{column}_{row}" for row in range(2)], 1.5, 0.75)
    assert [body["basis"] for body in town.heard("alert")] == ["stations around"]


def test_with_no_list_a_station_is_expected_for_seven_days(tmp_path):
    town = Town(tmp_path, listed=False)
    town.read(town.all, 0.0001, 0)
    for days, verdict in ((6, "silent"), (2, "below")):
        town.clock.now_s += days * 86_400
        town.pipeline.step()
        town.read(town.others, 0.3, 10)
        assert town.verdict() == verdict


def test_no_station_is_overdue_before_a_wave_could_be_there(tmp_path):
    town = Town(tmp_path, step=0.3)  # 30 km apart
    town.read(town.others, 0.3, 6)
    assert town.stations()["S0_0"]["status"] == "awaited"
    first = town.state().revision
    town.wait(25)
    assert town.stations()["S0_0"]["status"] == "silent"
    earlier = {row["name"]: row["verdict"] for row in town.views.places(town.state(), first)}
    assert earlier[town.zone] == "waiting"


def test_a_mainshock_is_awaited_where_its_foreshock_was_not_felt(town):
    town.read(town.own, 0.02, 35)
    town.read(town.own, 3, 1)
    assert FAR not in town.fired()
    assert town.verdict(FAR) == "provisional"


def test_a_second_earthquake_is_awaited_though_it_is_weaker(tmp_path):
    town = Town(tmp_path, step=0.11, columns=16, rows=2, thresholds=["si=100"])
    town.read([name for name, (i, _) in town.cells.items() if i < 10], 1.5, 25)
    town.read([name for name, (i, _) in town.cells.items() if i > 13], 1.2, 1)
    assert town.stations()["S10_1"]["status"] == "awaited"


def test_a_stronger_shock_is_awaited_even_within_a_swarm(town):
    for station in town.others[:6]:
        town.read([station], 0.02, 10)
    assert town.stations()[town.all[-1]]["status"] == "silent"
    town.read(town.own[:3], 0.07, 0.5)
    assert town.stations()[town.all[-1]]["status"] == "awaited"


def test_if_only_a_quarter_have_got_through_the_rest_are_given_longer(town):
    town.read([name for name, (i, j) in town.cells.items() if i % 2 and j % 2], 0.3, 5)
    assert town.heard("silent") == []
    town.wait(20)
    assert town.verdict() == "silent"


def test_if_only_three_have_got_through_nobody_is_overdue_until_reports_have_stopped(town):
    town.read(town.own[:3], 0.3, 25)
    assert town.heard("silent") == []
    town.wait(10)
    assert town.verdict() == "silent"


def test_a_knock_in_a_backlog_is_not_taken_for_a_slow_clock(town):
    town.send(pd.concat([town.rows(["S0_0"], 3, ago_s=85), town.rows(town.all[1:], 0.1, ago_s=45)]))
    assert town.fired() == []


def test_a_sensor_that_sticks_after_a_true_alert_makes_the_next_one_suspect(town):
    town.read(town.all, 1.2, 20)
    town.read(["S0_0"], 20)
    alerts = [body for body in town.heard("alert") if body["name"] == town.zone]
    assert [body.get("suspect") for body in alerts] == [None, True]


def test_a_slow_link_that_is_catching_up_silences_only_what_is_dead(town):
    for station in np.random.default_rng(0).permutation(town.others):
        town.read([station], 0.1, 0.25, ago_s=town.clock.now_s)
    town.wait(3)
    assert told(town, "silent") == [town.zone]


def test_a_long_rupture_whose_peak_goes_on_rising_alerts_once(town):
    for share in (1.1, 1.5, 2, 2.7, 3.6, 4.8):
        town.shock(share, share / 30, 4)
    assert town.fired().count(town.zone) == 1


def test_a_facility_beside_a_knocked_station_waits_for_the_others(tmp_path):
    town = with_tank(tmp_path, 3.52, 3.5)
    town.read(["S3_3"], 9, 50)
    town.read(["S0_0", "S0_1"], 1.5, 0)
    assert town.fired() == []


def test_far_stations_have_not_spoken_for_a_surge_that_is_on_its_way(town):
    town.read(town.all, 0.02, 20)
    town.read(town.own[:2], 0.9, 0)
    assert town.verdict(FAR) == "waiting"
    town.wait(15)
    assert town.verdict(FAR) == "below"


def test_a_station_that_stops_while_the_others_rise_is_a_lower_bound(town):
    town.read(town.all, 0.2, 6)
    town.read(town.others, 0.45, 10)
    assert town.verdict() == "silent"
    assert town.stations()["S0_0"]["lower_bound"]


@pytest.mark.parametrize(("share", "verdict"), [(0.25, "silent"), (0.1, "below")])
def test_to_miss_an_aftershock_matters_unless_it_was_far_weaker(town, share, verdict):
    town.read(town.all, 0.3, 30)
    town.read(town.others, share, 10)
    assert town.verdict() == verdict


def test_a_lone_early_report_far_below_its_neighbours_is_a_lower_bound(town):
    town.read(town.own, 0.04, 8)
    town.read(town.others, 0.4, 10)
    assert town.verdict() == "silent"


def test_a_report_with_no_time_is_not_doubted_for_coming_first(town):
    town.read(town.own, 0.04, 8, time=None)
    town.read(town.others, 0.4, 10, time=None)
    assert town.verdict() == "below"


def test_a_station_on_rock_that_reports_with_the_others_is_believed(town):
    town.shock(0.04, 0.4, 10)
    assert town.verdict() == "below"


def test_a_station_that_was_down_during_the_shaking_is_a_lower_bound(town):
    town.read(town.all, 0.02, 20)
    town.read(town.others, 0.4, 20)
    town.read(town.own, 0.03, 10)
    assert town.verdict() == "silent"


@pytest.mark.parametrize("foreshock", [0.02, 0.15])
def test_the_middle_of_a_dead_cluster_is_found_from_its_rim(town, foreshock):
    town.read(town.all, foreshock, 20)
    town.read([name for name, (i, j) in town.cells.items() if max(i, j) > 4], 0.4, 40)
    assert town.verdict() == "silent"


def test_a_dead_cluster_is_found_though_each_station_has_sent_only_one_report(town):
    dead = [name for name, (i, j) in town.cells.items() if max(i, j) <= 4]
    town.read(dead, 0.02, 10)
    town.read([name for name in town.all if name not in dead], 0.4, 40)
    assert {name for name, row in town.stations().items() if row["lower_bound"]} == set(dead)
    assert town.verdict() == "silent"


def test_a_dead_cluster_is_found_where_stations_are_scattered(tmp_path):
    town = Town(tmp_path, step=0.01, columns=24, rows=24, struck=(6, 6), listed=False)
    rng = np.random.default_rng(0)
    town.table[["lon", "lat"]] = np.column_stack(town.at(*rng.uniform(0, 24, (2, len(town.all)))))
    away = np.hypot(*(town.table[["lon", "lat"]].to_numpy() - town.at(13, 13)).T)
    town.read(town.all, 0.1, 20)
    town.read(town.table.station[away > 0.06], 0.3, 35)
    doubted = {name for name, row in town.stations().items() if row["lower_bound"]}
    assert doubted == set(town.table.station[away <= 0.06])


def test_sensors_that_hold_their_peaks_are_not_doubted_far_from_a_like_aftershock(town):
    town.read(town.all, 0.3, 20)
    town.read([name for name, (i, j) in town.cells.items() if max(i, j) > 4], 0.4, 40)
    assert town.verdict() == "below"


def test_a_held_peak_that_is_sent_again_after_a_pause_alerts_once(town):
    for _ in range(3):
        town.shock(1.5, 0.04, 20)
    assert town.fired().count(town.zone) == 1


def test_a_weaker_aftershock_alerts_if_it_is_over_the_threshold(town):
    for share in (2, 1.3, 0.7):
        town.shock(share, share / 30, 20)
    assert town.fired().count(town.zone) == 2


@pytest.mark.parametrize(
    "shares", [[2, 1.4, 0.9, 0.5, 0.3, 1.3], [1.2, 1.2, 1.2, 1.2, 1.2, 2]], ids=["running", "held"]
)
def test_a_sensor_that_never_pauses_still_shows_a_later_shock(town, shares):
    for share in shares:
        town.shock(share, share / 30, 4)
    assert town.fired().count(town.zone) == 2


def test_a_facility_between_stations_alerts_again_only_for_a_shock_above_its_threshold(tmp_path):
    town = with_tank(tmp_path, 3, 3)
    for share, alerts in ((2, 1), (0.8, 1), (1.4, 2)):
        town.read(town.all, share, 20)
        assert len(town.fired()) == alerts
    assert town.heard("alert")[-1]["value"] == pytest.approx(1.4 * 60, rel=1e-4)


def test_a_facility_does_not_alert_again_on_one_neighbours_word(tmp_path):
    town = with_tank(tmp_path, 3, 3)
    town.read(town.all, 2, 20)
    town.read(["S2_2"], 1.4, 0)
    assert len(town.fired()) == 1


def test_one_later_shock_alerts_once_though_its_stations_report_in_turn(town):
    town.shock(1.2, 0.04, 30)
    for station in town.own:
        town.read([station], 2, 1)
    assert town.fired().count(town.zone) == 2


def test_a_correction_withdraws_every_alert_of_the_place(town):
    town.shock(1.2, 0.04, 20)
    town.shock(2, 0.08, 5)
    town.read(town.own, 0.1, 0, correction=True)
    alerts = [body["number"] for body in town.heard("alert") if body["name"] == town.zone]
    assert len(alerts) == 2
    assert set(alerts) <= {body["withdraws"] for body in town.heard("withdrawal")}


def test_a_stations_own_report_in_another_measure_withdraws_nothing(town):
    town.read(town.all, 1.5, 3, measure="pgv")
    town.read(town.all, 0.5, 10)
    assert (town.heard("withdrawal"), town.verdict()) == ([], "exceeded")


def test_a_correction_or_exclusion_far_away_withdraws_nothing_here(town):
    town.read(town.all, 1.5, 3, measure="pgv")
    town.read(town.all, 0.5, 10)
    town.read(["S7_7"], 0.4, 5, correction=True)
    town.commands.set_excluded(town.events()[-1], "S7_6", True)
    assert FAR in told(town, "withdrawal")
    assert town.verdict() == "exceeded"


def test_a_repeated_alert_gives_the_highest_of_its_stations(town):
    town.shock(1.2, 0.04, 20)
    town.send(town.rows(town.own, 2).assign(si=[150, 130, 120, 110]))
    alerts = [body for body in town.heard("alert") if body["name"] == town.zone]
    assert [body["value"] for body in alerts] == pytest.approx([72, 150])


def test_a_knock_before_a_small_earthquake_fires_nothing_and_is_not_hidden(town):
    town.read(["S1_1"], 3, 50)
    town.read(town.others[:2], 0.03, 0)  # with the knock, these open the event
    town.read(town.all, 0.03, 40)
    assert town.fired() == []
    assert (town.verdict(), town.zone in told(town, "silent")) == ("provisional", True)


def test_a_knocked_station_still_alerts_for_real_shaking(town):
    town.read(["S0_0"], 3, 50)
    town.read(town.all[1:], 0.3, 0)
    town.read(["S0_0"], 1.2, 0)
    assert [(body["name"], body["basis"]) for body in town.heard("alert")] == [("Z0_0", "station")]


def test_a_lone_early_time_that_comes_with_the_others_alerts_as_suspect(town):
    town.send(pd.concat([town.rows(["S0_0"], 1.2, ago_s=25), town.rows(town.all[1:], 0.6)]))
    assert [(body["name"], body["suspect"]) for body in town.heard("alert")] == [("Z0_0", True)]


def test_an_alert_that_sound_stations_bear_out_is_not_suspect(town):
    rows = [town.rows(["S0_0"], 14), town.rows(["S1_1"], 1.1), town.rows(town.others, 0.7)]
    town.send(pd.concat([*rows, town.rows(["S0_1", "S1_0"], 0.7)]))
    assert town.stations()["S0_0"]["status"] == "suspect"
    assert [body.get("suspect") for body in town.heard("alert") if body["name"] == town.zone] == [
        None
    ]


def test_an_old_routine_reading_that_arrives_in_an_earthquake_is_no_wrong_clock(town):
    routine = town.rows(town.own, 0.0003, ago_s=3600)
    town.send(pd.concat([routine, town.rows(town.others, 0.02)]).assign(event="e"))
    town.wait(10)
    assert town.stations()["S0_0"]["status"] == "silent"
    assert town.status()["stations"]["clocks_ahead_s"] == {}


def test_a_wrong_clock_in_a_named_event_makes_no_lower_bound(town):
    slow = town.rows(["S0_0"], 0.05, ago_s=3600)
    town.send(pd.concat([slow, town.rows(town.all[1:], 0.3)]).assign(event="e"))
    town.wait(10)
    assert town.verdict() == "below"
    assert town.status()["stations"]["clocks_ahead_s"] == {"S0_0": -3600}


def test_a_report_that_was_held_up_in_a_long_event_is_no_wrong_clock(town):
    town.read(town.all[1:32], 0.3, 0, event="e")
    town.clock.now_s += 300
    town.read(town.all[32:], 0.3, event="e")
    town.read(["S0_0"], 0.3, ago_s=150, event="e")
    assert town.stations()["S0_0"]["clock_ahead_s"] is None


def test_an_early_time_in_a_backlog_that_fits_the_event_is_no_wrong_clock(town):
    town.send(
        pd.concat([town.rows(["S0_0"], 3, ago_s=125), town.rows(town.all[1:], 0.1, ago_s=70)])
    )
    assert (town.stations()["S0_0"]["clock_ahead_s"], town.fired()) == (None, [])


def test_a_prompt_report_amid_those_of_a_late_earthquake_is_no_wrong_clock(town):
    late = [town.rows(town.all[2:], 0.3, ago_s=80), town.rows(town.all[1:2], 0.3, ago_s=95)]
    town.send(pd.concat([*late, town.rows(["S0_0"], 0.3)]).assign(event="e"))
    assert town.stations()["S0_0"]["clock_ahead_s"] is None


def test_neighbours_that_were_calmer_need_no_lead_beyond_the_slack(tmp_path):
    town = Town(tmp_path, step=0.1)  # the S wave takes 3 s from one to the next
    town.read(town.all, 0.04, 3)
    town.read(town.others, 0.25, 30)
    assert town.verdict() == "silent"


def test_a_reading_is_dwarfed_by_neighbours_that_surged_at_once_and_were_still_rising(town):
    town.read(town.all, 0.04, 1)
    town.read(town.others, 0.3, 2)
    town.read(town.others, 0.4, 10)
    assert town.verdict() == "silent"


def test_an_alert_is_not_withdrawn_while_its_place_waits_for_stations(town):
    town.read(town.own, 1.1, 35)
    assert FAR in town.fired()
    town.read(town.others[:-1], 0.3, 2.25)
    assert (town.stations()[town.others[-1]]["status"], town.verdict(FAR)) == (
        "awaited",
        "exceeded",
    )
    town.wait(5)
    assert FAR in told(town, "withdrawal")


def test_in_a_weak_earthquake_nobody_waits_long_for_the_many_that_do_not_trigger(town):
    town.read(town.own, 0.02, 12)
    assert town.verdict(FAR) == "below"


def test_in_a_sparse_network_far_neighbours_do_not_show_a_silent_station_to_be_calm(tmp_path):
    town = Town(tmp_path, step=1.0)
    town.read(town.others, 0.06, 35)
    assert town.verdict() == "silent"


def test_a_late_batch_does_not_move_dead_stations_into_its_last_shock(town):
    shocks = [
        town.rows(town.all, 0.03, ago_s=170),
        town.rows(town.own, 0.05, ago_s=120),
        town.rows(town.others, 0.4, ago_s=116),
        town.rows(town.others, 0.2, ago_s=70),
    ]
    town.send(pd.concat(shocks))
    town.wait(10)
    assert town.verdict() == "silent"


@pytest.mark.parametrize("comes_last", [False, True])
def test_a_report_between_two_events_is_in_both_whenever_it_comes(town, comes_last):
    between = town.rows(town.all[:1], 0.3, ago_s=150)
    shocks = [town.rows(town.all[1:], 0.3, ago_s=ago_s) for ago_s in (190, 110)]
    for table in [*shocks, between] if comes_last else [between, *shocks]:
        town.send(table)
    assert [town.all[0] in town.reported(event) for event in town.events()] == [True, True]
