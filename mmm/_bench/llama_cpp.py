"""llama.cpp as a rival, through llama-cpp-python. It takes token numbers, not text."""

import ctypes
import os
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


def write_gguf(model: Any, path: Path) -> None:
    """With every matrix of a product in Q8_0."""
    gguf, config = optional("gguf"), model.config
    rope = getattr(config, "rope_parameters", {}).get("rope_type", "default")
    if config.model_type not in ("gpt2", "llama") or rope != "default":
        raise NotImplementedError("only GPT-2 and plain Llama models are converted")
    writer, narrow = gguf.GGUFWriter(path, config.model_type), gguf.GGMLQuantizationType.Q8_0
    _describe(writer, config)
    names = gguf.get_tensor_name_map(
        gguf.MODEL_ARCH[config.model_type.upper()], config.num_hidden_layers
    )
    for name, tensor in model.named_parameters():
        values = np.ascontiguousarray(_in_its_layout(name, tensor.float().numpy(), config))
        own = names.get_name(name, try_suffixes=(".weight", ".bias"))
        if values.ndim == 2 and "wpe" not in name:
            writer.add_tensor(own, gguf.quantize(values, narrow), raw_dtype=narrow)
        else:
            writer.add_tensor(own, values)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


class LlamaCpp:
    def __init__(self, path: Path, threads: int) -> None:
        self.api = api = optional("llama_cpp")
        self.quiet = api.llama_log_callback(lambda *_: None)
        api.llama_log_set(self.quiet, None)
        api.llama_backend_init()
        model = api.llama_model_load_from_file(os.fsencode(path), api.llama_model_default_params())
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
