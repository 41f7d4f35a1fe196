"""For PIQA's first questions, the accuracy of stock transformers by summed and by length-normalised log-likelihood."""

import json
import sys
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, PreTrainedTokenizerFast

request = json.load(sys.stdin)
model = AutoModelForCausalLM.from_pretrained(request["model"], dtype=torch.float32)
tokenizer = PreTrainedTokenizerFast(tokenizer_file=str(Path(request["model"], "tokenizer.json")))
rows = [json.loads(line) for line in Path(request["questions"]).read_text("utf-8").splitlines()[: request["count"]]]
labels = torch.tensor([int(line) for line in Path(request["labels"]).read_text().split()[: len(rows)]])


@torch.no_grad()
def likelihood(goal, solution):
    prompt = f"Question: {goal}\nAnswer:"
    ids = torch.tensor(tokenizer(f"{prompt} {solution}").input_ids)
    chances = model(ids[None]).logits[0, :-1].log_softmax(-1).gather(1, ids[1:, None])
    return float(chances[len(tokenizer(prompt).input_ids) - 1 :].sum())


scores = torch.tensor([[likelihood(row["goal"], row[key]) for key in ("sol1", "sol2")] for row in rows])
lengths = torch.tensor([[len(row[key]) for key in ("sol1", "sol2")] for row in rows])
share = lambda values: int((values.argmax(1) == labels).sum()) / len(rows)
print(json.dumps({"accuracy": share(scores), "normalizedAccuracy": share(scores / lengths)}))
