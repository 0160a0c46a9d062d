"""Small random models of transformers' architectures, and a sweep that compares each with stock.

Run as a script, it prints what becomes of each architecture, or of those that are named.
"""

import copy
import sys
import warnings
from collections import Counter

from torch_helpers import frozen, torch, transformers

import mmm.torch

BLOCKS, VOCABULARY, MOST_PARAMETERS = 4, 120, 30_000_000

# Whichever of these names a config has.
SIZES = {
    64: "hidden_size d_model n_embd n_embed word_embed_proj_dim dim embedding_size emb_dim"
    " embedding_dim decoder_hidden_size",
    88: "intermediate_size ffn_dim d_ff encoder_ffn_dim decoder_ffn_dim n_inner dff ffn_hidden_size"
    " intermediate_size_mlp dense_intermediate_size shared_intermediate_size dim_ff",
    24: "moe_intermediate_size shared_expert_intermediate_size kv_lora_rank q_lora_rank"
    " expert_ffn_hidden_size hidden_size_per_layer_input laurel_rank",
    BLOCKS: "num_hidden_layers num_layers num_decoder_layers n_layer n_layers encoder_layers"
    " decoder_layers num_encoder_layers num_attention_heads num_heads n_head n_heads"
    " encoder_attention_heads decoder_attention_heads num_experts num_local_experts"
    " n_routed_experts num_encoder_attention_heads num_decoder_attention_heads"
    " mamba_n_heads",
    2: "num_key_value_heads num_experts_per_tok moe_topk moe_k eos_token_id",
    16: "head_dim d_kv v_head_dim attention_head_dim dim_head global_head_dim",
    10: "sliding_window window_size attention_chunk_size",
    8: "rotary_dim qk_nope_head_dim",
    VOCABULARY: "vocab_size decoder_vocab_size vocab_size_per_layer_input src_vocab_size"
    " tgt_vocab_size",
    200: "max_position_embeddings n_positions max_seq_len max_target_positions",
    1: "bos_token_id decoder_start_token_id n_group topk_group",
    0: "pad_token_id",
    0.1: "initializer_range init_std",
}
SIZES = {name: size for size, names in SIZES.items() for name in names.split()}
SIZES |= {"qk_rope_head_dim": 4}
SPECIAL = {
    "gemma3n_text": {"num_kv_shared_layers": 0, "intermediate_size": 88},
    "gpt_neo": {"attention_types": [[["global", "local"], BLOCKS // 2]]},
    "whisper": {"suppress_tokens": None, "begin_suppress_tokens": None, "max_source_positions": 15},
}


def _sizes(known):
    sizes = {x: size for x, size in SIZES.items() if isinstance(known.get(x), int | float)}
    sizes |= {x: SIZES[x] for x in ("head_dim", "num_key_value_heads") if x in known}
    if "qk_rope_head_dim" in known:  # latent attention, whose heads are not grouped
        sizes |= {"num_key_value_heads": BLOCKS, "head_dim": sizes.get("qk_rope_head_dim")}
    for name, part in known.items():
        if isinstance(part, dict) and "model_type" in part:
            lists = [
                x for x, own in part.items() if isinstance(own, list) or x == "per_layer_config"
            ]
            sizes[name] = {x: own for x, own in part.items() if x not in lists} | _sizes(part)
    return sizes


def small_config(kind, **options):
    return kind(**_sizes(kind().to_dict()) | SPECIAL.get(kind.model_type, {}) | options)


def shaken(model):
    """So that no norm's weight is 1, and no bias 0."""
    for name, parameter in model.named_parameters():
        if (parameter.ndim == 1 or name.endswith("bias")) and parameter.is_floating_point():
            parameter.data += 0.1 * torch.randn_like(parameter)
    return model


def tiny(kind, auto=None, dtype=torch.float32, **options):
    library = transformers()
    default = library.AutoConfig.for_model(kind)
    if auto == "CausalLM" and default.to_dict().get("is_decoder") is False:
        options["is_decoder"] = True
    config = small_config(type(default), **options)
    auto = auto or ("Seq2SeqLM" if config.is_encoder_decoder else "CausalLM")
    if auto != "CausalLM" and getattr(config, "decoder_start_token_id", None) is None:
        config.decoder_start_token_id = 1
    factory = getattr(library, f"AutoModelFor{auto}")
    with torch.device("meta"):
        if factory.from_config(copy.deepcopy(config)).num_parameters() > MOST_PARAMETERS:
            raise ValueError("it could not be made small")
    torch.manual_seed(0)
    return shaken(factory.from_config(config).eval()).to(dtype)


def prompts(count=1, length=7):
    ids = torch.randint(3, VOCABULARY, (count, length), generator=torch.Generator().manual_seed(1))
    ids[1::2, :2] = 0
    return ids


def generated(model, ids=None, count=8, **options):
    ids = prompts() if ids is None else ids
    options = {"do_sample": False, "num_beams": 1, "use_cache": True} | options
    options |= {"min_new_tokens": count, "max_new_tokens": count, "output_logits": True}
    if not ids.is_floating_point():
        options.setdefault("attention_mask", (ids > 0).long())
    return model.generate(ids, return_dict_in_generate=True, **options)


def error_of(found, expected):
    found, expected = (torch.cat(x.logits).float() for x in (found, expected))
    return float((found - expected).abs().max() / expected.abs().max())


def reasons(model):
    return list(mmm.torch.report(model).blocks.values())


def all_kinds():
    auto = transformers().models.auto.modeling_auto
    names = {
        "CausalLM": auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES,
        "Seq2SeqLM": auto.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES,
    }
    return [(kind, name) for name, kinds in names.items() for kind in kinds]


def outcome(kind, auto):
    """Its largest error, and the reasons of its blocks and of its whole steps. None if stock does
    not run at a small size.

    It runs one sequence past the sliding window, a padded batch, and beams.
    """
    runs = [
        {"ids": prompts(), "count": 9},
        {"ids": prompts(3), "count": 9},
        {"num_beams": 2, "count": 9},
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            stock = tiny(kind, auto)
            expected = [generated(stock, **run) for run in runs]
            if not error_of(generated(stock, **runs[0]), expected[0]) < 1e-6:
                return None
        except Exception as error:
            if __name__ == "__main__":
                print(f"{kind} {auto}: stock does not run: {error!r:.150}")
            return None
        model, errors, found, steps = frozen(stock, None), [], [], []
        for run, own in zip(runs, expected, strict=True):
            errors.append(error_of(generated(model, **run), own))
            found += reasons(model)
            steps.append(mmm.torch.report(model).step)
    return max(errors), found, steps


if __name__ == "__main__":
    transformers().logging.set_verbosity_error()
    counts = Counter()
    for kind, auto in all_kinds():
        if kind in (sys.argv[1:] or [kind]) and (found := outcome(kind, auto)):
            error, own, steps = found
            share = (
                "none"
                if None not in own
                else "some"
                if any(own)
                else "all"
                if any(steps)
                else "whole"
            )
            counts[share] += 1
            print(
                f"{kind} {auto}: error {error:.0e}, {share} replayed",
                *{*own, *steps} - {None},
                sep="; ",
            )
    print(f"Of {len(all_kinds())} architectures, {counts.total()} ran; blocks replayed: {counts}")
