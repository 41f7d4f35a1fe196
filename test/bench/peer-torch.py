"""PyTorch's side of peer.ts. It prints one line of JSON.

peer-torch.py solve FOLDER SIZE
peer-torch.py perplexity MODEL TEXT WINDOWS LENGTH
"""

import json
import sys
import time

import torch


def best_of(runs, work):
    """The shortest time that the work took, and its last result."""
    times = []
    for _ in range(runs):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return min(times), result


def sparsegpt(weight, gram, block=128, damping=0.01):
    """Algorithm 1 of the paper, at 50% sparsity."""
    weight = weight.clone()
    hessian = gram + damping * gram.diagonal().mean() * torch.eye(len(gram))
    upper = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(hessian)), upper=True)
    for start in range(0, weight.shape[1], block):
        end = start + block
        panel, corner = weight[:, start:end].clone(), upper[start:end, start:end]
        scores = (panel / corner.diagonal()) ** 2
        removed = scores <= scores.flatten().kthvalue(scores.numel() // 2).values
        errors = torch.empty_like(panel)
        for column in range(panel.shape[1]):
            errors[:, column] = panel[:, column] * removed[:, column] / corner[column, column]
            panel[:, column:] -= torch.outer(errors[:, column], corner[column, column:])
        weight[:, start:end] = panel.masked_fill(removed, 0)
        weight[:, end:] -= errors @ upper[start:end, end:]
    return weight


def product_rate(dtype):
    """Operations a second, in a product of the shape of SmolLM2's largest."""
    x, w = torch.randn(256, 576).to(getattr(torch, dtype)), torch.randn(1536, 576).to(getattr(torch, dtype))
    runs = 20 if best_of(1, lambda: x @ w.T)[0] < 0.1 else 1
    return 2 * x.numel() * len(w) / best_of(runs, lambda: x @ w.T)[0]


def solve(folder, size):
    size = int(size)
    weight, gram = (torch.from_file(f"{folder}/{name}", size=size**2).view(size, size) for name in ("weight", "gram"))
    seconds, pruned = best_of(3, lambda: sparsegpt(weight, gram))
    energy = lambda matrix: ((matrix @ gram) * matrix).sum().item()
    rates = {dtype: product_rate(dtype) for dtype in ("float32", "bfloat16", "float16")}
    return {"seconds": seconds, "error": energy(weight - pruned) / energy(weight), "rates": rates}


def perplexity(source, text, count, length):
    from transformers import AutoModelForCausalLM, AutoTokenizer

    model = AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32)
    with open(text, encoding="utf8") as file:
        ids = AutoTokenizer.from_pretrained(source)(file.read(), return_tensors="pt").input_ids
    windows = ids.split(int(length), dim=1)[: int(count)]
    seconds, losses = best_of(1, lambda: [model(window, labels=window, use_cache=False).loss for window in windows])
    return {"seconds": seconds, "perplexity": torch.stack(losses).mean().exp().item()}


with torch.inference_mode():
    print(json.dumps({"solve": solve, "perplexity": perplexity}[sys.argv[1]](*sys.argv[2:])))
