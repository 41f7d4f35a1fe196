"""PyTorch's loss, gradients, Hessian-vector products and optimiser steps, in float64."""

import json
import sys

import torch
import torch.nn.functional as F
import transformers

torch.set_num_threads(1)


def tensors(given, dtype=torch.float64):
    return {name: torch.tensor(value["data"], dtype=dtype).reshape(value["shape"]) for name, value in given.items()}


def conv_net(case, weights):
    x = F.conv2d(tensors(case["inputs"])["x"], weights["first.weight"], padding=1)
    x = F.conv2d(F.max_pool2d(x.relu(), 2), weights["second.weight"], stride=2, padding=1, groups=2)
    logits = F.linear(F.avg_pool2d(x.tanh(), 2).flatten(1), weights["head.weight"], weights["head.bias"])
    return F.cross_entropy(logits, torch.tensor(case["labels"]))


def transformer(case, weights):
    config = transformers.AutoConfig.for_model(**case["config"], attn_implementation="eager")
    labelled = "labels" in case
    kind = transformers.AutoModelForSequenceClassification if labelled else transformers.AutoModelForCausalLM
    model = kind.from_config(config).double().eval()
    inputs = tensors(case["inputs"], torch.long)
    labels = torch.tensor(case["labels"]) if labelled else inputs["input_ids"]
    return torch.func.functional_call(model, weights, kwargs={**inputs, "labels": labels}).loss


def listed(names, values):
    return {name: value.flatten().tolist() for name, value in zip(names, values)}


def start(case):
    return {name: value.requires_grad_() for name, value in tensors(case["weights"]).items()}


def derivatives(case):
    weights, direction = start(case), tensors(case["direction"])
    loss = (transformer if "config" in case else conv_net)(case, weights)
    gradients = dict(zip(weights, torch.autograd.grad(loss, list(weights.values()), create_graph=True)))
    slope = sum((gradients[name] * part).sum() for name, part in direction.items())
    products = torch.autograd.grad(slope, [weights[name] for name in direction])
    return {"loss": loss.item(), "gradients": listed(weights, gradients.values()), "products": listed(direction, products)}


def trained(case, optimizer, **settings):
    weights = start(case)
    groups = [{"params": [value], "weight_decay": 0.1 if value.dim() > 1 else 0} for value in weights.values()]
    stepper = optimizer(groups, lr=0.05, **settings)
    for _ in range(5):
        stepper.zero_grad()
        conv_net(case, weights).backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), 0.2)
        stepper.step()
    return listed(weights, weights.values())


cases = json.load(sys.stdin)
answers = {name: derivatives(case) for name, case in cases.items()}
answers["adamW"] = trained(cases["conv"], torch.optim.AdamW)
answers["sgd"] = trained(cases["conv"], torch.optim.SGD, momentum=0.9)
print(json.dumps(answers))
