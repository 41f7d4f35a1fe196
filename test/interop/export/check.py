"""Runs onnx.checker on files, and gives the domains of the operators in each."""

import json
import sys

import onnx


def check(file):
    onnx.checker.check_model(file, full_check=True)
    return sorted({node.domain for node in onnx.load(file, load_external_data=False).graph.node})


print(json.dumps({name: check(file) for name, file in json.load(sys.stdin).items()}))
