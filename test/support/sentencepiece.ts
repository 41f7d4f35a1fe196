import protobuf from "protobufjs";

const tag = (field, wireType) => (field << 3) | wireType;

/** A byte-pair `tokenizer.model`: the usual three special pieces, then these, each scoring below the one before. */
export function sentencePieceOf(pieces, { rule = "identity" } = {}) {
  const writer = protobuf.Writer.create();
  for (const [id, text] of ["<unk>", "<s>", "</s>", ...pieces].entries()) {
    writer.uint32(tag(1, 2)).fork().uint32(tag(1, 2)).string(text).uint32(tag(2, 5)).float(-id);
    writer
      .uint32(tag(3, 0))
      .int32([2, 3, 3][id] ?? 1)
      .ldelim();
  }
  writer.uint32(tag(2, 2)).fork().uint32(tag(3, 0)).int32(2).ldelim();
  writer.uint32(tag(3, 2)).fork().uint32(tag(1, 2)).string(rule).uint32(tag(4, 0)).bool(false).ldelim();
  return writer.finish();
}
