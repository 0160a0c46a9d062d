"""Integers are multiplied as floats. This warns when that may round the result."""

import sys
import warnings
from collections.abc import Callable
from types import FrameType
from typing import Any

import numpy as np

from .._native.memory import Array


def exact_limit(dtype: np.dtype[Any]) -> int:
    """Every integer up to this one is a value of the dtype."""
    return 1 << 24 if dtype.itemsize == 4 else 1 << 53


def _largest(x: Array) -> float:
    return max(float(x.max()), -float(x.min())) if x.size else 0


def warn_inexact(what: str, dtype: np.dtype[Any]) -> None:
    wider = "convert an operand to float64, or " if dtype.itemsize == 4 else ""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "mmm":
        frame, level = frame.f_back, level + 1
    warnings.warn(
        f"{what} may be rounded: {dtype} is exact only up to {exact_limit(dtype)}. "
        f"For an exact result, {wider}use numpy's @ on integers that are wide enough",
        RuntimeWarning,
        stacklevel=level,
    )


def check_conversion(x: Array, name: str) -> None:
    """Only 64-bit integers can be too long for the float that they are promoted to."""
    float64 = np.dtype(np.float64)
    if x.dtype.kind in "iu" and x.itemsize == 8 and _largest(x) >= exact_limit(float64):
        with np.errstate(all="ignore"):
            if (x.astype(float64).astype(x.dtype) != x).any():
                warn_inexact(f"the integers in {name}", float64)


def check_sums(a: Array, b: Array, dtype: np.dtype[Any], bound: Callable[[], float]) -> None:
    """`bound` is costly: the largest entry of `abs(a) @ abs(b)`, after masks, in float64."""
    least = exact_limit(dtype) + 1.0  # in float64 that rounds down, as a sum might have
    if _largest(a) * _largest(b) * a.shape[-1] >= least and bound() >= least:
        warn_inexact("this product of integers", dtype)
