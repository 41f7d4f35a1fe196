"""Loads folders in stock transformers, and reports their zeros and their perplexity on a text."""

import json
import math
import sys

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer


def zeros_of(model):
    """The distinct shares of zeros among the layers, and the distinct counts of zeros among groups of four."""
    masks = [module.weight == 0 for module in model.model.layers.modules() if isinstance(module, torch.nn.Linear)]
    per_group = {count for mask in masks for count in mask.view(-1, 4).sum(1, dtype=torch.int8).bincount().nonzero().flatten().tolist()}
    return {"shares": sorted({int(mask.sum()) / mask.numel() for mask in masks}), "perGroup": sorted(per_group)}


@torch.no_grad()
def judge(folder, text, samples, length):
    model, info = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, output_loading_info=True)
    ids = AutoTokenizer.from_pretrained(folder)(text, return_tensors="pt").input_ids[0]
    windows = ids[: samples * length].view(samples, length)
    faults = [str(key) for kind in ("missing_keys", "unexpected_keys", "mismatched_keys") for key in info[kind]]
    return {"faults": faults, "perplexity": math.exp(model(windows, labels=windows).loss), **zeros_of(model)}


request = json.load(sys.stdin)
with open(request["text"], encoding="utf-8") as file:
    text = file.read()
print(json.dumps([judge(job["folder"], text, job["samples"], job["seqLen"]) for job in request["jobs"]]))
