"""Chooses a threshold for each layer, to meet one goal for the whole model."""

import math
import numbers
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._frozen.sites import reasons_to_leave
from .._model.layers import find_sites
from .._model.mixtures import router_parts
from .._model.progress import with_progress
from .passes import BINS, EDGES, Passes

# The search ends this close to the goal, on its safe side, or else after so many passes.
CLOSE_DIVERGENCE, CLOSE_SPARSITY, MOST_PASSES = 0.08, 0.01, 8


class Thresholds(dict[str, float]):
    """What `calibrate` returns: a dict from layers' names to their thresholds.

    Attributes:
        skipped: The share that they spared of all the weights that a decoding step reads, frozen or
            not. Exact zeros count.
        divergence: The mean KL divergence that they caused; None for a model without logits.
    """

    skipped: float = 0.0
    divergence: float | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """`torch.load(weights_only=True)` sets items in no dict but a plain one."""
        return type(self), (dict(self),), vars(self)


class _Frontier:
    """The thresholds that skip most for each amount of harm, as the summaries predict."""

    def __init__(self, passes: Passes) -> None:
        self.names = list(passes.summaries)
        skipped, harm = (torch.stack(x) for x in zip(*passes.summaries.values(), strict=True))
        within = skipped[:, -1].sum()
        self.skipped = skipped[:, :BINS] / (within + passes.uncut)
        self.reach = float(within / (within + passes.uncut))  # the share that has thresholds
        # Errors that happen to cancel on the sample will not do so on other text.
        self.harm = (harm[:, :BINS].nan_to_num(math.inf) / passes.tokens).cummax(1).values
        # A layer that seems not to matter is still cut from its smallest inputs up.
        self.harm += (
            1e-9
            * (self.harm.nan_to_num(posinf=0).max() or 1)
            * self.skipped
            * torch.arange(BINS)
            / BINS
        )

    def at(self, amounts: Tensor, total: float, *, above: bool) -> dict[str, float]:
        """The choice whose amounts add up to just under `total`, or just over."""

        def choice(log_price: float) -> Tensor:
            return (self.harm - math.exp(log_price) * self.skipped).argmin(1, keepdim=True)

        low, high = -200.0, 200.0
        for _ in range(48):
            middle = (low + high) / 2
            low, high = (
                (middle, high) if amounts.gather(1, choice(middle)).sum() < total else (low, middle)
            )
        bins, upper = choice(low), choice(high)
        # Between the two a layer may jump far. Raise its threshold a bin at a time.
        while (behind := (bins < upper).nonzero()[:1, 0]).numel():
            raised = bins.index_add(0, behind, torch.ones_like(bins[:1]))
            reached = amounts.gather(1, raised).sum() >= total
            bins = raised if above or not reached else bins
            if reached:
                break
        values = EDGES[bins[:, 0]].tolist()
        return dict(zip(self.names, values, strict=True))


def _check_goal(divergence: Any, sparsity: Any) -> None:
    if (divergence is None) == (sparsity is None):
        raise ValueError("give exactly one goal: divergence=0.03 or sparsity=0.25, for example")
    name, goal, limit = (
        ("divergence", divergence, math.inf) if sparsity is None else ("sparsity", sparsity, 1)
    )
    if isinstance(goal, bool) or not isinstance(goal, numbers.Real):
        raise TypeError(f"{name} must be a number; got {goal!r}")
    if not 0 <= float(goal) < limit:
        bound = "finite" if sparsity is None else "a share below 1"
        raise ValueError(f"{name} must be at least 0, and {bound}; got {goal}")


def _checked_batches(batches: Any) -> list[Any]:
    if isinstance(batches, Tensor | Mapping | str) or not isinstance(batches, Iterable):
        raise TypeError(
            f"batches must be a list of batches, not one {type(batches).__name__}; pass [batch]"
        )
    listed = list(batches)
    if not listed:
        raise ValueError(
            "batches is empty; pass a few batches of real input, about 1000 tokens in all"
        )
    for index, batch in enumerate(listed):
        if not isinstance(batch, Tensor | Mapping | tuple | list):
            raise TypeError(
                f"batches[{index}] is a {type(batch).__name__}; each batch must be a tensor, "
                "a tuple of arguments or a dict of keywords"
            )
    return listed


