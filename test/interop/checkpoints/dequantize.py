"""Writes a GGUF file of random blocks of each type, and beside each the float32 that `gguf` makes of it."""

import json
import sys

import gguf
import numpy as np

request = json.load(sys.stdin)
random = np.random.default_rng(0)
writer = gguf.GGUFWriter(request["file"], "llama")
for name in request["types"]:
    kind = gguf.GGMLQuantizationType[name]
    width, size = gguf.GGML_QUANT_SIZES[kind]
    blocks = random.integers(0, 256, (8192, size), dtype=np.uint8)
    with np.errstate(all="ignore"):
        finite = np.isfinite(gguf.dequantize(blocks, kind)).all(axis=1)
    rows = blocks[finite][: 3 * 512 // width].reshape(3, -1)
    writer.add_tensor(name, rows, raw_dtype=kind)
    gguf.dequantize(rows, kind).tofile(f"{request['file']}.{name}")
writer.write_header_to_file()
writer.write_kv_data_to_file()
writer.write_tensors_to_file()
writer.close()

values = np.array(request["values"], dtype=np.float32)
rounded = {name: gguf.quantize(values, gguf.GGMLQuantizationType[name]) for name in ["F16", "BF16", "Q8_0"]}
print(json.dumps({name: array.tobytes().hex() for name, array in rounded.items()}))
