"""Weeks of a plant's life, with a retraining after each."""

from dataclasses import replace

import numpy as np
import pytest

from sensorgraph import SensorgraphError
from sensorgraph.incidents.wording import summary
from sensorgraph.params import AssetSettings
from sensorgraph.reading.label_files import read_fault_log
from sensorgraph.simulation.life import REPLACED, WORN, Scenario
from sensorgraph_flows.backtest import Backtest
from tests.flows.simulated_year import DAY, Year, day_of, logged_life

pytestmark = pytest.mark.slow

CALM = Scenario(
    days=35,
    fault_every=None,
    replaced_on=None,
    wear_from=None,
    silent_on=None,
    frozen_on=None,
    dead_on=None,
)
# they replay sooner
FEW = ["LIT101", "P101", "FIT102", "IT101", "PIT101", "P202", "FIT201", "IT201", "DPIT201"]
# a model that starts cold takes four hours to know that a change lasts
ALL_BUT_HOURS = 1 - 4 / (7 * 24)


def life_of(scenario):
    return logged_life(scenario, 3).select(FEW)


def scaled(readings, sensor, factor):
    values = readings.values.copy()
    values[:, readings.sensors.index(sensor)] *= factor
    return replace(readings, values=values)


def last_days(year, days=3):
    return year.backtest.whole.take(slice(-days * DAY, None))


def test_wear_is_never_learned_and_other_trouble_is_still_told():
    scenario = replace(
        CALM, days=56, fault_every=3, wear_from=16, wear_days=35, silent_on=15.1, dead_on=45.1
    )
    year = Year.live(scenario, seed=3, minutes=3)
    (wear,) = year.lasting(WORN)
    assert scenario.wear(np.array(day_of(wear.raised))) < 0.08 and abs(day_of(wear.start) - 16) < 3
    assert wear.end is None and year.flagged_in_last_week() > ALL_BUT_HOURS
    assert day_of(year.backtest.runs[-1]["trained_until"]) > 48  # the other sensors go on learning
    assert len(wear.trend) > 30 and "IT101 averages" in summary(wear) and "(+" in summary(wear)
    assert year.found().mean() >= 0.9 and year.found(wear).sum() >= 8
    assert len(year.feeds()) == 2 and len(year.false()) <= 2


def test_small_retrainings_do_not_absorb_very_slow_wear():
    scenario = replace(CALM, days=84, wear_from=14, wear_days=350)
    year = Year.live(
        scenario,
        seed=4,
        settings=AssetSettings.parse({"prepare": {"look_back": "14d"}}),
        sensors=FEW,
    )
    (wear,) = year.lasting(WORN)
    raised = day_of(wear.raised)
    assert scenario.wear(np.array(raised)) < 0.04
    assert (
        sum(
            run["decision"] == "promoted" and day_of(run["time"]) < raised
            for run in year.backtest.runs
        )
        >= 4
    )


def test_a_replaced_part_is_quiet_after_one_verdict_and_one_run_and_the_old_one_would_be_news():
    year = Year.live(replace(CALM, days=28, replaced_on=19.6), seed=3, sensors=FEW)
    (change,) = year.lasting(REPLACED)
    assert year.incidents == [change] and day_of(change.end) < 21
    model, rows = year.backtest.champion.model, last_days(year)
    scores = model.run(rows)[0]
    assert (scores.alarm | scores.shifted).mean() < 0.03
    assert model.detect(scaled(rows, REPLACED, 1 / 0.88)).incidents[0].sensors[0].sensor == REPLACED


@pytest.mark.parametrize("adopt_after", [None, "5d"])
def test_with_nobody_to_answer_a_change_stays_open_unless_it_is_adopted(adopt_after):
    settings = AssetSettings.parse({"retraining": {"adopt_after": adopt_after}})
    year = Year.live(
        replace(CALM, replaced_on=18.6), seed=3, settings=settings, answers=False, sensors=FEW
    )
    (change,) = year.lasting(REPLACED)
    if adopt_after:
        assert (
            change.verdict == "normal"
            and "Adopted after 5d" in change.note
            and 27 < day_of(change.end) < 28
        )
        assert year.flagged_in_last_week() < 0.03
    else:
        assert (change.verdict, change.end) == (
            None,
            None,
        ) and year.flagged_in_last_week() > ALL_BUT_HOURS