def _measured(
    passes: Passes, batches: list[Any], values: dict[str, float], label: str
) -> Thresholds:
    sums, expected = torch.zeros(4, dtype=torch.float64), None
    for batch in with_progress(batches, label):
        expected = passes.start(batch)
        sums += passes.measure(values, expected)
    result = Thresholds(values)
    result.skipped = float(sums[2] / (sums[3] + passes.uncut))
    if expected is not None:
        result.divergence = max(0.0, float((sums[0] / sums[1]).nan_to_num(math.inf)))
    return result


Measure = Callable[[dict[str, float]], Thresholds]


def _within_divergence(frontier: _Frontier, measure: Measure, goal: float) -> Thresholds:
    """Corrects the prediction by what is measured."""
    best, low, high = None, 0.0, math.inf
    aim = asked = goal * (1 - CLOSE_DIVERGENCE / 2)
    for _ in range(MOST_PASSES if goal else 0):
        result = measure(frontier.at(frontier.harm, asked, above=False))
        assert result.divergence is not None
        if result.divergence > goal:
            high = asked
        elif best == result or result.divergence >= (1 - CLOSE_DIVERGENCE) * goal:
            return result
        else:
            best, low = result, asked
        asked *= min(max(aim / max(result.divergence, 1e-30), 1 / 16), 16)
        asked = asked if low < asked < high else (low + high) / 2
    return best or measure(dict.fromkeys(frontier.names, 0.0))


def _at_sparsity(frontier: _Frontier, measure: Measure, goal: float) -> Thresholds:
    if goal >= frontier.reach:
        warnings.warn(
            f"sparsity={goal} cannot be met: only {frontier.reach:.0%} of the weights that a step "
            "reads are in layers or experts that can be frozen, so it is taken as a share of "
            "those. The report of freeze names the others",
            stacklevel=3,
        )
        goal *= frontier.reach
    asked, tried = goal + CLOSE_SPARSITY / 4 if goal else 0, []
    for _ in range(MOST_PASSES):
        values = frontier.at(frontier.skipped, asked, above=True)
        tried.append(measure(values if goal else dict.fromkeys(values, 0.0)))
        excess = tried[-1].skipped - goal
        if excess >= 0 and (excess <= CLOSE_SPARSITY or not any(tried[-1].values())):
            break
        asked += CLOSE_SPARSITY / 4 - excess
    return min(tried, key=lambda result: (result.skipped < goal, abs(result.skipped - goal)))


def calibrate(
    model: nn.Module,
    batches: Iterable[Any],
    *,
    divergence: float | None = None,
    sparsity: float | None = None,
) -> Thresholds:
    """Find `thresholds` for `freeze`. They change the model's output; the model is left as it was.

    Args:
        batches: Of real input: each a tensor, a tuple of arguments or a dict of keywords.
        divergence: The mean KL divergence that is allowed in the model's logits.
        sparsity: Or the share of weights that a decoding step should skip.

    Returns:
        A dict from the names of the layers, and of the experts' weights, that a decoding step runs.
        Routers get none. Its `skipped` and `divergence` say what was measured on the batches.
    """
    sites, routers = find_sites(model), router_parts(model)
    _check_goal(divergence, sparsity)
    listed = _checked_batches(batches)
    left = reasons_to_leave(model, sites)
    sites = {name: x for name, x in sites.items() if not left[name] and x.module not in routers}
    if not sites:
        raise ValueError("model has no layer that can be frozen; the report of freeze says why")
    passes, count = Passes(model, sites), iter(range(1, MOST_PASSES + 2))

    def measure(values: dict[str, float]) -> Thresholds:
        return _measured(passes, listed, values, f"calibrating: trial {next(count)}")

    with passes.running():
        for seed, batch in enumerate(with_progress(listed, "calibrating: sensitivities")):
            expected = passes.start(batch)
            if expected is None and divergence is not None:
                raise ValueError(
                    "divergence needs logits, and model returns none; pass sparsity instead"
                )
            passes.summarize(expected, seed)
        if not passes.summaries or not passes.tokens:
            raise ValueError("batches give no token to any layer that a decoding step runs")
        if divergence is not None:
            return _within_divergence(_Frontier(passes), measure, float(divergence))
        return _at_sparsity(_Frontier(passes), measure, float(sparsity or 0))
