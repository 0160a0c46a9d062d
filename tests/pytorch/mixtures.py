"""A sweep of every family in transformers that has a mixture of experts, small and beside stock.

Run as a script, it prints what becomes of each, or of those that are named.
"""

import importlib
import inspect
import re
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from architectures import MOST_PARAMETERS, prompts, shaken, small_config
from torch_helpers import cache_name, torch, transformers, with_rounded

import mmm.torch

EXPERTS = re.compile(r"^class \w*(Experts|CDMoE|MoeMLP)\(", re.MULTILINE)


# What a family needs, beyond the common sizes, to run and to have experts.
HYBRID = {"layer_types": ["linear_attention", "full_attention"] * 2}
LINEAR = {"linear_head_dim": 8, "linear_num_heads": 4}
KIMI = HYBRID | LINEAR | {"num_experts_per_token": 2, "num_expert_group": 1}
GEMMA = {"num_experts": 4, "top_k_experts": 2, "moe_intermediate_size": 24}
TOP = {"num_experts_per_tok": 2}
INDEXED = {"index_topk": 8, "index_head_dim": 16, "index_n_heads": 2}


def rope(**own):
    return {"rope_parameters": {"rope_type": "default", "rope_theta": 1e4} | own}


OPTIONS = {
    "bailing_hybrid": KIMI,
    "dbrx": {
        "attn_config": {"rope_theta": 1e4, "clip_qkv": 8.0, "kv_n_heads": 2},
        "ffn_config": {"hidden_size": 64, "ffn_hidden_size": 64, "moe_num_experts": 4},
    },
    "deepseek_ocr2": TOP | {"mlp_layer_types": ["sparse"] * 4},
    "deepseek_v2": TOP,
    "diffusion_gemma": GEMMA,
    "doge": {"is_moe": True, "num_experts": 16},
    "dots1": TOP | {"n_routed_experts": 4, "n_shared_experts": 1},
    "dots3_note": INDEXED
    | {"shared_experts_intermediate_size": 24, "per_layer_config": {}, "head_dim": 12},
    "ernie4_5_vl_moe": rope(mrope_section=[3, 3, 2])
    | {"moe_intermediate_size": [24, 16], "moe_num_experts": 4},
    "gemma4": GEMMA | {"enable_moe_block": True},
    "glm4v_moe": rope(mrope_section=[2, 1, 1], partial_rotary_factor=0.5),
    "glm5_next": INDEXED | LINEAR | {"qk_rope_head_dim": 0, "head_dim": 0, "index_kpool": 2},
    "granitemoehybrid": HYBRID | {"mamba_d_head": 32, "mamba_d_state": 8, "mamba_chunk_size": 8},
    "hy_v4_vl": rope(mrope_section=[1, 1, 0]),
    **{x: {"unpadded_vocab_size": 120} for x in ("inkling2", "inkling2_loop")},
    "jamba": {"attn_layer_period": 2, "attn_layer_offset": 1, "use_mamba_kernels": False},
    "kimi_linear": KIMI,
    "kolibri1_1": {"index_num_heads": 1},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"] * 2},
    "mistral4": {"head_dim": 12},
    "qwen4_exp": {
        **{"indexer_n_heads": 2, "indexer_kv_heads": 1, "indexer_head_dim": 16},
        **{"indexer_budget": 8, "indexer_compress_ratio": 2},
    },
    "step3p7": {"sliding_window": 10},
    "vitpose_backbone": {"part_features": 16, "image_size": [32, 32]},
    "zaya": {"num_experts_per_tok": 1},
}


def families():
    sources = sorted(Path(transformers().__file__).parent.glob("models/*/modeling_*.py"))
    return [x.parent.name for x in sources if EXPERTS.search(x.read_text())]


