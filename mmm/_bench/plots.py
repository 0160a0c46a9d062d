"""One PNG file per suite."""

from pathlib import Path
from typing import Any

import numpy as np

from .case import Record, require
from .timing import CONVERTED

_LINES = {"sparsity": "zeros", "sizes": "size", "threads": "threads", "processes": "processes"}
_LINES |= {"cores": "threads", "token_cores": "threads"}
_OUR_COLOURS = {"mmm": "#c1121f", "mmm pattern": "#f48c06"}
_STORAGE_COLOURS = ("#222222", "#0353a4", "#f48c06", "#c1121f")  # stock first
# Each one's legend and colour, and where its points' labels go.
_FAMILIES = {
    "stock": ("stock PyTorch", "#222222", (0, 0)),
    "mmm int8 with thresholds": ("mmm int8, by the share skipped", "#f48c06", (-16, 7)),
    "mmm int4x2": ("mmm int4x2, by the bits read", "#c1121f", (-2, -13)),
    "CTranslate2 int8": ("CTranslate2 int8", "#2a9d8f", (0, 0)),
    "llama.cpp": ("llama.cpp, with an importance matrix", "#0353a4", (5, -10)),
}
_RIVAL_COLOURS = (
    "#222222",
    "#8d99ae",
    "#2a9d8f",
    "#7cb518",
    "#9d4edd",
    "#0353a4",
    "#4ea8de",
    "#7f5539",
)


def _names(records: list[Record]) -> list[str]:
    return list(dict.fromkeys(name for record in records for name in record["results"]))


def _lines(figure: Any, records: list[Record], key: str) -> None:
    axes = figure.subplots()
    names = _names(records)
    rivals = [name for name in names if name not in _OUR_COLOURS and CONVERTED not in name]
    colours = dict(zip(rivals, _RIVAL_COLOURS, strict=False)) | _OUR_COLOURS
    for name in names:
        own = [record for record in records if name in record["results"]]
        axes.plot(
            [record["case"][key] * (100 if key == "zeros" else 1) for record in own],
            [record["results"][name]["seconds"] * 1e3 for record in own],
            ":" if CONVERTED in name else "o-",
            color=colours[name.removesuffix(CONVERTED)],
            linewidth=3 if name == "mmm" else 1.3,
            markersize=4,
            label=None if CONVERTED in name else name,
        )
    if any(CONVERTED in name for name in names):
        axes.plot([], [], ":", color="grey", label="conversion not counted")
    axes.set(xlabel="zeros in A and in B (%)" if key == "zeros" else key, yscale="log")
    axes.set_ylabel("milliseconds (lower is better)")
    axes.yaxis.set_major_formatter("{x:g}")
    if key != "zeros":
        ticks = [record["case"][key] for record in records]
        axes.set_xscale("log", base=2)
        axes.set_xticks(ticks, map(str, ticks))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)


def _heat_maps(figure: Any, records: list[Record]) -> None:
    down, across = (sorted({x["case"][key] for x in records}) for key in ("a_zeros", "b_zeros"))
    figure.set_size_inches(14, 4.2)
    titles = ("mmm against the fastest dense", "mmm against the best rival, conversion free",
              "the paper's method against the best rival")  # fmt: skip
    for panel, axes in enumerate(figure.subplots(1, 3)):
        grid = np.zeros((len(down), len(across)))
        for record in records:
            speed = {name: result["speedup"] for name, result in record["results"].items()}
            best = max((name for name in speed if "mmm" not in name), key=speed.__getitem__)
            i, j = down.index(record["case"]["a_zeros"]), across.index(record["case"]["b_zeros"])
            grid[i, j] = speed["mmm pattern" if panel == 2 else "mmm"] / (
                speed[best] if panel else 1
            )
            rival = (
                "\n" + best.removesuffix(CONVERTED).replace(" ", "\n").replace("-", "-\n")
                if panel == 1
                else ""
            )
            axes.text(j, i, f"{grid[i, j]:.1f}x{rival}", ha="center", va="center", size=8)
        axes.imshow(np.log2(grid), origin="lower", cmap="RdYlGn", vmin=-7, vmax=7)
        axes.set_xticks(range(len(across)), [f"{level:.0%}" for level in across])
        axes.set_yticks(range(len(down)), [f"{level:.0%}" for level in down])
        axes.set(xlabel="zeros in B", ylabel="zeros in A")
        axes.set_title(titles[panel], size=10)


def _bars(figure: Any, records: list[Record]) -> None:
    axes, names = figure.subplots(), _names(records)
    figure.set_size_inches(10, 1.5 + 0.13 * len(records) * (len(names) + 1))
    axes.set_prop_cycle(color=require("matplotlib", "bench").colormaps["tab20"].colors)
    for offset, name in enumerate(names):
        speedups = [record["results"].get(name, {}).get("speedup", 0) for record in records]
        places = np.arange(len(records)) * (len(names) + 1) + offset
        axes.barh(places, speedups, 1, label=name, color=_OUR_COLOURS.get(name))
    labels = [", ".join(f"{k} {v}" for k, v in record["case"].items()) for record in records]
    axes.set_yticks(np.arange(len(records)) * (len(names) + 1) + (len(names) - 1) / 2, labels)
    axes.axvline(1, color="grey", linewidth=0.8)
    axes.invert_yaxis()
    axes.set_xlabel("gain over the baseline (higher is better)")
    figure.legend(loc="outside right center", frameon=False)


