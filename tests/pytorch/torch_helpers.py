"""Import it first: it skips the importer if torch is absent."""

import copy

import pytest

torch = pytest.importorskip("torch", reason="needs the torch extra")

import mmm.torch  # noqa: E402

# MKL picks a function's code at its first call. If threads make that call together, one of them may
# get results that are off by 1e-4.
for name in ("cos", "sin", "exp", "log", "sqrt", "tanh", "erf"):
    getattr(torch, name)(torch.ones(1))

close = torch.testing.assert_close
storages = pytest.mark.parametrize("storage", [None, "float16", "bfloat16", "int8"])


def frozen(model, storage="int8", **options):
    mmm.torch.freeze(model, storage=storage, **options)
    return model


def with_rounded(stock, storage):
    """A frozen copy, and the stock model with the values that the copy then has."""
    model = frozen(copy.deepcopy(stock), storage)
    stock.load_state_dict(model.state_dict())
    return model, stock


def rounded(weight, storage):
    """Of a Linear, by way of numpy's side of mmm."""
    values = mmm.prepare(weight.detach().clone().T, storage=storage).toarray()
    return torch.from_numpy(values).T.to(weight.dtype)


def used_weight(layer):
    """What a Linear with no bias multiplies by."""
    with torch.no_grad():
        return layer(torch.eye(layer.weight.shape[1], dtype=layer.weight.dtype)).T


def transformers():
    return pytest.importorskip("transformers", reason="needs the torch extra")


def cache_name():
    fields = transformers().modeling_outputs.CausalLMOutputWithPast.__dataclass_fields__
    return "cache" if "cache" in fields else "past_key_values"


def cache_of(output):
    return output[cache_name()]


def small_model(kind="gpt2", **options):
    """Its head is tied to its embedding."""
    library = transformers()
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "vocab_size": 70}
    sizes |= {"bos_token_id": 0, "eos_token_id": 0, "pad_token_id": 0, "tie_word_embeddings": True}
    sizes |= {} if kind == "gpt2" else {"intermediate_size": 32}
    config = library.AutoConfig.for_model(kind, **sizes | options)
    auto = library.AutoModelForMaskedLM if kind == "bert" else library.AutoModelForCausalLM
    return auto.from_config(config).eval()
