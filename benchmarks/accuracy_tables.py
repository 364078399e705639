"""The accuracy benchmark's results as the tables of docs/benchmarks.md."""

from collections import defaultdict
from collections.abc import Callable
from statistics import mean, median

from benchmarks.sets import FURTHER, NINE, PUBLISHERS_LAYOUT

SETS = list(PUBLISHERS_LAYOUT)


def average(runs: list[dict], metric: str) -> float:
    return mean(run[metric] for run in runs if run[metric] is not None)


def alarms(runs: list[dict]) -> tuple[float, float]:
    return average(runs, "f1"), average(runs, "false_alarm_rate")


def summary(runs: list[dict]) -> str:
    f1, rate = alarms(runs)
    return f"{average(runs, 'auc_pr'):.3f} / {f1:.3f} / {rate:.1%}"


def show(results: list[dict]) -> None:
    cells = defaultdict(list)
    for run in results:
        cells[run["variant"], run["set"]].append(run)
    variants = sorted({variant for (variant, _), runs in cells.items() if runs})

    def table(
        title: str, rows: list[str], sets: list[str], cell: Callable[[list[dict]], str]
    ) -> None:
        print(f"\n{title}\n\n| | {' | '.join(sets)} |\n|{'---|' * (len(sets) + 1)}")
        for row in rows:
            print(
                f"| {row} | "
                f"{' | '.join(cell(cells[row, name]) if cells[row, name] else '' for name in sets)} |"  # noqa: E501
            )

    plain = [variant for variant in variants if "/" not in variant]
    table("Entities", plain, SETS, lambda runs: str(len({run["entity"] for run in runs})))
    table("AUC-PR / F1 / false-alarm rate", plain, SETS, summary)
    table(
        "VUS-PR / pa_f1",
        plain,
        SETS,
        lambda runs: f"{average(runs, 'vus_pr'):.2f} / {average(runs, 'pa_f1'):.2f}",
    )
    everywhere = [variant for variant in variants if all(cells[variant, name] for name in NINE)]
    table(
        "The further sets",
        [variant for variant in everywhere if variant in plain],
        FURTHER,
        summary,
    )
    table("Ablations", [v for v in variants if v.partition("/")[0] == "fusion"], NINE, summary)
    print("\n| Over nine sets | mean AUC-PR | mean F1 | median false alarms |\n|---|---|---|---|")
    for variant in everywhere:
        auc = mean(average(cells[variant, name], "auc_pr") for name in NINE)
        f1, rates = zip(*(alarms(cells[variant, name]) for name in NINE))
        print(f"| {variant} | {auc:.3f} | {mean(f1):.3f} | {median(rates):.1%} |")
    papers = [variant for variant in variants if variant.endswith("paper rule")]
    table(
        "oracle_pa_f1",
        papers,
        ["smd", "msl", "smap"],
        lambda runs: f"{average(runs, 'oracle_pa_f1'):.3f}",
    )
    ranking = [variant for variant in plain if any("ndcg" in run for run in cells[variant, "smd"])]
    table(
        "HitRate / NDCG",
        ranking,
        ["smd", "asd", "smd_more"],
        lambda runs: f"{average(runs, 'hit_rate'):.2f} / {average(runs, 'ndcg'):.2f}",
    )
    table(
        "The same by z-score",
        ["random"],
        ["smd", "asd", "smd_more"],
        lambda runs: f"{average(runs, 'z_hit_rate'):.2f} / {average(runs, 'z_ndcg'):.2f}",
    )
