"""How well the planner chooses, over random products of any shape, layout and sparsity."""

import secrets
from collections.abc import Iterator

from .._api.plan import plan
from .._native.memory import Array
from .._plan.kernels import METHODS
from .._tune.products import RandomProducts
from .case import Options, Record
from .inputs import lanes
from .rivals import RIVALS, ours
from .timing import race

PRODUCTS, TERMS = 200, (2e5, 1e9)
TURN_SECONDS, WARMING_TURNS = 0.004, 6
PYTHON_SECONDS = 5e-6  # that numpy does without, and that is not held against mmm
BEHIND, SLOWER = 1.2, 0.85


def _contest(a: Array, b: Array, options: Options) -> Record:
    """mmm comes last, since it may be BLAS, whose threads spin on. Those, and a shared L3, then
    need some turns to get up to speed, which numpy has had from it."""
    forced = {f"mmm {name}": ours(a, b, method=name) for name in METHODS[2:]}
    first = next(iter(forced))
    forced[first] = forced[first]._replace(rest=options.settle)
    contenders = {"numpy": RIVALS["numpy"][1](a, b), **forced}
    contenders |= {f"warming {turn}": ours(a, b) for turn in range(WARMING_TURNS)}
    contenders["mmm"] = ours(a, b)
    figures = race(contenders, options.rounds, 0, TURN_SECONDS)
    best = max(forced, key=lambda name: figures[name].speedup)
    return {name: figures[name]._asdict() for name in ("numpy", best, "mmm")}


def planner(options: Options) -> Iterator[Record]:
    """The automatic choice beside numpy and the best named method, on new random products."""
    seed, count = secrets.randbelow(1 << 32), options.scaled(PRODUCTS)
    most = max(TERMS[0], TERMS[1] * min(1, options.size / 2048) ** 3)
    products, behind, slower = RandomProducts(seed, (TERMS[0], most)), 0, 0
    for _ in range(count):
        recipe = products.recipe()
        a, b = products.operands(recipe, 4 * lanes())
        results = _contest(a, b, options)
        numpy, forced, own = (result["speedup"] for result in results.values())
        bare = own / max(1 - PYTHON_SECONDS / results["mmm"]["seconds"], 1e-3)
        behind += forced > BEHIND * own or numpy > BEHIND * bare
        slower += bare < SLOWER * numpy
        case = {"sizes": "x".join(map(str, recipe.sizes)), "dtype": recipe.dtype}
        case |= {"a": str(recipe.a), "b": str(recipe.b), "method": plan(a, b).method}
        yield {"case": case, "results": results}
    counts = {f"over {BEHIND - 1:.0%} behind the best": behind, f"under {SLOWER}x numpy": slower}
    yield {"summary": {"seed": seed, "products": count, **counts}}