def test_accepted_wear_is_learned_at_its_present_size():
    scenario = replace(CALM, days=42, wear_from=14, wear_days=14)

    def operator(incident):
        return "normal" if incident.kind == "lasting" and day_of(incident.seen) > 34 else None

    backtest = Backtest("plant", life_of(scenario), AssetSettings(), "fusion", operator)
    list(backtest.replay("7d"))
    (wear,) = [one for one in backtest.incidents() if one.kind == "lasting"]
    model, rows = backtest.champion.model, backtest.whole.take(slice(-3 * DAY, None))
    assert day_of(wear.end) < 35 and model.detect(rows).incidents == []
    assert model.detect(scaled(rows, WORN, 1.1 / 1.2)).incidents[0].sensors[0].sensor == WORN


@pytest.mark.parametrize(("verdict", "told"), [("dismiss", 1), ("fault", 3)])
def test_the_like_of_a_dismissed_burst_is_not_told_again(verdict, told):
    readings = life_of(CALM)
    for day in (17, 24, 31):
        readings.values[day * DAY + 100 : day * DAY + 115, readings.sensors.index("PIT101")] += 0.6
    readings.values[33 * DAY : 33 * DAY + 15, readings.sensors.index("PIT101")] += 2
    backtest = Backtest("plant", readings, AssetSettings(), "fusion", lambda incident: verdict)
    list(backtest.replay("7d"))
    days = [int(day_of(one.raised)) for one in backtest.incidents() if "PIT101" in summary(one)]
    assert days == [*[17, 24, 31][:told], 33]


def test_a_logged_failure_gets_its_lead_time_and_an_early_warning_is_not_false(tmp_path):
    backtest = Backtest(
        "plant", life_of(replace(CALM, wear_from=16, wear_days=35)), AssetSettings(), "fusion"
    )
    list(backtest.replay("14d"))
    (tmp_path / "log.csv").write_text(
        "start,end,what\n2025-01-08,2025-01-08,before\n"
        "2025-02-05,2025-02-05 23:59:00,=motor burnt out\n"
    )
    log = read_fault_log(backtest.whole, tmp_path / "log.csv")
    result, strict = backtest.result(log, "20d"), backtest.result(log, "1h")
    (early, burnt), wear = (
        result["faults"],
        next(one for one in result["incidents"] if one["kind"] == "lasting"),
    )
    assert (early["watched"], early["told"], burnt["what"], burnt["told"]) == (
        False,
        False,
        "=motor burnt out",
        True,
    )
    assert (
        WORN in burnt["sensors"]
        and burnt["lead_seconds"] >= (30 - day_of(wear["raised"])) * 86400 - 1 > 0
    )
    assert not wear["false"] and strict["incidents"][result["incidents"].index(wear)]["false"]
    assert strict["told_by_chance"] < 0.02 < result["told_by_chance"]


def test_a_run_that_fails_ends_no_replay_and_a_short_first_history_says_so():
    readings = life_of(replace(CALM, days=12))
    readings.values[3 * DAY : 8 * DAY] = np.nan
    backtest = Backtest(
        "plant", readings, AssetSettings.parse({"prepare": {"look_back": "2d"}}), "fusion"
    )
    runs = list(backtest.replay("4d", "3d"))
    assert [run["decision"] == "failed" for run in runs] == [False, True, False]
    assert runs[1]["trained_until"] == runs[0]["trained_until"]
    with pytest.raises(SensorgraphError, match="raise --first"):
        list(Backtest("plant", readings, AssetSettings(), "fusion").replay("4d", "20min"))


def test_labels_judge_the_replay_and_reach_no_model():
    readings = logged_life(replace(CALM, days=15, history_days=7, fault_every=1), 3)
    labelled, bare = (
        Backtest("plant", rows, AssetSettings(), "fusion")
        for rows in (readings, replace(readings, labels=None))
    )
    assert list(labelled.replay("7d", "7d")) == list(bare.replay("7d", "7d"))
    assert [one.id for one in labelled.incidents()] == [one.id for one in bare.incidents()]
    assert bare.result()["metrics"] is None and labelled.result()["metrics"]["faults_found"] >= 0.8
    with pytest.raises(SensorgraphError, match="Lower --first"):
        list(bare.replay("7d", "30d"))
