"""Real models of unlike builds, frozen. They are downloaded from Hugging Face."""

import copy

import pytest
from helpers import run_python

torch = pytest.importorskip("torch", reason="needs the torch extra")
transformers = pytest.importorskip("transformers", reason="needs the torch extra")

import mmm.torch  # noqa: E402
from mmm._bench.text import english  # noqa: E402

pytestmark = [pytest.mark.slow, pytest.mark.release]
MODELS = {
    "google-t5/t5-small": "Seq2SeqLM",
    "distilbert/distilgpt2": "CausalLM",
    "HuggingFaceTB/SmolLM2-135M-Instruct": "CausalLM",
    "google-bert/bert-base-uncased": "MaskedLM",
    "openai/whisper-tiny": "SpeechSeq2Seq",
}
TEXT = ["translate English to German: The river is wide.", "The capital of France is"]


def load(name, source=None, **options):
    kind = getattr(transformers, f"AutoModelFor{MODELS[name]}")
    return kind.from_pretrained(source or name, **options).requires_grad_(False)


def tokenized(name, text, **options):
    tokenizer = transformers.AutoTokenizer.from_pretrained(name, **options)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    return dict(tokenizer(text, padding=True, return_tensors="pt"))


def predictions(model, name, text=TEXT[0]):
    inputs = tokenized(name, [text])
    if model.config.is_encoder_decoder:
        inputs["decoder_input_ids"] = inputs["input_ids"]
    if "whisper" in name:
        sound = torch.linspace(0, 900, 80 * 3000).sin().view(1, 80, 3000).to(model.dtype)
        inputs = {"input_features": sound, "decoder_input_ids": inputs["input_ids"]}
    logits = model(**inputs).logits
    assert logits.dtype == model.dtype
    return logits.float().log_softmax(-1)


def divergence(expected, found):
    return float((expected.exp() * (expected - found)).sum(-1).mean())


@pytest.mark.parametrize("name", MODELS)
def test_each_dtype_predicts_as_stock_does(name):
    expected = predictions(load(name, dtype=torch.float32), name)
    for dtype, limit in (
        (torch.float32, 1e-5),
        (torch.float16, 0.005),
        (torch.bfloat16, 0.1),  # of which PyTorch's own rounding between layers is the most
    ):
        model = load(name, dtype=dtype)
        report = mmm.torch.freeze(model)
        assert len(report.swapped) == len(report.layers) > 20
        assert divergence(expected, predictions(model, name)) < limit


@pytest.mark.parametrize("name", MODELS)
def test_int8_differs_from_stock_by_its_rounded_weights_alone(name):
    model = load(name, dtype=torch.float32)
    stock, text = copy.deepcopy(model), " ".join(english(1)[0].split()[:60])
    exact = predictions(stock, name, text)
    for layer in mmm.torch.freeze(model, storage="int8").swapped:
        rounded = model.get_submodule(layer).weight.clone()
        stock.get_submodule(layer).weight = torch.nn.Parameter(rounded, requires_grad=False)
    found = predictions(model, name, text)
    assert divergence(predictions(stock, name, text), found) < 1e-5
    assert 0 < divergence(exact, found) < 0.02


@pytest.mark.parametrize("name", list(MODELS)[:2])
def test_padded_batches_and_beams_give_the_same_tokens(name):
    model = load(name)
    inputs = tokenized(name, TEXT, padding_side="right" if "t5" in name else "left")
    ways = [{"max_new_tokens": 6, "num_beams": beams, "do_sample": False} for beams in (1, 3, 5)]
    expected = [model.generate(**inputs, **way) for way in ways]
    mmm.torch.freeze(model)
    for way, tokens in zip(ways, expected, strict=True):
        assert torch.equal(model.generate(**inputs, **way), tokens)


@pytest.mark.parametrize("name", list(MODELS)[:3])
def test_a_saved_model_is_a_stock_checkpoint_with_the_same_ties(name, tmp_path):
    model = load(name)
    before = copy.deepcopy(model.get_input_embeddings().weight)
    mmm.torch.freeze(model, storage="int8")
    model.save_pretrained(tmp_path)
    again, notes = getattr(transformers, f"AutoModelFor{MODELS[name]}").from_pretrained(
        tmp_path, output_loading_info=True
    )
    assert not any(notes.values())
    assert again.get_output_embeddings().weight is again.get_input_embeddings().weight
    assert torch.equal(again.get_input_embeddings().weight, before)
    torch.testing.assert_close(again.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_memory_falls_with_the_storage_and_never_nears_double():
    code = """
        import os, re, torch, transformers, mmm.torch
        # Until a download is on the disk, a bias that is read brings 2 MB of the file back with it.
        os.fsync(open(transformers.utils.cached_file("openai-community/gpt2", "model.safetensors")))
        def resident(key):
            return int(re.search(key + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) << 10
        kind, ids = transformers.GPT2LMHeadModel, torch.arange(8)[None]
        before = resident("VmRSS")
        model = kind.from_pretrained("openai-community/gpt2")
        model.generate(ids, max_new_tokens=2)
        size = sum(p.nbytes for p in model.parameters())
        mmm.torch.freeze(model, storage="int8")
        model.generate(ids, max_new_tokens=2)
        print((resident("VmRSS") - before) / size, (resident("VmHWM") - before) / size)
    """
    after, peak = map(float, run_python(code).split())
    assert after < 0.5
    assert peak < 1.3
