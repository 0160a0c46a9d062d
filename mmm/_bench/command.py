"""Runs suites, prints each case as it ends, and writes the JSON and the plots."""

import argparse
import contextlib
import importlib.metadata
import json
import os
import platform
import sys
from collections.abc import Iterator
from pathlib import Path

from .._api.info import info
from .._settings.config import config_context, get_config, parse_name
from . import (
    cores,
    dask,
    experts,
    generation,
    instructions,
    masks,
    mlps,
    planner,
    plots,
    processes,
    products,
    reading,
    t5,
)
from .case import Options, Record, Suite, everyone_on, require
from .rivals import absent, optional

SUITES: dict[str, Suite] = {
    suite.__name__: suite
    for suite in (
        products.quick,
        products.sparsity,
        products.heatmap,
        planner.planner,
        products.sizes,
        products.threads,
        cores.cores,
        cores.token_cores,
        processes.processes,
        products.variants,
        instructions.instructions,
        products.kinds,
        products.dejavu,
        products.shapes,
        masks.masks,
        masks.outmask,
        mlps.mlp,
        mlps.gated,
        experts.gather,
        experts.experts,
        reading.reading,
        t5.t5,
        dask.dask,
        generation.generation,
        generation.bits,
        generation.token,
        generation.thresholds,
        experts.mixture,
    )
}
_PACKAGES = (
    "numpy",
    "scipy",
    "mkl",
    "sparse_dot_mkl",
    "torch",
    "transformers",
    "dask",
    "torchao",
    "ctranslate2",
    "llama_cpp_python",
)


def _describe_run(options: Options) -> Record:
    found = info()
    versions = {"mmm": found["version"], "python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    asked = {"size": options.size, "rounds": options.rounds, "models": options.models}
    return {"cpu": found["cpu"], **get_config(), "versions": versions, **asked}


def _format_result(result: dict[str, float]) -> str:
    if "share" in result:
        return f"{result['seconds'] * 1e3:10.3f} ms {result['share']:7.0%}"
    speedup = f"{result['speedup']:7.2f}x"
    if "efficiency" in result:
        shares = f"{result['efficiency']:5.0%} efficiency, {result['bandwidth_share']:.0%}"
        return f"{result['seconds'] * 1e3:10.3f} ms {speedup}{shares} of the bandwidth"
    if "call_seconds" in result:
        return f"{result['call_seconds'] * 1e3:10.3f} ms {1 / result['seconds']:7.1f} GB/s{speedup}"
    if "divergence" in result:
        parts = [f"divergence {result['divergence']:.4f}", f"perplexity {result['perplexity']:.1f}"]
        if "prompt_seconds" in result:
            parts.append(f"prompt {result['prompt_seconds']:.2f} s")
        if "bytes" in result:
            parts.append(f"{result['bytes'] / 1e6:.0f} MB")
        return f"{1 / result['seconds']:6.1f} tokens/s{speedup}   {', '.join(parts)}"
    if "seconds" in result:
        amount = f"{result['seconds'] * 1e3:10.3f} ms"
    else:
        amount = f"{result['instructions'] / 1e6:10.1f} M "
    return f"{amount} {speedup}   error {result['error']:.0e}"


def _format(record: Record) -> str:
    if "summary" in record:
        return "\n".join(f"{key}: {value}" for key, value in record["summary"].items())
    lines = [", ".join(f"{key} {value}" for key, value in record["case"].items())]
    lines += [f"  {name:40}{_format_result(result)}" for name, result in record["results"].items()]
    lines += [f"  {name:40}left out: {why}" for name, why in record.get("absent", {}).items()]
    return "\n".join(lines)


def _with_progress(name: str, records: Iterator[Record]) -> Iterator[Record]:
    tqdm = optional("tqdm")
    bar = tqdm.tqdm(records, name, leave=False, unit=" cases", disable=None) if tqdm else None
    for record in records if bar is None else bar:
        (print if bar is None else bar.write)(_format(record))
        sys.stdout.flush()
        yield record


def _write_json(path: Path, report: Record) -> None:
    partial = path.with_name(path.name + ".partial")
    partial.write_text(json.dumps(report, indent=1) + "\n")
    partial.replace(path)


def _check(args: argparse.Namespace) -> None:
    """Refuse now what would otherwise fail after minutes of measuring."""
    if args.size < 16 or args.rounds < 1:
        raise ValueError("--size must be at least 16, and --rounds at least 1")
    if args.json and (args.json.is_dir() or not os.access(f"{args.json.parent}/.", os.W_OK)):
        raise ValueError(f"--json {args.json} must name a file in a folder that can be written")
    if args.plots:
        require("matplotlib", "bench")
        args.plots.mkdir(parents=True, exist_ok=True)


def bench(args: argparse.Namespace) -> None:
    names = [parse_name(name, (*SUITES, "all"), "the suite") for name in args.suites or ["quick"]]
    _check(args)
    options = Options(args.size, args.rounds, tuple(args.models), {})
    only_numpy = set(names) <= {"quick", "planner"}
    with contextlib.ExitStack() as stack:
        stack.enter_context(config_context(backend=args.backend, threads=args.threads))
        stack.enter_context(everyone_on(get_config()["threads"], only_numpy=only_numpy))
        report = _describe_run(options)
        caption = (
            f"{report['cpu']['name']}, back end {report['backend']}, threads {report['threads']}"
        )
        print(f"mmm {report['versions']['mmm']} on {caption}")
        if "OPENBLAS_CORETYPE" in os.environ:
            print("OPENBLAS_CORETYPE is set and may slow numpy down; unset it for fair figures")
        if not only_numpy:
            report["absent"] = absent()
            print(f"absent rivals: {', '.join(report['absent']) or 'none'}")
        report["suites"] = {}
        for name in SUITES if "all" in names else names:
            print(f"\n{name}: {SUITES[name].__doc__}")
            try:
                records = list(_with_progress(name, SUITES[name](options)))
            except (ModuleNotFoundError, OSError) as error:
                if "all" not in names:
                    raise
                print(f"skipped: {error}")
                continue
            report["suites"][name] = records
            if args.json:
                _write_json(args.json, report)
            if args.plots:
                plots.draw(name, [x for x in records if "case" in x], caption, args.plots)