def _logits(model):
    """Of a prompt, and then of single tokens if it keeps a cache."""
    ids, found, state = prompts(2, 16).clamp_min(3), [], {}
    names = inspect.signature(model.forward).parameters
    for places in torch.arange(16).split([11, 1, 1, 1, 1, 1]):
        given = {"input_ids": (part := ids[:, places])}
        if "position_ids" in names:
            given["position_ids"] = places.repeat(2, 1)
        if "decoder_input_ids" in names:
            given = {"input_ids": ids, "decoder_input_ids": part}
        elif "input_ids" not in names:
            given = {"pixel_values": torch.ones(2, 3, *model.config.image_size).cumsum(2).sin()}
            given["dataset_index"] = torch.tensor([0, 1])
        with torch.no_grad():
            output = model(**given, **state, **{x: True for x in names if x == "use_cache"})
        found.append(torch.as_tensor(output[0][0] if type(output[0]) is tuple else output[0]))
        if (cache := output.get(cache_name())) is None:
            break
        state = {cache_name(): cache}
    return torch.cat([x.flatten() for x in found])


def _candidates(family):
    """Its models, those that decode text first."""
    module = importlib.import_module(f"transformers.models.{family}.modeling_{family}")
    kinds = [
        x
        for x in vars(module).values()
        if isinstance(x, type) and issubclass(x, transformers().PreTrainedModel)
        if x.__module__ == module.__name__ and "forward" in vars(x)
    ]
    ends = ("ForCausalLM", "TextModel", "ForConditionalGeneration", "Model", "")
    return sorted(kinds, key=lambda x: [x.__name__.endswith(end) for end in ends].index(True))


def small_mixture(family, failures):
    for kind in _candidates(family):
        try:
            config = small_config(kind.config_class, **OPTIONS.get(family, {}))
            with torch.device("meta"):
                if kind._from_config(config).num_parameters() > MOST_PARAMETERS:
                    raise ValueError("it could not be made small")
            torch.manual_seed(0)
            model = shaken(kind._from_config(config).eval())
            if not any(EXPERTS.match(f"class {type(x).__name__}(") for x in model.modules()):
                raise ValueError("it has no experts")
            if not _logits(model).isfinite().all():
                raise ValueError("its output is not finite")
        except Exception as error:
            failures.append(f"{kind.__name__}: {error!r:.200}")
        else:
            return model
    return None


def _as_loaded(model):
    """A model that comes from a checkpoint holds more than one that is made."""
    with tempfile.TemporaryDirectory() as folder:
        model.save_pretrained(folder)
        return type(model).from_pretrained(folder)


class Outcome(NamedTuple):
    error: float  # in int8, against stock with the rounded weights
    held: str  # how its experts are
    reasons: set  # of its blocks and of its whole step


def outcome(family):
    """Or why stock does not run at a small size."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if (stock := small_mixture(family, failures := [])) is None:
            return "; ".join(failures)
        model, stock = with_rounded(_as_loaded(stock), "int8")
        for name, layer in stock.named_modules():  # a tied head is rounded apart from its embedding
            if type(layer) is torch.nn.Linear:
                layer.weight = torch.nn.Parameter(model.get_submodule(name).weight.clone())
        found, expected = _logits(model), _logits(stock)
    report = mmm.torch.report(model)
    owners = [
        name for name, x in stock.named_modules() if EXPERTS.match(f"class {type(x).__name__}(")
    ]
    named = {x.name: x.swapped for x in report.layers} | dict.fromkeys(report.others, False)
    own = {on for name, on in named.items() if name.startswith(tuple(f"{x}." for x in owners))}
    held = "unnamed" if not own else "left" if False in own else "frozen"
    error = float((found - expected).abs().max() / expected.abs().max())
    return Outcome(error, held, {report.step, *report.blocks.values()})


if __name__ == "__main__":
    transformers().logging.set_verbosity_error()
    transformers().logging.disable_progress_bar()
    counts = Counter()
    for family in sys.argv[1:] or families():
        if isinstance(found := outcome(family), str):
            print(f"{family}: stock does not run: {found}")
            continue
        counts[found.held, "replayed whole" if found.reasons == {None} else "not"] += 1
        print(f"{family}: error {found.error:.0e}, {found.held}", *found.reasons - {None}, sep="; ")
    print(f"Of {len(families())} families, {counts.total()} ran: {counts}")
