"""Runs onnx.checker on pairs of files, and says of each whether the second kept the first's graph."""

import json
import sys

import onnx


def outline(file):
    model = onnx.load(file, load_external_data=False)
    for tensor in model.graph.initializer:
        tensor.CopyFrom(onnx.TensorProto(name=tensor.name, dims=tensor.dims, data_type=tensor.data_type))
    return model


def check(original, output):
    onnx.checker.check_model(output, full_check=True)
    return outline(original) == outline(output)


print(json.dumps([check(*pair) for pair in json.load(sys.stdin)]))
