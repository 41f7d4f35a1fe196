"""Token ids from the Rust tokenizers library, and from SentencePiece's algorithm written out plainly."""

import json
import struct
import sys

from tokenizers import Tokenizer

request = json.load(sys.stdin)


def load(folder):
    tokenizer = Tokenizer.from_file(f"{folder}/tokenizer.json")
    tokenizer.no_padding()
    tokenizer.no_truncation()
    return tokenizer


def llama2_c(file):
    """The tokenizer that stories260K was trained with, from its own file rather than the GGUF."""
    data, at, pieces = open(file, "rb").read(), 4, {}
    while at < len(data):
        score, length = struct.unpack_from("<fi", data, at)
        pieces[data[at + 8 : at + 8 + length].decode()] = (len(pieces), score)
        at += 8 + length

    def encode(text):
        parts = list(" " + text)
        while joins := [(pieces[a + b][1], -i) for i, (a, b) in enumerate(zip(parts, parts[1:])) if a + b in pieces]:
            i = -max(joins)[1]
            parts[i : i + 2] = [parts[i] + parts[i + 1]]
        ids = [[pieces[part][0]] if part in pieces else [3 + byte for byte in part.encode()] for part in parts]
        return sum(ids, [1])

    return [encode(text) for text in request["texts"]]


def pairs(folder, length):
    tokenizer = load(folder)
    tokenizer.enable_truncation(length)
    rows = tokenizer.encode_batch([tuple(pair) for pair in request["pairs"]])
    return [{"ids": row.ids, "typeIds": row.type_ids} for row in rows]


ids = {name: [row.ids for row in load(folder).encode_batch(request["texts"])] for name, folder in request["folders"].items()}
print(json.dumps({"ids": ids, "llama2c": llama2_c(request["llama2c"]), "pairs": pairs(request["folders"]["MiniLM"], 24)}))
