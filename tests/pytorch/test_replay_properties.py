"""Random blocks, of all the operations that replay knows, beside torch."""

import copy
import random

import pytest
from replay_helpers import assert_replayed
from torch_helpers import close, frozen, torch, transformers

from mmm.torch._replay.lowering import attention, operations, routing

nn, F = torch.nn, torch.nn.functional


def in_place(x, y, w):
    z = x.clone()
    z[..., 1::2].mul_(y[..., 1::2]).add_(1)
    z[..., :1] = 0.5
    z[..., -1].zero_()
    return z.masked_fill_(y > 1, -1)


def into_new(x, y, w):
    z, half = torch.empty(x.shape, dtype=x.dtype), x.shape[-1] // 2
    z[..., :half], z[..., half:] = y[..., half:], x[..., :half]
    return z


def route(x, y, w):
    """By scores that rounding cannot reorder, and of which many are equal."""
    scores = torch.where(x == x, (7 * w).sin().sign() + w.sign(), y)
    values, places = scores.topk(3, sorted=len(w) > 20)
    kept = torch.zeros_like(x).scatter_(-1, places, 1).bool()
    places = places.masked_fill(places == 1, 0)
    return x.masked_fill(~kept, 0).scatter(2, places[..., :1], y) + (w[places] * values).sum()


def pick(x, y, w):
    scores = torch.where(x == x, w.sign(), y)
    best = pairs(scores).max(-1, keepdim=True).indices
    first = y.mT.gather(1, scores.mT.argmax(1, True))
    return (
        pairs(x).gather(-1, best).repeat_interleave(2, -2)[..., 0]
        + first.mT
        + x[:, :, best[0, 0, :1, 0]]
    )


def pairs(x):
    return x.unflatten(-1, (-1, 2))


