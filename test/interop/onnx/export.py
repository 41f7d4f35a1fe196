"""Exports a language model with optimum, cache inputs and all: export.py MODEL OUT."""

import sys

from optimum.exporters.onnx import main_export

main_export(sys.argv[1], sys.argv[2], task="text-generation-with-past", do_validation=False)
