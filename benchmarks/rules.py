"""Switches off each rule of the live decision alone, and sees that a test fails.

python benchmarks/rules.py [PART_OF_A_NAME]

A rule is switched off by changing a few characters of its source as it is imported. No file is
changed. A rule that fails no test needs one, or is not needed.
"""

import multiprocessing
import os
import sys
from importlib.machinery import SourceFileLoader
from pathlib import Path

import pytest

import shakemesh.interpolation.engine  # noqa: F401  (once, for all the forks)
from common import Scoreboard

ROOT = Path(__file__).parents[1]
TESTS = [
    "tests/live/alerts/test_rules.py",
    "tests/live/alerts/test_bad_days.py",
    "tests/live/alerts/test_judge.py",
    "tests/live/alerts/test_silence.py",
    "tests/live/events/test_grouping.py",
    "tests/live/test_faults.py",
]
# By file: each rule's name, words of a test that needs it, its source, and what replaces that.
RULES = {
    "impact/verdicts.py": [
        ("own stations overdue", "however_far", "~is_awaited[own] & self._is_shaken(own)", "[]"),
        ("only if shaken", "calm_around", "felt >= evidence.shaken_si", "True"),
        ("own stations awaited", "calm_around", "owners[is_awaited[own]]", "owners[:0]"),
        ("stand-ins", "twice_the", "_STAND_IN_FACTOR = 2.0", "_STAND_IN_FACTOR = 1.0"),
        ("stand-ins awaited", "twice_the", "if is_awaited.any():", "if False:"),
        (
            "lacking stations",
            "lack_the",
            "evidence.is_missing | self.lacks_measure",
            "evidence.is_missing",
        ),
        ("their rough guess", "lack_the", "_ROUGH_FACTOR = 4.0", "_ROUGH_FACTOR = 0.5"),
        ("own station fires", "own_zone", "self._at_own_stations(places, readings)", "{}"),
        ("beside a station", "beside_a", "_BESIDE_KM = 0.2", "_BESIDE_KM = 0.0"),
        ("nearest four", "around_it", "_DECIDING_STATIONS = 4", "_DECIDING_STATIONS = 1"),
        ("or eight", "barely_over", "_MARGINAL_FACTOR = 1.01", "_MARGINAL_FACTOR = 0.5"),
        ("settled", "by_seconds", "bases[has_settled] = SETTLED", "pass"),
        ("no list", "outwards", "if evidence.front:", "if False:"),
        ("five kilometres", "five_kilo", "_NEAR_KM = 5.0", "_NEAR_KM = 500.0"),
        ("a small cluster", "small_cluster", "_CORRELATED_KM = 40.0", "_CORRELATED_KM = 4000.0"),
        ("a wide network", "wide_network", "max(extent_km, _CORRELATED_KM)", "_CORRELATED_KM"),
        ("calm in another measure", "hold_back", "if compared.lacks_measure.any():", "if False:"),
        ("a knock", "a_knock", "np.where(is_knocked,", "np.where(False,"),
        (
            "around a knock",
            "a_knock",
            "self._rests_on(is_knocked, compared.readings, owners, spots)",
            "[]",
        ),
        ("beside a knock", "a_knocked", " & ~is_knocked[near.rows[:, 0]]", ""),
        ("after a knock", "knocked", "is_knocked, self._later_readings(),", "is_knocked, np.nan,"),
        ("suspect", "stuck", "suspect.update(suspect)", "suspect.clear()"),
        (
            "suspect again",
            "sticks_after",
            "repeats, self._later_readings()",
            "repeats, self.compared.readings",
        ),
        ("borne out", "bear_out", " & ~is_borne_out", ""),
        (
            "repeat at a station",
            "aftershock",
            "is_above & self._is_news(around.zones, around.rows)",
            "is_above & False",
        ),
        (
            "repeat between stations",
            "alerts_again",
            "np.where(is_over,",
            "np.where(is_over & False,",
        ),
        ("most neighbours felt it", "word", "_LEAST_LATER_SHARE = 0.75", "_LEAST_LATER_SHARE = 0"),
        ("once for a shock", "in_turn", "(since_s >= SHOCKS_APART_S)", "(since_s > -1e9)"),
        ("raised threshold", "raised_one", " or self.judgement.peaks[place] >= alert.least", ""),
        ("correction", "a_correction", "if self._bears_a_correction[place]:", "if False:"),
        ("only nearby", "far_away", "bears[around.zones[is_corrected[around.rows]]]", "bears[:]"),
        (
            "another measure",
            "own_report",
            "elif self._has_fallen_by",
            "elif False and self._has_fallen_by",
        ),
        ("peaks still", "wrong_alert", "evidence.are_peaks_still and ", ""),
        (
            "not while waiting",
            "withdrawn_while",
            " and self.judgement.verdicts[place] != WAITING",
            "",
        ),
    ],
    "live/events/missed.py": [
        ("routine reading", "routine_reading", "< first_s - SLACK_S", "< first_s - 1e9"),
        ("heard to be calmer", "calmer", "was_calmer & (is_after |", "was_calmer & (False |"),
        ("went on rising", "still_rising", " | (is_far_too_low & went_on_rising)", ""),
        ("lone early report", "lone_early", " | came_too_early", ""),
        ("unless it has no time", "no_time", " & has_telling_time[rows, None]", ""),
        ("gap", "was_down", "if shock is arrivals.strongest:", "if False:"),
        ("still rising", "others_rise", "(is_rising | is_new)", "is_new"),
        ("later shock", "to_miss", "(is_rising | is_new)", "is_rising"),
        (
            "dead cluster",
            "its_rim",
            "while is_witness.any():",
            "while False:",
        ),
        ("of a stronger shock", "its_rim", "(is_rising | outdoes)", "is_rising"),
        ("not of a like one", "like_aftershock", "_SURELY_REPORTED = 2.0", "_SURELY_REPORTED = 0"),
    ],
    "live/events/timing.py": [
        ("left out", "foreshock", " | (is_far_too_low & is_overdue)", ""),
        ("ahead of the wave", "on_its_way", " | self._is_ahead_of_the_wave()", ""),
        ("travel time", "could_be_there", "waited_s = self.now_s", "waited_s = 20 + self.now_s"),
        ("most got through", "a_quarter", "(share > 0.5)", "(share > 0)"),
        (
            "catching up",
            "slow_link",
            " and self._are_catching_up(",
            " and False and self._are_catching_up(",
        ),
        ("too few got through", "only_three", "len(through) <= FEWEST_STATIONS", "False"),
        ("unless it is calm", "weak_earthquake", " | is_calm", ""),
        (
            "since the strongest",
            "within_a_swarm",
            "np.argmax(strength)] - SHOCKS_APART_S",
            "np.argmax(strength)] - 1e9",
        ),
        ("since a lull", "it_is_weaker", "if len(lulls):", "if False:"),
        (
            "amid the stations",
            "amid_the",
            "_is_amid(km[rows], points_km, reach_km)",
            "reach_km < 0",
        ),
        ("wave front", "off_the_coast", "_FRONT_STATIONS = 5", "_FRONT_STATIONS = 5000"),
        ("two fronts", "between_two", "is_behind & is_in_time", "is_behind"),
        ("slow clock", "comes_with", "is_late and said_no_more", "False"),
        ("but not in a backlog", "in_a_backlog", " and not is_backlog", ""),
    ],
    "live/events/shocks.py": [
        ("shocks apart", "long_rupture", "SHOCKS_APART_S * 1e6", "0.0"),
        (
            "above the last",
            "never_pauses",
            "_ABOVE_THE_LAST_SHOCK = 1.25",
            "_ABOVE_THE_LAST_SHOCK = 99",
        ),
        ("above the lowest", "never_pauses", "_SURGE * course.lowest_since_rise", "1e9"),
        ("after a pause", "weaker_after", "return has_paused and", "return False and"),
        ("unless it repeats", "held_peak", " and not repeats_the_peak", ""),
    ],
    "live/events/grouping.py": [
        ("a swarm ends", "swarm", "_LONG_QUIETS = 10", "_LONG_QUIETS = 1000"),
        ("wait for a backlog", "by_report", "_BACKLOG_WAIT_US = 3_000_000", "_BACKLOG_WAIT_US = 0"),
        ("a sound clock", "by_report", "for other_us in own_us", "for other_us in ()"),
    ],
    "live/events/clocks.py": [
        ("late company", "late_earthquake", "has_odd_lag & has_odd_time", "has_odd_time"),
        ("held up", "held_up", "has_odd_lag & has_odd_time", "has_odd_lag"),
    ],
    "live/events/arrivals.py": [
        ("an old time explained", "old_routine", "if self._is_explained(row):", "if False:"),
        ("or it fits the event", "fits_the", 'self._stated[_INDEX["is_grouped"], row] or ', ""),
        ("times put right", "no_lower_bound", "np.where(is_as_stated,", "np.where(False,"),
    ],
    "live/revising.py": [
        ("stays missing", "taking_out", " & ~is_still_missing", ""),
        ("stays silent", "silence_stands", "so_far.is_silenced & ", "False & "),
    ],
    "live/alerts/messages.py": [
        ("undecided is told", "a_knock", "if has_settled and", "if False and"),
        ("end of silence", "end_of_a", "is_decided & silenced", "[]"),
    ],
    "live/stations.py": [
        ("seven days", "seven_days", "_EXPECTED_FOR_US = 7 *", "_EXPECTED_FOR_US = 700 *"),
    ],
    "live/pipeline.py": [
        ("a failure is retried", "failed_revision", "look_at_s=now_s + wait_s", "look_at_s=None"),
        (
            "and keeps it open",
            "failed_revision",
            "if is_quiet and not state.error:",
            "if is_quiet:",
        ),
        ("a join keeps exclusions", "a_join", "state.joined_with(absorbed)", "state"),
        (
            "and alerts",
            "joined_events",
            "replace(self._pending_of(state), told=told)",
            "self._pending_of(state)",
        ),
        (
            "after a restart too",
            "a_join",
            "alerts_of(state.id, with_kin=True)",
            "alerts_of(state.id)",
        ),
    ],
}


