"""The comparisons that the README quotes. Each is raced several times, since ratios drift."""

import statistics
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .timing import header, race, row


@dataclass
class _Headline:
    work: str
    peer: str
    runs: Mapping[str, Callable[[], Any]]
    rounds: int
    ratios: list[float]


_RECORDED: list[_Headline] = []


def headline(
    work: str,
    runs: Mapping[str, Callable[[], Any]],
    seconds: Mapping[str, float],
    peers: Mapping[str, str],
    rounds: int = 3,
) -> None:
    """Keep the race of ``runs["ppa_torch"]`` and the fastest of ``peers``, from keys to names."""
    best = min(peers, key=seconds.__getitem__)
    pair = {"ours": runs["ppa_torch"], "peer": runs[best]}
    ratio = seconds[best] / seconds["ppa_torch"]
    _RECORDED.append(_Headline(work, peers[best], pair, rounds, [ratio]))


def report(runs: int, chart: Path) -> None:
    """Race each headline until it has run ``runs`` times, then print and draw the medians."""
    if not _RECORDED:
        return
    for _ in range(runs - 1):
        for each in _RECORDED:
            ours, peer = race(each.runs, each.rounds).values()
            each.ratios.append(peer / ours)
    print("\n## headlines")
    header("work", "fastest peer", f"times as fast, median of {runs}", "range")
    figure = Figure((8, 1 + 0.33 * len(_RECORDED)), layout="constrained")
    axes = figure.subplots()
    for each in sorted(_RECORDED, key=lambda each: -statistics.median(each.ratios)):
        low, middle, high = min(each.ratios), statistics.median(each.ratios), max(each.ratios)
        row(each.work, each.peer, f"{middle:.1f}×", f"{low:.1f} to {high:.1f}")
        label, spread = f"{each.work} ({each.peer})", [[middle - low], [high - middle]]
        axes.barh(label, middle - 1, left=1, xerr=spread, color="C0" if middle > 1 else "C3")
        axes.text(1.06 * max(high, 1), label, f"{middle:.1f}×", va="center")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="ppa_torch's speed over the fastest peer's")
    axes.set_xticks(ticks := [0.5, 1, 2, 5, 10, 20, 50, 100], [f"{tick}×" for tick in ticks])
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    chart.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(chart, dpi=110)
