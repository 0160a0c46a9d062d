"""Passes of a model over sample batches, in which its layers drop inputs as decoding would.

They also measure how much each layer minds. To second order, dropping inputs adds to the divergence
half the square of their products with a gradient: that of the logits along a random direction whose
covariance is the Fisher information. So one backward pass prices every threshold of every layer.
"""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from .._model.layers import Site, evaluating, standing_in
from .._model.mixtures import run_experts
from .in_place import allowing_writes
from .uncut import UncutWeights
from .uses import ExpertsUse, LayerUse, Use

# Magnitudes are counted in bins that are 4% wide. The first holds the zeros.
BINS_PER_OCTAVE, LEAST_OCTAVE, BINS = 16, -24, 1 + 40 * 16
EDGES = torch.cat(
    [torch.zeros(1), torch.exp2(LEAST_OCTAVE + torch.arange(BINS - 1) / BINS_PER_OCTAVE)]
)

# This share of each sequence stands for the prompt, which is never cut. Its first tokens are
# attention sinks, with activations unlike any that decoding meets.
PROMPT_SHARE = 1 / 4


class Summary(NamedTuple):
    """Of one layer, for a threshold at each of EDGES."""

    skipped: Tensor  # weights
    harm: Tensor  # the divergence that it adds, summed over tokens


def find_logits(output: Any) -> Tensor | None:
    """Those that are named so; or a bare tensor, or a tuple's first, that has a row per token."""
    if isinstance(output, tuple | list) and not hasattr(output, "logits"):
        output = next((x for x in output if isinstance(x, Tensor) and x.ndim), None)
    if not isinstance(output, Tensor):
        output = (
            output.get("logits") if isinstance(output, Mapping) else getattr(output, "logits", None)
        )
    fits = (
        isinstance(output, Tensor)
        and output.is_floating_point()
        and output.ndim
        and output.shape[-1] > 1
    )
    return output if fits else None


def _scored(output: Any) -> Tensor:
    """The logits, or else whatever the model gives."""
    floats = (x for x in tree_leaves(output) if isinstance(x, Tensor) and x.is_floating_point())
    logits = find_logits(output)
    found = next((x for x in floats if x.ndim), None) if logits is None else logits
    if found is None:
        raise ValueError("the model returns no floating-point tensor, so nothing can be measured")
    return found