def run_without(file, words, source, replacement):
    """In a fork. It exits with pytest's code."""
    usual = SourceFileLoader.get_code

    def get_code(loader, name):
        if not loader.path.endswith(f"shakemesh/{file}"):
            return usual(loader, name)
        text = Path(loader.path).read_text().replace(source, replacement)
        return compile(text, loader.path, "exec")

    SourceFileLoader.get_code = get_code
    sys.stdout = Path(os.devnull).open("w")  # noqa: SIM115
    os.chdir(ROOT)
    sys.exit(pytest.main(["-xq", "--tb=no", "-p", "no:cacheprovider", "-k", words, *TESTS]))


def exit_code_without(file, words, source, replacement):
    context = multiprocessing.get_context("fork")
    fork = context.Process(target=run_without, args=(file, words, source, replacement))
    fork.start()
    fork.join()
    return fork.exitcode


def main(wanted=""):
    board = Scoreboard("Rule", "File", "Switched off")
    if not wanted:
        passes = exit_code_without("", "", "", "") == pytest.ExitCode.OK
        board.row("(none)", "", "all tests pass" if passes else "a test fails", met=passes)
    for file, rules in RULES.items():
        text = (ROOT / "engine/shakemesh" / file).read_text()
        for name, words, source, replacement in rules:
            if wanted not in name:
                continue
            if source not in text:
                board.row(name, file, "its source has changed", met=False)
                continue
            code = exit_code_without(file, words, source, replacement)
            fails = code == pytest.ExitCode.TESTS_FAILED
            board.row(name, file, "fails a test" if fails else "fails none", met=fails)
    board.finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
