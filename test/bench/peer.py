"""Prunes with llm-compressor on given token windows: peer.py MODEL WINDOWS.json METHOD TARGET OUT DTYPE"""

import json
import sys

import torch
from datasets import Dataset
from llmcompressor import oneshot
from llmcompressor.modifiers.pruning import SparseGPTModifier, WandaPruningModifier
from transformers import AutoModelForCausalLM, AutoTokenizer

source, windows_file, method, target, out, dtype = sys.argv[1:]
with open(windows_file) as file:
    windows = json.load(file)

modifier = {"sparsegpt": SparseGPTModifier, "wanda": WandaPruningModifier}[method]
amount = {"sparsity": 0.5, "mask_structure": target} if ":" in target else {"sparsity": float(target)}
model = AutoModelForCausalLM.from_pretrained(source, dtype=getattr(torch, dtype))
tokenizer = AutoTokenizer.from_pretrained(source)
oneshot(
    model=model,
    processor=tokenizer,
    dataset=Dataset.from_dict({"input_ids": windows, "attention_mask": [[1] * len(ids) for ids in windows]}),
    recipe=modifier(targets=["Linear"], ignore=["re:.*lm_head"], **amount),
    num_calibration_samples=len(windows),
    max_seq_length=len(windows[0]),
    shuffle_calibration_samples=False,
)
model.save_pretrained(out, save_compressed=False)
tokenizer.save_pretrained(out)
