#!/usr/bin/env python3
"""Compile one shared library per back end and dtype. pip runs this too, as a hatchling hook."""

import argparse
import contextlib
import os
import platform
import re
import runpy
import shutil
import struct
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent
PACKAGE_LIBRARIES = ROOT / "mmm" / "_native" / "lib"
BACKENDS = runpy.run_path(str(ROOT / "mmm" / "_native" / "backends.py"))["BACKENDS"]
PRESETS = ("release", "debug", "sanitize", "sanitize-threads", "simde", "aarch64")
OLDEST_GLIBC_MINOR = 17
MANYLINUX_LIBRARIES = {"libc.so.6", "libm.so.6", "libpthread.so.0", "ld-linux-aarch64.so.1"}


def target_machine(preset: str) -> str:
    machine = "aarch64" if preset == "aarch64" else platform.machine()
    is_64_bit = struct.calcsize("P") == 8
    if sys.platform != "linux" or machine not in BACKENDS["generic"].machines or not is_64_bit:
        sys.exit(
            "mmm supports 64-bit Linux on x86-64 and aarch64; "
            f"this is {platform.system()} on {machine}."
        )
    return machine


def find_compiler(preset: str) -> str:
    if preset == "aarch64":
        names, package = ["aarch64-linux-gnu-g++"], "g++-aarch64-linux-gnu"
    else:
        names, package = os.environ.get("CXX", "").split()[:1] or ["c++", "g++", "clang++"], "g++"
    for name in names:
        if path := shutil.which(name):
            return path
    sys.exit(
        f"mmm needs a C++17 compiler and did not find {' or '.join(names)}. "
        f"Install one (apt install {package}), or name it in the variable CXX."
    )


def find_tool(name: str) -> str:
    search_path = os.pathsep.join([os.environ.get("PATH", ""), sysconfig.get_path("scripts")])
    return shutil.which(name, path=search_path) or sys.exit(
        f"{name} was not found. Install it with: pip install cmake ninja"
    )


def build(preset: str, folder: Path, output: Path, werror: bool = False) -> list[Path]:
    """Build a preset in `folder`, copy its libraries to `output` and return them."""
    machine = target_machine(preset)
    compiler = find_compiler(preset)
    cmake = find_tool("cmake")
    names = [name for name, backend in BACKENDS.items() if machine in backend.machines]
    variables = {
        "CMAKE_MAKE_PROGRAM": find_tool("ninja"),
        "MMM_BACKENDS": ";".join(names),
        "MMM_WERROR": "ON" if werror else "OFF",
        **{f"MMM_FEATURES_{name}": ";".join(BACKENDS[name].features) for name in names},
    }
    defines = [f"-D{name}={value}" for name, value in variables.items()]
    environment = {**os.environ, "CXX": os.environ.get("CXX") or compiler}
    for arguments in (
        ["--preset", preset, "-B", str(folder), "--log-level=WARNING", *defines],
        ["--build", str(folder)],
        ["--install", str(folder), "--prefix", str(output)],
    ):
        if subprocess.run([cmake, *arguments], cwd=ROOT, env=environment, check=False).returncode:
            sys.exit("Building mmm's kernels failed; the messages above say why.")
    return sorted(output.glob("libmmm_*.so"))


def platform_tag(libraries: list[Path], machine: str) -> str:
    """The oldest manylinux that has all that the libraries link to, or else plain linux."""
    contents = b"".join(library.read_bytes() for library in libraries)
    needed = {name.decode() for name in re.findall(rb"\0(l[\w+-]+\.so\.[\d.]+)(?=\0)", contents)}
    minors = [int(minor) for minor in re.findall(rb"\0GLIBC_2\.(\d+)", contents)]
    if not minors or not needed <= MANYLINUX_LIBRARIES or b"\0GLIBC_ABI" in contents:
        return f"linux_{machine}"
    return f"manylinux_2_{max(OLDEST_GLIBC_MINOR, *minors)}_{machine}"


def get_build_hook() -> type:
    from hatchling.builders.hooks.plugin.interface import BuildHookInterface

    class KernelHook(BuildHookInterface[Any]):
        def initialize(self, version: str, build_data: dict[str, Any]) -> None:
            preset = os.environ.get("MMM_BUILD_PRESET") or "release"
            self.temporary = tempfile.TemporaryDirectory()
            folder = Path(self.temporary.name)
            editable = version == "editable"
            libraries = build(preset, folder, PACKAGE_LIBRARIES if editable else folder / "lib")
            if preset == "release" and not editable and (ROOT / ".git").exists():
                # Python started in a checkout imports the checkout, not what was installed.
                with contextlib.suppress(OSError):
                    shutil.rmtree(PACKAGE_LIBRARIES, ignore_errors=True)
                    shutil.copytree(folder / "lib", PACKAGE_LIBRARIES)
            build_data["pure_python"] = False
            build_data["tag"] = f"py3-none-{platform_tag(libraries, target_machine(preset))}"
            if not editable:
                for library in libraries:
                    build_data["force_include"][str(library)] = f"mmm/_native/lib/{library.name}"

        def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
            self.temporary.cleanup()

    return KernelHook


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", choices=PRESETS, default="release")
    parser.add_argument("--build-dir", type=Path, help="default: build/PRESET")
    parser.add_argument(
        "--output",
        type=Path,
        help="default: into the package for release and debug, else build/PRESET/lib",
    )
    parser.add_argument("--werror", action="store_true", help="treat warnings as errors")
    args = parser.parse_args(argv)
    folder = (args.build_dir or ROOT / "build" / args.preset).resolve()
    default = PACKAGE_LIBRARIES if args.preset in ("release", "debug") else folder / "lib"
    build(args.preset, folder, (args.output or default).resolve(), args.werror)


if __name__ == "__main__":
    main()
