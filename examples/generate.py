"""Load a language model by name, freeze it, stream its text, and print both speeds.

Needs the torch extra, and downloads the model the first time.
"""

import argparse
import time
from typing import Any

import transformers

import mmm.torch


def tokens_per_second(model: Any, tokenizer: Any, prompt: str, count: int) -> float:
    inputs = tokenizer(prompt, return_tensors="pt")
    model.generate(**inputs, min_new_tokens=4, max_new_tokens=4)  # reads weights in, and records
    streamer = transformers.TextStreamer(tokenizer, skip_special_tokens=True)
    start = time.perf_counter()
    model.generate(
        **inputs, min_new_tokens=count, max_new_tokens=count, do_sample=False, streamer=streamer
    )
    return count / (time.perf_counter() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", nargs="?", default="openai-community/gpt2")
    parser.add_argument(
        "--storage",
        choices=["float32", "float16", "bfloat16", "int8", "int4x2"],
        help="by default int8, or with --bits int4x2",
    )
    parser.add_argument("--bits", type=float, help="to read of each weight, up to 8; try 4.5")
    parser.add_argument("--prompt", default="The history of the bicycle begins")
    parser.add_argument("--tokens", type=int, default=64)
    args = parser.parse_args()
    if args.tokens < 1:
        parser.error("--tokens must be at least 1")
    storage = args.storage or ("int8" if args.bits is None else "int4x2")
    if args.bits is not None and not (0 < args.bits <= 8 and storage == "int4x2"):
        parser.error("--bits must be over 0 and at most 8, and the storage int4x2")

    transformers.logging.set_verbosity_error()
    kind = transformers.AutoModelForCausalLM
    if transformers.AutoConfig.from_pretrained(args.model).is_encoder_decoder:
        kind = transformers.AutoModelForSeq2SeqLM
    model = kind.from_pretrained(args.model)
    tokenizer = transformers.AutoTokenizer.from_pretrained(args.model)

    stock = tokens_per_second(model, tokenizer, args.prompt, args.tokens)
    mmm.torch.freeze(model, storage=storage, bits=args.bits)
    frozen = tokens_per_second(model, tokenizer, args.prompt, args.tokens)
    print(f"\n{mmm.torch.report(model)}")
    print(f"\nstock {stock:.1f} tokens/s, frozen {frozen:.1f} tokens/s: {frozen / stock:.1f}x")


if __name__ == "__main__":
    main()
