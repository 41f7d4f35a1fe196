"""Writes folders that have only older tokenizer files, and encodes text with transformers or sentencepiece."""

import json
import shutil
import sys
from pathlib import Path

import sentencepiece
from tokenizers import Tokenizer
from transformers import AutoTokenizer

request = json.load(sys.stdin)
root, texts = Path(request["folder"]), request["texts"]
corpus = Path(request["corpus"]).read_text(encoding="utf8").splitlines()[:300]
ids = {}


def folder_with(name, settings, **others):
    folder = root / name
    folder.mkdir()
    for stem, contents in {"tokenizer_config": settings, **others}.items():
        (folder / f"{stem}.json").write_text(json.dumps(contents))
    return folder


def by_transformers(folder):
    tokenizer = AutoTokenizer.from_pretrained(folder)
    ids[folder.name] = [tokenizer.encode(text) for text in texts]
    return tokenizer


def byte_pairs(name, settings, **others):
    folder = folder_with(name, settings, **others)
    Tokenizer.from_file(request["bytePairs"]).model.save(str(folder))
    return by_transformers(folder)


def trained(name, settings, **options):
    folder = folder_with(name, {"tokenizer_class": "LlamaTokenizer", **settings})
    prefix = str(folder / "tokenizer")
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(corpus), model_prefix=prefix, vocab_size=700, num_threads=1, minloglevel=2, **options
    )
    ids[name] = [[1, *row] for row in sentencepiece.SentencePieceProcessor(f"{prefix}.model").encode(request["plainTexts"])]
    return folder


size = Tokenizer.from_file(request["bytePairs"]).get_vocab_size()
added = {str(size + index): {"content": token, "special": True} for index, token in enumerate(["<|im_start|>", "<|im_end|>"])}
byte_pairs("gpt2", {}, config={"model_type": "gpt2"})
byte_pairs("opt", {"add_bos_token": True}, config={"model_type": "opt"}, added_tokens={"<|start_story|>": size})
byte_pairs("roberta", {"tokenizer_class": "RobertaTokenizer", "add_prefix_space": True}, added_tokens={"<s>": size, "</s>": size + 1})
qwen = byte_pairs("qwen2", {"tokenizer_class": "Qwen2Tokenizer", "added_tokens_decoder": added, "chat_template": request["template"]})
for name, lower in [("uncased", True), ("cased", False)]:
    folder = folder_with(name, {"do_lower_case": lower}, config={"model_type": "bert"})
    shutil.copy(request["wordPieces"], folder)
    by_transformers(folder)

exact = {"normalization_rule_name": "identity", "remove_extra_whitespaces": False, "byte_fallback": True}
llama = {**exact, "model_type": "bpe", "split_digits": True, "allow_whitespace_only_pieces": True}
trained("llama", {}, **llama)
trained("gemma", {}, **llama, add_dummy_prefix=False, user_defined_symbols=["\n\n", "▁▁", "\t"])
trained("bpe-nfkc", {}, model_type="bpe")
trained("unigram", {})
trained("unigram-bytes", {}, **exact)
by_transformers(trained("llama-current", {"legacy": False, "add_bos_token": True}, **llama))

print(json.dumps({"ids": ids, "chat": qwen.apply_chat_template(request["messages"], tokenize=False)}))
