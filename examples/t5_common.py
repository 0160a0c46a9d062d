"""What the T5 examples share: the model, some English text, and a stopwatch."""

import time
import timeit
from collections.abc import Callable
from pydoc_data.topics import topics
from typing import Any

from transformers import AutoTokenizer, T5ForConditionalGeneration


def load() -> tuple[Any, Any, Any]:
    """The model, its tokenizer, and 16 x 128 tokens of prose from Python's reference manual."""
    tokenizer = AutoTokenizer.from_pretrained("google-t5/t5-small")
    model = T5ForConditionalGeneration.from_pretrained("google-t5/t5-small").eval()
    paragraphs = (" ".join(p.split()) for text in topics.values() for p in text.split("\n\n"))
    prose = [p for p in dict.fromkeys(paragraphs) if len(p) > 300 and '"' not in p]
    text = [" ".join(prose[i : i + 2]) for i in range(0, 32, 2)]
    batch = tokenizer(text, max_length=128, truncation=True, padding=True, return_tensors="pt")
    return model, tokenizer, batch


def best_seconds(call: Callable[[], object], repeat: int = 8) -> float:
    time.sleep(0.2)  # until the last library's threads have stopped spinning
    return min(timeit.repeat(call, number=1, repeat=repeat))