# Each takes two activations and a parameter as wide as they, and gives an activation.
MOVES = [
    lambda x, y, w: x + y * w,
    lambda x, y, w: torch.sub(x, y, alpha=0.3) - (1 - w),
    lambda x, y, w: x / (1 + y.abs()) / 3,
    lambda x, y, w: torch.addcmul(-x, y, w, value=0.5),
    lambda x, y, w: (1 + x * x).rsqrt() + (y.pow(2) + 1).sqrt() + (2 + y.sin()).reciprocal(),
    lambda x, y, w: x.pow(3) / 9 + (1 + y**4) ** -0.5 + x**1,
    lambda x, y, w: F.silu(x) * F.gelu(y) + F.gelu(x, approximate="tanh"),
    lambda x, y, w: x.relu().square() + y.tanh() + x.sigmoid() + y.erf(),
    lambda x, y, w: F.softplus(x, 2, 3) + F.mish(y) + F.leaky_relu(x, 0.2) + F.hardtanh(y, 0.2),
    lambda x, y, w: x.clamp(max=2).exp() + y.clamp(-2, 1).expm1() + x.abs().log1p() + y.cos(),
    lambda x, y, w: x.maximum(y) - x.minimum(w) + x.clamp_min(0.1) + y.clamp_max(-0.1),
    lambda x, y, w: (
        torch.where(x > y, x, y) + torch.where(x <= 0, 0.0, x) + torch.where(x < y, w, x)
    ),
    lambda x, y, w: torch.where(x >= 0, x, -x).masked_fill(y != y, 7).masked_fill(y == 1e9, 7),
    lambda x, y, w: torch.where(x.isinf().any(), y, x).masked_fill(y.isnan(), 0),
    lambda x, y, w: x - y.mean(-1, keepdim=True) + x.amax(-1, True) + y.sum(1, True) + x.max(),
    lambda x, y, w: x / (1 + y.var(-1, keepdim=True)) + x.mean(0) + y.sum(),
    lambda x, y, w: F.normalize(x, dim=-1) + F.rms_norm(y, w.shape, w, 1e-2),
    lambda x, y, w: F.layer_norm(x, w.shape, w, w * 2, 1e-2) + F.layer_norm(y, w.shape, eps=1e-2),
    lambda x, y, w: x.softmax(-1) + pairs(y).softmax(-2).flatten(-2),
    lambda x, y, w: torch.cat([-x.chunk(2, -1)[1], y.chunk(2, -1)[0]], -1),
    lambda x, y, w: torch.stack([-x[..., 1::2], y[..., ::2]], -1).flatten(-2),
    lambda x, y, w: (pairs(x).mT * 2 + pairs(y).mT).mT.reshape(x.shape),
    lambda x, y, w: F.pad(x[..., 1:-1], (0, 2), value=0.3) + y[..., :2].repeat(1, 1, len(w) // 2),
    lambda x, y, w: x + y[..., ::2].repeat_interleave(2, -1) + w.flip(0) + w.cumsum(0).sin(),
    lambda x, y, w: (pairs(x) @ pairs(y)[..., :1, :].mT).expand(pairs(x).shape).flatten(-2),
    lambda x, y, w: x @ torch.outer(w, w) / len(w) + torch.addmm(w, y[0], torch.diag(w)),
    lambda x, y, w: x * torch.ones_like(y) + y.new_zeros(1) + x.new_full((1,), 2) + y.new_ones(1),
    lambda x, y, w: x.float() + torch.full_like(y, 3) + torch.zeros_like(y).fill_(1),
    lambda x, y, w: F.logsigmoid(x) + y.logsumexp(-1, True),
    in_place,
    into_new,
    route,
    pick,
]


def attend(rng, queries, keys, values, mask, bias, sinks):
    """In one of the ways that models write it. `mask` is set where a key is seen."""
    batch, heads, tokens, width = queries.shape
    group, least = heads // keys.shape[1], torch.finfo(queries.dtype).min
    if rng[0] < 0.25:
        given = mask if rng[1] < 0.5 else bias.masked_fill(~mask, least)
        return F.scaled_dot_product_attention(queries, keys, values, given, enable_gqa=True)
    keys, values = (x.repeat_interleave(group, 1) for x in (keys, values))
    if rng[1] < 0.3:
        flat = (x.reshape(batch * heads, -1, width) for x in (queries, keys))
        biases = bias.expand(batch, -1, -1, -1).flatten(0, 1)
        scores = biases.baddbmm(next(flat), next(flat).mT, beta=0.7, alpha=0.2)
        scores = scores.view(batch, heads, tokens, keys.shape[2])
    else:
        scores = queries @ (keys * 0.5).permute(0, 1, 3, 2) / 2
        scores = (scores / 3).tanh() * 3 if rng[2] < 0.5 else scores
        scores -= bias
        scores = bias.flip(1) + scores
    scores = torch.where(mask, scores, least) if rng[3] < 0.5 else scores.masked_fill(~mask, least)
    if rng[4] < 0.3:
        scores = torch.cat([scores, sinks.view(-1, 1, 1).expand(batch, -1, tokens, 1)], -1)
        return (scores - scores.max(-1, keepdim=True).values).softmax(-1)[..., :-1] @ values
    if rng[4] < 0.5:
        return scores.softmax(-1) @ values * (scores.logsumexp(-1, True) - 1).sigmoid()
    return scores.clamp_min(-1e4).softmax(-1, dtype=torch.float32).to(values.dtype) @ values


class Block(nn.Module):
    def __init__(self, rng, index, width, heads, moves):
        super().__init__()
        self.index, self.heads, self.moves = index, heads, moves
        self.choices = [rng.random() for _ in range(5)]
        self.key_heads = rng.choice([x for x in (1, 2, 3, 4) if heads % x == 0])
        self.head_width = size = rng.choice([3, 8, 17, 32, 70])
        self.q, self.o = nn.Linear(width, heads * size), nn.Linear(heads * size, width, bias=False)
        self.kv = nn.Linear(width, 2 * self.key_heads * size, bias=rng.random() < 0.5)
        self.w, self.sinks = nn.Parameter(torch.randn(width)), nn.Parameter(torch.randn(heads))

    def forward(self, x, mask, bias, cache):
        x = x.clone()
        parts = self.q(x), *self.kv(x.mul_(-1) if self.index else x).chunk(2, -1)
        queries, keys, values = (
            y.unflatten(-1, (-1, self.head_width)).transpose(1, 2) for y in parts
        )
        keys, values = cache.update(keys, values, self.index)
        bias = bias[..., : keys.shape[2]]
        y = attend(self.choices, queries, keys, values, mask, bias, self.sinks)
        y = self.o(y.transpose(1, 2).flatten(2))
        for move in self.moves:
            x, y = y, move(x, y, self.w).tanh() * 2
        return x + y


def run(seed, storage=None):
    rng, cache_utils = random.Random(seed), transformers().cache_utils
    assert transformers().PreTrainedModel  # blocks are looked for once that is imported
    torch.manual_seed(seed)
    width, heads = 2 * rng.choice([2, 5, 8, 17, 40]), rng.choice([1, 2, 3, 4, 6])
    moves = [[MOVES[(2 * seed + i) % len(MOVES)], *rng.sample(MOVES, 3)] for i in range(2)]
    stock = nn.ModuleList(Block(rng, i, width, heads, own) for i, own in enumerate(moves))
    model = frozen(copy.deepcopy(stock), storage)
    stock.load_state_dict(model.state_dict())
    batch = rng.choice([1, 2, 3, 8])
    tokens, length = rng.randint(1, 8 // batch), 0
    caches = [cache_utils.DynamicCache(), cache_utils.DynamicCache()]
    for count in [rng.choice([1, 13, 29, 70]), *[tokens] * 5]:
        x, length = torch.randn(batch, count, width), length + count
        mask, bias = torch.rand(batch, 1, count, length) < 0.7, torch.randn(1, heads, count, 200)
        mask[..., -1] = True
        with torch.no_grad():
            for pair in zip(model, stock, strict=True):
                found, x = (own(x, mask, bias, c) for own, c in zip(pair, caches, strict=True))
                close(found, x, atol=2e-4, rtol=0)
    assert_replayed(model)


@pytest.mark.parametrize("seed", range(len(MOVES) // 2 + 5))
def test_a_random_block_replays_as_torch_computes(backend, seed):
    run(seed, [None, "int8", "bfloat16"][seed % 3])


def test_the_random_blocks_use_every_rule(monkeypatch):
    unused = {}
    for rules in (operations.RULES, attention.RULES, routing.RULES):
        for name, rule in rules.items():
            unused[rule] = name

            def noted(*args, rule=rule, **kwargs):
                unused.pop(rule, None)
                return rule(*args, **kwargs)

            monkeypatch.setitem(rules, name, noted)
    for seed in range(len(MOVES) // 2 + 5):
        run(seed)
    assert list(unused.values()) == []
