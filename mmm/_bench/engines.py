"""Ways to run a language model, behind one interface. Each imports its own packages."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._native.memory import Array
from . import llama_cpp
from .rivals import optional

SHARES = (0.2, 0.35, 0.5)  # of weights, that thresholds skip
BITS = (8, 6, 5, 4.5, 4)
GGUF_KINDS = ("Q8_0", "Q5_K_M", "Q4_K_M", "Q4_0")


class Setup(NamedTuple):
    name: str  # of the model
    folder: Path  # for an engine's own files
    threads: int
    samples: list[list[int]]  # text to calibrate on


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


def _with_eager_experts(setup: Setup) -> InTorch:
    """By default transformers takes grouped_mm on a CPU."""
    if not hasattr(model := load_model(setup.name), "set_experts_implementation"):
        raise NotImplementedError("this release of transformers has no other way")
    model.set_experts_implementation("eager")
    return InTorch(model)


def _frozen(storage: str, setup: Setup, replay: bool = True) -> InTorch:
    from ..torch import freeze

    freeze(model := load_model(setup.name, mapped=True), storage=storage, replay=replay)
    return InTorch(model)


def calibrated(model: Any, samples: list[list[int]]) -> dict[str, Any]:
    """Options of `freeze` for each share of weights to skip, by how that is called."""
    from ..torch import calibrate

    batches = []
    for ids in optional("torch").tensor([row[:128] for row in samples[:8]]).split(4):
        decoder = {"decoder_input_ids": ids} if model.config.is_encoder_decoder else {}
        batches.append({"input_ids": ids, **decoder})
    return {"exact": {"thresholds": {}}} | {
        f"{x:.0%} skipped": {"thresholds": calibrate(model, batches, sparsity=x)} for x in SHARES
    }


def _compiled(setup: Setup) -> InTorch:
    """Prompts run eagerly, so that one graph serves them all."""
    engine = _frozen("int8", setup, replay=False)
    model, eager = engine.model, engine.model.forward
    if model.config.is_encoder_decoder:
        raise NotImplementedError("only for decoder-only models")
    step = optional("torch").compile(eager, fullgraph=True, dynamic=False)

    @functools.wraps(eager)
    def forward(**inputs: Any) -> Any:
        return (step if inputs["input_ids"].numel() == 1 else eager)(**inputs)

    model.generation_config.cache_implementation, model.forward = "static", forward
    return engine


def _torchao(setup: Setup) -> InTorch:
    quantization, model = optional("torchao.quantization"), load_model(setup.name)
    if any(type(module).__name__ == "Conv1D" for module in model.modules()):
        raise NotImplementedError("it does not convert transformers' Conv1D")
    quantization.quantize_(model, quantization.Int8WeightOnlyConfig())
    return InTorch(model)


def _convert_for_ctranslate2(setup: Setup) -> None:
    converter = optional("ctranslate2.converters").TransformersConverter(setup.name)
    converter.convert(str(setup.folder / "ctranslate2"), quantization="int8")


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


def _ctranslate2(setup: Setup) -> Engine:
    translates = optional("transformers").AutoConfig.from_pretrained(setup.name).is_encoder_decoder
    return (_CTranslate2Translator if translates else _CTranslate2)(*setup[:3])


def _convert_for_llama_cpp(kind: str, setup: Setup) -> None:
    source, matrix = setup.folder / "float16.gguf", setup.folder / "importance.npz"
    if not matrix.exists():
        llama_cpp.write_gguf(model := load_model(setup.name, mapped=True), source)
        means: Any = llama_cpp.importance(model.float(), setup.samples)
        np.savez(matrix, **means)
    llama_cpp.quantize(source, setup.folder / f"{kind}.gguf", kind, dict(np.load(matrix)))


def _llama_cpp(kind: str, setup: Setup) -> Engine:
    return llama_cpp.LlamaCpp(setup.folder / f"{kind}.gguf", setup.threads)


class Entry(NamedTuple):
    make: Callable[[Setup], Engine]
    packages: tuple[str, ...] = ()  # that it needs
    convert: Callable[[Setup], None] | None = None  # writes its files first
    # For a frozen model that is several contenders: by name, the options that it is frozen with.
    settings: Callable[[Setup], dict[str, Any]] | None = None


ENGINES = {
    "stock": Entry(lambda setup: InTorch(load_model(setup.name))),
    "stock, eager experts": Entry(_with_eager_experts),
    **{f"mmm {x}": Entry(functools.partial(_frozen, x)) for x in ("float32", "bfloat16", "int8")},
    "mmm int8, no replay": Entry(functools.partial(_frozen, "int8", replay=False)),
    "mmm int8, compiled": Entry(_compiled),
    "mmm int8 with thresholds": Entry(
        functools.partial(_frozen, "int8"),
        settings=lambda setup: calibrated(load_model(setup.name, True).float(), setup.samples),
    ),
    "mmm int4x2": Entry(
        functools.partial(_frozen, "int4x2"),
        settings=lambda setup: {f"{x} bits": {"bits": x} for x in BITS},
    ),
    "torchao int8": Entry(_torchao, ("torchao",)),
    "CTranslate2 int8": Entry(_ctranslate2, ("ctranslate2",), _convert_for_ctranslate2),
    **{
        f"llama.cpp {kind}": Entry(
            functools.partial(_llama_cpp, kind),
            ("llama_cpp", "gguf"),
            functools.partial(_convert_for_llama_cpp, kind),
        )
        for kind in GGUF_KINDS
    },
}
