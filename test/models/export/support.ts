import { mapValues, range } from "../../../src/core/collections";
import { allocate, numbersOf, tensorOf } from "../../../src/core/tensor";
import { readOnnx } from "../../../src/formats/onnx/file";

const integers = (rows) => tensorOf("int64", [rows.length, rows[0].length], rows.flat());

/** An exported file as stock ONNX Runtime runs it, with nothing of ours in between. */
export async function withExported(runtime, file, work) {
  const { inputs } = (await readOnnx(file)).model.graph;
  const session = await runtime.load(file);
  const declared = (feeds) => Object.fromEntries(inputs.map(({ name }) => [name, feeds[name]]));
  const emptyCache = (batch) =>
    Object.fromEntries(
      inputs
        .filter(({ name }) => name.startsWith("past"))
        .map(({ name, type }) => {
          const lengths = type.tensor.shape.dimensions.map(({ value }) => Number(value));
          return [name, allocate("float32", lengths.with(0, batch))];
        }),
    );

  /** Feeds texts, padded on the left, in pieces of these lengths. Gives the logits at each text's own tokens. */
  async function decode(texts, pieces) {
    const length = Math.max(...texts.map((text) => text.length));
    const padded = (valuesOf) =>
      texts.map((text) => [...range(length - text.length).fill(0), ...valuesOf(text)]);
    const [ids, mask, positions] = [
      (text) => text,
      (text) => text.map(() => 1),
      (text) => range(text.length),
    ].map(padded);
    const logits = texts.map(() => []);
    let [cache, start] = [emptyCache(texts.length), 0];
    for (const piece of pieces) {
      const cut = (rows, from = start) => integers(rows.map((row) => row.slice(from, start + piece)));
      const outputs = await session.run(
        declared({
          input_ids: cut(ids),
          attention_mask: cut(mask, 0),
          position_ids: cut(positions),
          ...cache,
        }),
      );
      cache = mapValues(cache, (_, name) => outputs[name.replace(/^past(_key_values)?/, "present")]);
      const width = outputs.logits.shape[2];
      for (const place of range(texts.length * piece)) {
        const text = Math.floor(place / piece);
        if (mask[text][start + (place % piece)])
          logits[text].push(...outputs.logits.data.subarray(place * width, (place + 1) * width));
      }
      start += piece;
    }
    return logits;
  }

  /** One text from its start, with nothing copied afterwards: for timing. */
  const prefill = (text) =>
    session.run(
      declared({
        input_ids: integers([text]),
        attention_mask: integers([text.map(() => 1)]),
        position_ids: integers([range(text.length)]),
        ...emptyCache(1),
      }),
    );

  const widened = (value) =>
    value.dtype === "int32" ? tensorOf("int64", value.shape, numbersOf(value)) : value;
  try {
    return await work({ decode, prefill, run: (feeds) => session.run(declared(mapValues(feeds, widened))) });
  } finally {
    await session.release();
  }
}

export const textsOf = ({ input_ids }) => {
  const [samples, tokens] = input_ids.shape;
  return range(samples).map((sample) => numbersOf(input_ids).slice(sample * tokens, (sample + 1) * tokens));
};
