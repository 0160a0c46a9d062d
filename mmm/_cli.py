"""`mmm info`, `mmm tune` and `mmm bench`."""

import argparse
import json
import sys
from pathlib import Path

from ._api.info import info
from ._bench.command import SUITES, bench
from ._bench.timing import WrongProductError
from ._native.loader import BackendError
from ._tune.command import SECONDS, tune
from ._version import __version__


def _print_info(as_json: bool) -> None:
    found = info()
    if as_json:
        print(json.dumps(found, indent=2))
    else:
        cpu = found["cpu"]
        caches = ", ".join(f"L{n} {cpu[f'l{n}_bytes'] >> 10} KiB" for n in (1, 2, 3))
        print(f"mmm {found['version']} on {cpu['name']} ({cpu['machine']}; {caches})")
        for name, backend in found["backends"].items():
            state = backend["reason"] or ", ".join(backend["libraries"].values())
            print(f"{name:8} {'runs' if backend['available'] else 'cannot run'}: {state}")
        print("settings:", ", ".join(f"{name}={value}" for name, value in found["config"].items()))
        if prices := found["prices"]:
            unused = f"built in; {prices['reason']}"
            print("prices:", f"tuned, from {prices['path']}" if prices["tuned"] else unused)
    if "error" in found["config"]:
        sys.exit(1)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mmm", description="Masked matrix multiplication.")
    parser.add_argument("--version", action="version", version=f"mmm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    show = commands.add_parser("info", help="show the CPU, back ends, settings and prices")
    show.add_argument("--json", action="store_true", help="print it as JSON")
    fit = commands.add_parser("tune", help="fit the planner's prices to this CPU and its BLAS")
    fit.add_argument("--seconds", type=float, default=SECONDS, help=f"default: {SECONDS}")
    suites = "\n".join(f"  {name:13}{suite.__doc__}" for name, suite in SUITES.items())
    run = commands.add_parser(
        "bench",
        help="time mmm beside its rivals",
        epilog=f"suites:\n{suites}\n  all          Every suite; takes hours.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    run.add_argument("suites", nargs="*", metavar="SUITE", help="default: quick")
    run.add_argument("--size", type=int, default=2048, help="scales every suite (default: 2048)")
    run.add_argument("--rounds", type=int, default=3, help="turns per contender (default: 3)")
    run.add_argument(
        "--model",
        action="append",
        default=[],
        dest="models",
        metavar="NAME",
        help="a Hugging Face name or folder, for the suites that generate; may be repeated",
    )
    run.add_argument("--backend", help="default: the best that runs here")
    run.add_argument("--threads", type=int, help="for mmm and its rivals")
    run.add_argument("--json", type=Path, metavar="FILE", help="write the results here")
    run.add_argument("--plots", type=Path, metavar="FOLDER", help="draw PNG files here")
    return parser


def main(argv: list[str] | None = None) -> None:
    args = _parser().parse_args(argv)
    try:
        if args.command == "info":
            _print_info(args.json)
        elif args.command == "tune":
            tune(args.seconds)
        else:
            bench(args)
    except (BackendError, ModuleNotFoundError, OSError, ValueError, WrongProductError) as error:
        sys.exit(f"mmm: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
