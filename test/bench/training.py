"""Seconds for each training step in PyTorch, in float32: python training.py MODEL full|lora STEPS TOKENS RANK THREADS."""
import json
import sys
import time

import torch
from transformers import AutoModelForCausalLM


class Lora(torch.nn.Module):
    def __init__(self, base, rank):
        super().__init__()
        self.base = base
        self.down = torch.nn.Linear(base.in_features, rank, bias=False)
        self.up = torch.nn.Linear(rank, base.out_features, bias=False)
        torch.nn.init.zeros_(self.up.weight)

    def forward(self, x):
        return self.base(x) + self.up(self.down(x))


folder, kind = sys.argv[1:3]
steps, tokens, rank, threads = map(int, sys.argv[3:])
torch.set_num_threads(threads)
model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
if kind == "lora":
    model.requires_grad_(False)
    for parent in list(model.model.layers.modules()):
        for name, child in list(parent.named_children()):
            if isinstance(child, torch.nn.Linear):
                setattr(parent, name, Lora(child, rank))

trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
optimizer = torch.optim.AdamW(trained, lr=1e-5, weight_decay=0)
ids = torch.arange(tokens)[None] * 7 % 4001
ends = [time.perf_counter()]
for _ in range(steps):
    model(input_ids=ids, labels=ids, use_cache=False).loss.backward()
    torch.nn.utils.clip_grad_norm_(trained, 1.0)
    optimizer.step()
    optimizer.zero_grad()
    ends.append(time.perf_counter())
print(json.dumps([end - start for start, end in zip(ends, ends[1:])]))
