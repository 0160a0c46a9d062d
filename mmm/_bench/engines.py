"""Ways to run a language model, behind one interface. Each imports its own packages."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from .._native.memory import Array
from .rivals import optional


class Engine(Protocol):
    def generate(self, prompt: list[int], count: int) -> object:
        """Greedily, and exactly this many tokens."""

    def logits(self, prompt: list[int], rest: list[int]) -> Array:
        """For each token of `rest`, as they are fed one at a time."""


def load_model(name: str, mapped: bool = False) -> Any:
    """In the checkpoint's own dtype. Weights that stay mapped from the file are slower to read."""
    transformers = optional("transformers")
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    kind = (
        "Seq2Seq" if transformers.AutoConfig.from_pretrained(name).is_encoder_decoder else "Causal"
    )
    model = getattr(transformers, f"AutoModelFor{kind}LM").from_pretrained(name).eval()
    for parameter in () if mapped else model.parameters():
        parameter.data = parameter.data.clone()
    return model.requires_grad_(False)


class InTorch:
    """transformers' own `generate`."""

    def __init__(self, model: Any) -> None:
        self.model = model

    def generate(self, prompt: list[int], count: int, **options: Any) -> object:
        ids = optional("torch").tensor([prompt])
        lengths = {"min_new_tokens": count, "max_new_tokens": count}
        return self.model.generate(ids, do_sample=False, num_beams=1, **lengths, **options)

    def logits(self, prompt: list[int], rest: list[int]) -> Array:
        script = iter(rest)

        def dictate(_: Any, scores: Any) -> Any:
            forced = scores.new_full(scores.shape, -np.inf)
            forced[:, next(script)] = 0
            return forced

        options = {"output_logits": True, "return_dict_in_generate": True}
        result: Any = self.generate(prompt, len(rest), logits_processor=[dictate], **options)
        return np.concatenate([step.float().numpy() for step in result.logits])


def _frozen(storage: str, name: str, folder: Path, threads: int, replay: bool = True) -> InTorch:
    from ..torch import freeze

    freeze(model := load_model(name, mapped=True), storage=storage, replay=replay)
    return InTorch(model)


def _compiled(name: str, folder: Path, threads: int) -> InTorch:
    """Prompts run eagerly, so that one graph serves them all."""
    engine = _frozen("int8", name, folder, threads, replay=False)
    model, eager = engine.model, engine.model.forward
    if model.config.is_encoder_decoder:
        raise NotImplementedError("only for decoder-only models")
    step = optional("torch").compile(eager, fullgraph=True, dynamic=False)

    @functools.wraps(eager)
    def forward(**inputs: Any) -> Any:
        return (step if inputs["input_ids"].numel() == 1 else eager)(**inputs)

    model.generation_config.cache_implementation, model.forward = "static", forward
    return engine


def _torchao(name: str, folder: Path, threads: int) -> InTorch:
    quantization, model = optional("torchao.quantization"), load_model(name)
    if any(type(module).__name__ == "Conv1D" for module in model.modules()):
        raise NotImplementedError("it does not convert transformers' Conv1D")
    quantization.quantize_(model, quantization.Int8WeightOnlyConfig())
    return InTorch(model)


def _convert_for_ctranslate2(name: str, folder: Path) -> None:
    converter = optional("ctranslate2.converters").TransformersConverter(name)
    converter.convert(str(folder / "ctranslate2"), quantization="int8")


class _CTranslate2:
    def __init__(self, name: str, folder: Path, threads: int) -> None:
        path = str(folder / "ctranslate2")
        self.engine = optional("ctranslate2").Generator(path, "cpu", intra_threads=threads)
        self.words = _words_of(name)

    def generate(self, prompt: list[int], count: int) -> object:
        options = {"min_length": count, "max_length": count, "include_prompt_in_result": False}
        return self.engine.generate_batch([self.words(prompt)], **options)

    def logits(self, prompt: list[int], rest: list[int]) -> Array:
        """In one pass, since it has no call for a step. It rounds each token's inputs apart."""
        return np.array(self.engine.forward_batch([prompt + rest]))[0, len(prompt) - 1 : -1]


class _CTranslate2Translator:
    def __init__(self, name: str, folder: Path, threads: int) -> None:
        path = str(folder / "ctranslate2")
        self.engine = optional("ctranslate2").Translator(path, "cpu", intra_threads=threads)
        self.words = _words_of(name)

    def generate(self, prompt: list[int], count: int, **options: Any) -> Any:
        lengths = {"min_decoding_length": count, "max_decoding_length": count}
        return self.engine.translate_batch([self.words(prompt)], beam_size=1, **lengths | options)

    def logits(self, prompt: list[int], rest: list[int]) -> Array:
        options = {"target_prefix": [self.words(rest)], "min_decoding_length": 0}
        (result,) = self.generate(prompt, len(rest), return_logits_vocab=True, **options)
        return np.stack([np.array(step) for step in result.logits[0]])


def _words_of(name: str) -> Any:
    return optional("transformers").AutoTokenizer.from_pretrained(name).convert_ids_to_tokens


def _ctranslate2(name: str, folder: Path, threads: int) -> Engine:
    translates = optional("transformers").AutoConfig.from_pretrained(name).is_encoder_decoder
    return (_CTranslate2Translator if translates else _CTranslate2)(name, folder, threads)


def _convert_for_llama_cpp(name: str, folder: Path) -> None:
    from .llama_cpp import write_gguf

    write_gguf(load_model(name), folder / "model.gguf")


def _llama_cpp(name: str, folder: Path, threads: int) -> Engine:
    from .llama_cpp import LlamaCpp

    return LlamaCpp(folder / "model.gguf", threads)


Maker = Callable[[str, Path, int], Engine]  # from a model's name, a folder of files, and threads
Converter = Callable[[str, Path], None]

# name: (the packages it needs, its maker, what writes its files first)
ENGINES: dict[str, tuple[tuple[str, ...], Maker, Converter | None]] = {
    "stock": ((), lambda name, folder, threads: InTorch(load_model(name)), None),
    **{
        f"mmm {storage}": ((), functools.partial(_frozen, storage), None)
        for storage in ("float32", "bfloat16", "int8")
    },
    "mmm int8, no replay": ((), functools.partial(_frozen, "int8", replay=False), None),
    "mmm int8, compiled": ((), _compiled, None),
    "torchao int8": (("torchao",), _torchao, None),
    "CTranslate2 int8": (("ctranslate2",), _ctranslate2, _convert_for_ctranslate2),
    "llama.cpp Q8_0": (("llama_cpp", "gguf"), _llama_cpp, _convert_for_llama_cpp),
}
