"""Makes a random model for each case, saves it, and reports its outputs. Also counts and runs given models."""

import json
import sys

import torch
import transformers
from transformers import MODEL_FOR_CAUSAL_LM_MAPPING, AutoConfig

torch.set_num_threads(1)
torch.set_grad_enabled(False)
transformers.logging.disable_progress_bar()


def class_of(config):
    if config.architectures:
        return getattr(transformers, config.architectures[0])
    return MODEL_FOR_CAUSAL_LM_MAPPING[type(config)]


def randomise(model):
    """Default initialisation leaves norms at 1, biases at 0 and attention flat, which would hide mistakes."""
    for name, value in model.named_parameters():
        if value.dim() == 1:
            value.normal_(0.0 if name.endswith("bias") else 1.0, 0.2)
        else:
            value.normal_(0.0, 0.5 if name.endswith("A_log") else 0.2)


def outputs_of(model, inputs):
    tensors = {
        name: torch.tensor(given["values"], dtype=torch.float32 if name == "pixel_values" else torch.long).view(given["shape"])
        for name, given in inputs.items()
    }
    outputs = model.eval()(**tensors)
    names = ["logits"] if "logits" in outputs else ["last_hidden_state", "pooler_output"]
    return {name: outputs[name].flatten().tolist() for name in names if name in outputs}


def make(case):
    torch.manual_seed(0)
    config = AutoConfig.from_pretrained(case["folder"], attn_implementation="eager")
    model = class_of(config)(config)
    randomise(model)
    model.save_pretrained(case["folder"])
    return {"outputs": outputs_of(model, case["inputs"]), "parameters": model.num_parameters()}


def count(folder):
    config = AutoConfig.from_pretrained(folder)
    with torch.device("meta"):
        return class_of(config)(config).num_parameters()


def load(case):
    config = AutoConfig.from_pretrained(case["folder"])
    model, report = class_of(config).from_pretrained(
        case["folder"], output_loading_info=True, attn_implementation="eager", dtype=torch.float32
    )
    return {
        "outputs": outputs_of(model, case["inputs"]),
        "faults": [str(key) for kind in ("missing_keys", "unexpected_keys", "mismatched_keys") for key in report[kind]],
        "zeros": sum(int((value == 0).sum()) for value in model.parameters()),
    }


request = json.load(sys.stdin)
verbs = {"make": make, "count": count, "load": load}
print(json.dumps({verb: {name: verbs[verb](case) for name, case in cases.items()} for verb, cases in request.items()}))