def _engines(figure: Any, records: list[Record]) -> None:
    down, across = -(-len(records) // 3), min(len(records), 3)
    figure.set_size_inches(4.2 * across + 0.5, 3.2 * down + 0.4)
    for index, record in enumerate(records, 1):
        axes = figure.add_subplot(down, across, index)
        names, results = list(record["results"]), record["results"].values()
        colours = [_OUR_COLOURS["mmm"] if "mmm" in name else _RIVAL_COLOURS[1] for name in names]
        bars = axes.barh(names, [1 / result["seconds"] for result in results], color=colours)
        axes.bar_label(bars, [f"{result['speedup']:.1f}x" for result in results], padding=3)
        axes.margins(x=0.18)
        axes.invert_yaxis()
        axes.set_xlabel("tokens per second")
        axes.set_title(record["case"]["model"].rpartition("/")[2], size=10)


def _shares(figure: Any, records: list[Record]) -> None:
    axes, split = figure.subplots(), [record for record in records if record["results"]]
    models, left = [x["case"]["model"].rpartition("/")[2] for x in split], np.zeros(len(split))
    for part in split[0]["results"] if split else ():
        shares = [record["results"][part]["share"] for record in split]
        axes.barh(models, shares, left=left, label=part)
        left = left + shares
    axes.invert_yaxis()
    axes.set_xlabel("share of a token's time")
    figure.legend(loc="outside right center", frameon=False)


def _trade_offs(figure: Any, records: list[Record]) -> None:
    """Each storage is a line, from exact to the most skipped; each point has its perplexity."""
    figure.set_size_inches(5.5 * len(records) + 1, 4.4)
    panels = figure.subplots(1, len(records), squeeze=False)[0]
    for axes, record in zip(panels, records, strict=True):
        lines: dict[str, list[Record]] = {}
        for name, result in record["results"].items():
            lines.setdefault(name.partition(",")[0], []).append(result)
        for (name, points), colour in zip(lines.items(), _STORAGE_COLOURS, strict=True):
            places = [(point["divergence"], point["speedup"]) for point in points]
            axes.plot(*zip(*places, strict=True), "o-", label=name, color=colour)
            for place, point in zip(places, points, strict=True):
                axes.annotate(
                    f"{point['perplexity']:.1f}", place, (2, 5), textcoords="offset points", size=8
                )
        axes.set_xscale("symlog", linthresh=1e-3)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.margins(x=0.08, y=0.08)
        axes.set(
            xlabel="KL divergence from float32 (labels: perplexity)", ylabel="speed against stock"
        )
        axes.set_title(record["case"]["model"].rpartition("/")[2], size=10)
        axes.grid(alpha=0.3)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)


def _family(name: str) -> tuple[str, str]:
    """Of a contender, and what tells it apart from the others there."""
    family, _, label = name.partition(" " if name.startswith("llama.cpp") else ", ")
    return family, label.removesuffix(" skipped").removesuffix(" bits")


def _frontiers(figure: Any, records: list[Record]) -> None:
    figure.set_size_inches(max(5.8 * len(records), 9), 5.6)
    panels = figure.subplots(1, len(records), squeeze=False)[0]
    for axes, record in zip(panels, records, strict=True):
        lines: dict[str, dict[str, tuple[float, float]]] = {}
        for name, result in record["results"].items():
            family, label = _family(name)
            lines.setdefault(family, {})[label] = result["divergence"], 1 / result["seconds"]
        for family, points in lines.items():
            legend, colour, offset = _FAMILIES[family]
            axes.plot(*zip(*points.values(), strict=True), "o-", label=legend, color=colour)
            for label, place in points.items():
                axes.annotate(label, place, offset, textcoords="offset points", size=8, c=colour)
        axes.set_xscale("symlog", linthresh=1e-3)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.margins(x=0.08, y=0.1)
        axes.set_ylim(bottom=0)
        axes.set(xlabel="KL divergence from float32 (lower is better)", ylabel="tokens per second")
        axes.set_title(record["case"]["model"].rpartition("/")[2], size=10)
        axes.grid(alpha=0.3)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )


def draw(suite: str, records: list[Record], caption: str, folder: Path) -> None:
    figure = require("matplotlib.figure", "bench").Figure((9, 5), layout="constrained")
    if suite in _LINES:
        _lines(figure, records, _LINES[suite])
    elif suite == "heatmap":
        _heat_maps(figure, records)
    elif suite == "generation":
        _engines(figure, records)
    elif suite == "bits":
        _frontiers(figure, records)
    elif suite == "token":
        _shares(figure, records)
    elif suite == "thresholds":
        _trade_offs(figure, records)
    else:
        _bars(figure, records)
    figure.suptitle(f"{suite}: {caption}", size=10)
    figure.savefig(folder / f"{suite}.png", dpi=100)
