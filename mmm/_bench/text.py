"""English to run language models on, and how far two models' predictions of it lie apart."""

import itertools
from typing import Any

import numpy as np

from .._native.memory import Array


def english(paragraphs: int) -> list[str]:
    """Long paragraphs of prose from Python's own reference manual."""
    from pydoc_data.topics import topics

    found = (" ".join(p.split()) for text in topics.values() for p in text.split("\n\n"))
    prose = [p for p in dict.fromkeys(found) if len(p) > 500 and p[0].isupper() and '"' not in p]
    return list(itertools.islice(itertools.cycle(prose), paragraphs))


def token_rows(tokenizer: Any, rows: int, length: int) -> list[list[int]]:
    """Each starts at a paragraph of its own."""
    text = english(4 * rows)
    passages = (" ".join(text[first : first + 4]) for first in range(0, len(text), 4))
    return [tokenizer(passage, verbose=False).input_ids[:length] for passage in passages]


def log_softmax(logits: Array) -> Array:
    shifted = logits - logits.max(axis=-1, keepdims=True)
    return np.asarray(shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True)))


def quality(expected: Array, logits: Array, tokens: list[int]) -> dict[str, float]:
    """From two models' logits for each of the tokens."""
    p, q = log_softmax(expected), log_softmax(logits)
    return {
        "divergence": max(0.0, float((np.exp(p) * (p - q)).sum(axis=-1, dtype=np.float64).mean())),
        "perplexity": float(np.exp(-q[np.arange(len(q)), tokens].mean())),
    }
