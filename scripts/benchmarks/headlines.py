"""The comparisons that the README quotes. Each is raced several times, since ratios drift."""

import statistics
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .timing import header, race, row

OURS, KINDS = "ppa_torch", ("best library", "best hand-written loop")


@dataclass
class _Headline:
    work: str
    runs: Mapping[str, Callable[[], Any]]
    """Ours, and the best rival of each of `KINDS` that there is."""
    names: Mapping[str, str]
    rounds: int
    ratios: dict[str, list[float]]


_RECORDED: list[_Headline] = []


def headline(
    work: str,
    runs: Mapping[str, Callable[[], Any]],
    seconds: Mapping[str, float],
    libraries: Mapping[str, str],
    rounds: int = 3,
    loops: Collection[str] = (),
) -> None:
    """Keep the race of ``runs["ppa_torch"]``, the fastest of ``libraries``, which maps keys of
    ``runs`` to names, and the fastest of ``loops``."""
    kept, names, ratios = {OURS: runs[OURS]}, {}, {}
    for kind, rivals in zip(KINDS, (libraries, {key: key for key in loops}), strict=True):
        if best := min(rivals, key=seconds.__getitem__, default=None):
            kept[kind], names[kind] = runs[best], rivals[best]
            ratios[kind] = [seconds[best] / seconds[OURS]]
    _RECORDED.append(_Headline(work, kept, names, rounds, ratios))


def _figure(ratio: float) -> str:
    return f"{ratio:.{2 if ratio < 1 else 1}f}"


def _cells(each: _Headline, kind: str) -> tuple[str, str]:
    if kind not in each.ratios:
        return "–", "–"
    low, middle, high = (_figure(f(each.ratios[kind])) for f in (min, statistics.median, max))
    return each.names[kind], f"{middle}× ({low} to {high})"


def _draw(ordered: list[_Headline], chart: Path) -> None:
    figure = Figure((8, 1 + 0.42 * len(ordered)), layout="constrained")
    axes = figure.subplots()
    for kind, colour, shift in zip(KINDS, ("C0", "C1"), (-0.2, 0.2), strict=True):
        places = [k + shift for k, each in enumerate(ordered) if kind in each.ratios]
        medians = [statistics.median(each.ratios[kind]) for each in ordered if kind in each.ratios]
        axes.barh(places, [m - 1 for m in medians], 0.4, left=1, color=colour, label=f"the {kind}")
        for place, median in zip(places, medians, strict=True):
            axes.text(1.05 * max(median, 1), place, f"{_figure(median)}×", va="center", size=8)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="ppa_torch's speed over each rival's; to the left of 1 it loses")
    axes.set_xticks(ticks := [0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50], [f"{tick}×" for tick in ticks])
    axes.set_yticks(range(len(ordered)), [each.work for each in ordered])
    axes.invert_yaxis()
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    chart.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(chart, dpi=110)


def report(runs: int, chart: Path) -> None:
    """Race each headline until it has run ``runs`` times, then print and draw the medians."""
    if not _RECORDED:
        return
    for _ in range(runs - 1):
        for each in _RECORDED:
            seconds = race(each.runs, each.rounds)
            for kind, ratios in each.ratios.items():
                ratios.append(seconds[kind] / seconds[OURS])
    print(f"\n## headlines, as medians of {runs} and their ranges")
    header("work", *(cell for kind in KINDS for cell in (kind, "times as fast")))
    ordered = sorted(_RECORDED, key=lambda each: -min(map(statistics.median, each.ratios.values())))
    for each in ordered:
        row(each.work, *(cell for kind in KINDS for cell in _cells(each, kind)))
    _draw(ordered, chart)
