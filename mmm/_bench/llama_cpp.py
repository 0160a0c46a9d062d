"""llama.cpp as a rival, through llama-cpp-python. It takes token numbers, not text."""

import contextlib
import ctypes
import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._native.memory import Array
from .rivals import optional

CONTEXT_TOKENS = 512


def _describe(writer: Any, config: Any) -> None:
    writer.add_tokenizer_model("none")
    writer.add_vocab_size(config.vocab_size)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_head_count(config.num_attention_heads)
    if config.model_type == "gpt2":
        writer.add_feed_forward_length(config.n_inner or 4 * config.hidden_size)
        writer.add_layer_norm_eps(config.layer_norm_epsilon)
    else:
        writer.add_feed_forward_length(config.intermediate_size)
        writer.add_head_count_kv(config.num_key_value_heads)
        writer.add_layer_norm_rms_eps(config.rms_norm_eps)
        writer.add_rope_freq_base(config.rope_parameters["rope_theta"])


def _in_its_layout(name: str, values: Array, config: Any) -> Array:
    if config.model_type == "gpt2":
        return values.T if ".c_" in name else values
    if "q_proj" in name or "k_proj" in name:
        # It rotates neighbouring entries of a head, where transformers pairs the two halves.
        halves = values.reshape(-1, 2, config.head_dim // 2, values.shape[1])
        return halves.swapaxes(1, 2).reshape(values.shape)
    return values


def _its_name(config: Any) -> Callable[[str], str]:
    """From a parameter's name in transformers."""
    gguf = optional("gguf")
    rope = getattr(config, "rope_parameters", {}).get("rope_type", "default")
    if config.model_type not in ("gpt2", "llama") or rope != "default":
        raise NotImplementedError("only GPT-2 and plain Llama models are converted")
    kind = gguf.MODEL_ARCH[config.model_type.upper()]
    names = gguf.get_tensor_name_map(kind, config.num_hidden_layers)
    return functools.partial(names.get_name, try_suffixes=(".weight", ".bias"))


def write_gguf(model: Any, path: Path) -> None:
    """With every matrix of a product in float16, as llama.cpp's quantizer takes it."""
    config, its_name = model.config, _its_name(model.config)
    writer = optional("gguf").GGUFWriter(path, config.model_type)
    _describe(writer, config)
    for name, tensor in model.named_parameters():
        wide = tensor.ndim != 2 or "wpe" in name
        values = (tensor.float() if wide else tensor.half()).numpy()
        values = np.ascontiguousarray(_in_its_layout(name, values, config))
        writer.add_tensor(its_name(name), values)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def importance(model: Any, rows: list[list[int]]) -> dict[str, Array]:
    """Its importance matrix: the mean square of each input of each product. As in llama-imatrix,
    the head has none."""
    from ..torch._model.layers import find_layers

    its_name, means = _its_name(model.config), dict[str, Any]()
    tokens = sum(map(len, rows))

    def note(name: str, _: object, inputs: Any) -> None:
        squares = inputs[0].float().square().flatten(0, -2)
        means[name] = means.get(name, 0) + squares.sum(0).numpy() / tokens

    with contextlib.ExitStack() as hooks:
        for name, layer in find_layers(model).items():
            if layer is not model.get_output_embeddings():
                hook = functools.partial(note, its_name(f"{name}.weight"))
                hooks.enter_context(layer.register_forward_pre_hook(hook))
        for row in rows:
            model(optional("torch").tensor([row]))
    return means


@functools.cache
def _api() -> tuple[Any, object]:
    """Started, with the callback that keeps it quiet."""
    api = optional("llama_cpp")
    quiet = api.llama_log_callback(lambda *_: None)
    api.llama_log_set(quiet, None)
    api.llama_backend_init()
    return api, quiet


def quantize(source: Path, target: Path, kind: str, matrix: Mapping[str, Array]) -> None:
    """By llama.cpp's own quantizer, into a kind of file such as "Q4_K_M"."""
    api, floats = _api()[0], ctypes.POINTER(ctypes.c_float)
    entries = [(name.encode(), x.ctypes.data_as(floats), len(x)) for name, x in matrix.items()]
    options = api.llama_model_quantize_default_params()
    options.ftype = getattr(api, f"LLAMA_FTYPE_MOSTLY_{kind}")
    options.imatrix = (api.llama_model_imatrix_data * (len(entries) + 1))(*entries)  # ends in NULL
    if api.llama_model_quantize(os.fsencode(source), os.fsencode(target), ctypes.byref(options)):
        raise OSError(f"llama.cpp could not make a {kind} file")


class LlamaCpp:
    def __init__(self, path: Path, threads: int) -> None:
        self.api = api = _api()[0]
        loading = api.llama_model_default_params()
        loading.load_mode = api.LLAMA_LOAD_MODE_NONE  # mapped, what it repacks would count twice
        model = api.llama_model_load_from_file(os.fsencode(path), loading)
        if not model:
            raise OSError(f"llama.cpp could not load {path}")
        options = api.llama_context_default_params()
        options.n_ctx, options.n_threads, options.n_threads_batch = CONTEXT_TOKENS, threads, threads
        self.context = api.llama_init_from_model(model, options)
        self.words = api.llama_vocab_n_tokens(api.llama_model_get_vocab(model))

    def _feed(self, tokens: list[int], *, anew: bool = False) -> Array:
        """The logits that follow. The next call overwrites them."""
        api, ids = self.api, (ctypes.c_int32 * len(tokens))(*tokens)
        if anew:
            api.llama_memory_clear(api.llama_get_memory(self.context), False)
        if api.llama_decode(self.context, api.llama_batch_get_one(ids, len(ids))):
            raise OSError("llama.cpp could not decode")
        return np.ctypeslib.as_array(api.llama_get_logits_ith(self.context, -1), (self.words,))

    def generate(self, prompt: list[int], count: int) -> object:
        tokens = [int(self._feed(prompt, anew=True).argmax())]
        while len(tokens) < count:
            tokens.append(int(self._feed(tokens[-1:]).argmax()))
        return tokens

    def logits(self, prompt: list[int], rest: list[int]) -> Array:
        first = self._feed(prompt, anew=True).copy()
        return np.stack([first, *(self._feed([token]).copy() for token in rest[:-1])])