class _Probe(torch.autograd.Function):
    """A layer that shows its input's gradient to a function. Its weight gets none."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, anchor: Tensor, use: Use, note: Any) -> Tensor:
        ctx.save_for_backward(x)
        ctx.use, ctx.note = use, note
        return use.apply(x).clone()  # not a view, so that the model may write to it

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (x,), gradient = ctx.saved_tensors, ctx.use.gradient(upstream)
        ctx.note(x.detach(), gradient)
        return gradient.to(x.dtype), torch.zeros(()), None, None


def _call(model: nn.Module, batch: Any) -> Any:
    if isinstance(batch, Mapping):
        return model(**batch)
    return model(batch) if isinstance(batch, Tensor) else model(*batch)


class Passes:
    """Use it within `running()`. `start` comes first for each batch."""

    def __init__(self, model: nn.Module, sites: dict[str, Site]) -> None:
        self.model, self._names = model, {site: name for name, site in sites.items()}
        self.encoder: Any = None
        if getattr(getattr(model, "config", None), "is_encoder_decoder", False):
            self.encoder = model.get_encoder()  # type: ignore[operator]
        elif isinstance(model, nn.Transformer):
            self.encoder = model.encoder
        self.summaries: dict[str, Summary] = {}
        self.tokens = 0  # over which the summaries were taken
        self.uncut = 0.0  # the weights that those read where no threshold reaches
        self._counter = UncutWeights(model)
        self._batch: Any = None
        self._steps = torch.ones(0, dtype=torch.bool)  # the positions that stand for decoding steps
        self._step_forward: Any = None  # what a layer does in a decoding step
        self._encoding = False
        self._encoded: list[Tensor] = []

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(evaluating(self.model))
            for module, is_stack in {site.module: site.is_stack for site in self._names}.items():
                forward = self._experts_forward if is_stack else self._layer_forward
                stack.enter_context(standing_in(module, functools.partial(forward, module)))
            if self.encoder is not None:
                encode = functools.partial(self._encode, self.encoder.forward)
                stack.enter_context(standing_in(self.encoder, encode))
            yield

    def _encode(self, forward: Any, *args: Any, **kwargs: Any) -> Any:
        self._encoding = True
        with torch.no_grad(), self._counter.paused():
            output = forward(*args, **kwargs)
        self._encoding = False
        self._encoded += tree_leaves(output)
        return output

    def _layer_forward(self, layer: nn.Module, /, *args: Tensor, **kwargs: Tensor) -> Tensor:
        (x,) = *args, *kwargs.values()
        with self._counter.paused():
            return self._multiply(self._names[Site(layer)], x, LayerUse(layer))

    def _experts_forward(self, experts: nn.Module, /, *args: Tensor, **kwargs: Tensor) -> Tensor:
        tokens, index, shares = *args, *kwargs.values()

        def project(key: str, x: Tensor) -> Tensor:
            use = ExpertsUse(site := Site(experts, key), index, x.ndim == 2)
            return self._multiply(self._names[site], x.flatten(1), use)

        with self._counter.paused():
            return run_experts(experts, tokens, index, shares, project)

    def _multiply(self, name: str, x: Tensor, use: Use) -> Tensor:
        # What reads only the encoder's output is computed once, and cached for all steps.
        if any(x is known for known in self._encoded):
            self._encoded.append(use.apply(x))
            return self._encoded[-1]
        if self._encoding or self._step_forward is None:
            return use.apply(x)
        fits = x.shape[:-1].numel() == self._steps.numel()  # not so in an expert, or a pooler
        steps = (
            self._steps.view(x.shape[:-1]) if fits else x.new_ones(x.shape[:-1], dtype=torch.bool)
        )
        result: Tensor = self._step_forward(name, x, steps, use)
        return result

    def _run(self, step_forward: Any) -> Any:
        given = self._batch.get("encoder_outputs") if isinstance(self._batch, Mapping) else None
        self._step_forward, self._encoded = step_forward, tree_leaves(given)
        try:
            # Copies: a model may write to its input, and autograd refuses inference tensors.
            return _call(
                self.model,
                tree_map_only(
                    Tensor,
                    lambda x: x if any(x is e for e in self._encoded) else x.clone(),
                    self._batch,
                ),
            )
        finally:
            self._encoded = []

    def start(self, batch: Any) -> Tensor | None:
        """Returns the exact log-probabilities at each step, if the model has logits."""
        self._batch = dict(batch) if isinstance(batch, Mapping) else batch
        output = self._run(None)
        scored = _scored(output)
        steps, decoder = torch.ones(scored.shape[:-1], dtype=torch.bool), self.encoder is not None
        if isinstance(batch, Mapping):
            real = batch.get("decoder_attention_mask" if decoder else "attention_mask")
            if isinstance(real, Tensor) and real.shape == steps.shape:
                steps = real.bool().clone()
        if steps.ndim == 2 and not decoder:
            steps &= steps.cumsum(1) > (steps.sum(1, keepdim=True) * PROMPT_SHARE).ceil().minimum(
                steps.sum(1, keepdim=True) - 1
            )
        self._steps = steps
        if scored[steps].isnan().any():
            raise ValueError("the model's output holds NaN on one of the batches")
        return None if find_logits(output) is None else scored[steps].float().log_softmax(-1)

    def _note(
        self, name: str, steps: Tensor, outputs: int, x: Tensor, gradient: Tensor | None
    ) -> None:
        x = x[steps].float()
        bins = torch.bucketize(x.abs(), EDGES)
        own = self.summaries.setdefault(
            name, Summary(*torch.zeros(2, BINS + 1, dtype=torch.float64))
        )
        if gradient is None:
            own.skipped.add_(torch.bincount(bins.flatten(), minlength=BINS + 1).cumsum(0) * outputs)
        else:
            change = x.new_zeros(len(x), BINS + 1).scatter_add_(1, bins, x * gradient[steps])
            own.harm.add_(change.double().cumsum(1).square().sum(0) / 2)

    def summarize(self, expected: Tensor | None, seed: int) -> None:
        """Adds the batch to the summaries. Without logits, harm is a squared change in output."""
        anchor = torch.zeros((), requires_grad=True)

        def probe(name: str, x: Tensor, steps: Tensor, use: Use) -> Any:
            note = functools.partial(self._note, name, steps, use.outputs)
            note(x.detach(), None)
            return _Probe.apply(x, anchor, use, note)  # type: ignore[no-untyped-call]

        self._counter = UncutWeights(self.model)
        with torch.enable_grad(), allowing_writes(), self._counter:
            scored = _scored(self._run(probe))[self._steps]
        signs = torch.randint(
            2, scored.shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float32
        )
        direction = signs.mul_(2).sub_(1)
        if expected is not None:
            direction *= expected.div(2).exp_()
            direction -= expected.exp() * direction.sum(-1, keepdim=True)
        if not scored.requires_grad:
            raise ValueError(
                "no gradient reaches the model's output; take torch.no_grad() off its forward"
            )
        torch.autograd.grad(scored, anchor, direction.to(scored.dtype), allow_unused=True)
        self.tokens += len(scored)
        self.uncut += self._counter.per_token(self._steps.numel()) * len(scored)

    def measure(self, thresholds: Mapping[str, float], expected: Tensor | None) -> Tensor:
        """Sums over the batch: divergence, steps, weights skipped, and all that could be."""
        sums = torch.zeros(4, dtype=torch.float64)

        def cut(name: str, x: Tensor, steps: Tensor, use: Use) -> Tensor:
            dropped = (x.float().abs() <= thresholds.get(name, 0)) & steps[..., None]
            sums[2] += dropped.sum() * use.outputs
            sums[3] += steps.sum() * x.shape[-1] * use.outputs
            return use.apply(x.masked_fill(dropped, 0))

        found = _scored(self._run(cut))[self._steps]
        if expected is not None:
            terms = expected.exp() * (expected - found.float().log_softmax(-1))
            sums[0] = terms.masked_fill_(expected.isinf(), 0).sum(-1).double().sum()
        sums[1] = len(found)
        return sums
