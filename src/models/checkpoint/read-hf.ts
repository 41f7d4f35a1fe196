import { readdir } from "node:fs/promises";
import path from "node:path";
import { UserError } from "../../core/errors";
import { statOrNothing } from "../../core/files";
import { tensor } from "../../core/tensor";
import { readTokenizerFiles } from "../../data/tokenizer";
import { damaged, readExtent, streamExtent } from "../../formats/bytes";
import { isObject, readJsonObject } from "../../formats/json";
import { decodeFloats } from "../../formats/precision";
import { precisionOfDtype, readSafetensors, type SafetensorsEntry } from "../../formats/safetensors";
import { readText } from "../../formats/text";
import { findConfig, INDEX, isWeights, noWeights, staysInside, WEIGHTS } from "./folder";
import { findSideFiles } from "./side-files";
import { partOf, type Shard, type Source, type StoredTensor } from "./source";

/** The weights files of a folder, and the tensors that its index promises in each. */
type Layout = Map<string, string[]>;

/** Reads a Hugging Face folder's headers. `files` are its config and weights. */
export async function readHf(given: string): Promise<{ source: Source; files: string[] }> {
  const { folder, file, config } = await findConfig(given);
  refuseQuantized(folder, config.quantization_config);
  const layout = await findLayout(folder, path.basename(given));
  const shards: Shard[] = [];
  for (const [name, promised] of layout) shards.push(await readShard(folder, name, promised));
  refuseRepeats(folder, shards);
  // Early checkpoints of these kinds do not say so in their config.
  if (shards.some(({ tensors }) => tensors.some(({ name }) => name.endsWith(".qweight"))))
    throw quantized(folder, " with GPTQ or AWQ");
  const sideFiles = await findSideFiles(folder);
  return {
    source: {
      path: folder,
      config,
      configText: readText(file),
      shards,
      sideFiles: () => sideFiles,
      tokenizerFiles: () => readTokenizerFiles(folder),
    },
    files: [file, ...shards.map(({ name }) => path.join(folder, name))],
  };
}

export function refuseQuantized(folder: string, quantization: unknown): void {
  if (!isObject(quantization)) return;
  const method =
    typeof quantization.quant_method === "string" ? ` with ${quantization.quant_method.toUpperCase()}` : "";
  throw quantized(folder, method);
}

const quantized = (folder: string, method: string) =>
  new UserError({
    problem: `${folder} was quantised${method}, so its weights are packed and cannot be pruned.`,
    fix: "Prune the model that it was made from, and quantise afterwards.",
  });

/** A file that the user named, else what transformers would load, else the only candidate. */
async function findLayout(folder: string, named: string): Promise<Layout> {
  const names = await readdir(folder);
  const candidates = names.filter(isWeights).sort();
  const alone = (name: string): Layout => new Map([[name, []]]);
  const chosen = candidates.find((name) => name === named) ?? candidates.find((name) => name === WEIGHTS);
  if (chosen === WEIGHTS) return alone(chosen);
  if (names.includes(INDEX)) {
    const layout = readIndex(path.join(folder, INDEX));
    if (!chosen || layout.has(chosen)) return layout;
  }
  const only = chosen ?? candidates[0];
  if (!only) throw noWeights(folder, names);
  if (/-of-0*([2-9]|[1-9]\d+)\.safetensors$/.test(only)) {
    throw new UserError({
      problem: `${folder} has shards such as ${only}, but no ${INDEX} that lists them.`,
      fix: "Download the index into that folder.",
    });
  }
  if (chosen || candidates.length === 1) return alone(only);
  throw new UserError({
    problem: `${folder} has several weights files (${candidates.join(", ")}), and none is ${WEIGHTS}.`,
    fix: "Name the one to use.",
  });
}

export function readIndex(file: string): Layout {
  const { weight_map: places } = readJsonObject(file);
  const layout: Layout = new Map();
  for (const [name, shard] of Object.entries(isObject(places) ? places : {})) {
    if (typeof shard !== "string") throw damaged(file, `it names no file for ${name}`);
    if (!layout.has(shard)) layout.set(shard, []);
    layout.get(shard)!.push(name);
  }
  if (layout.size === 0) throw damaged(file, "it has no weight_map");
  return new Map([...layout].sort(([a], [b]) => (a < b ? -1 : 1)));
}

async function readShard(folder: string, name: string, promised: string[]): Promise<Shard> {
  if (!(await staysInside(folder, name))) {
    throw new UserError({
      problem: `The weights file ${name} leads outside the model's folder, ${folder}.`,
      fix: "Copy the file into the folder, and refer to it there.",
    });
  }
  const file = path.resolve(folder, name);
  if (!(await statOrNothing(file))?.isFile()) {
    throw new UserError({
      problem: `The weights file ${name} is missing from ${folder}.`,
      fix: "Download it into that folder: the download may have been interrupted.",
    });
  }
  const { entries, metadata } = await readSafetensors(file);
  const present = new Set(entries.map((entry) => entry.name));
  const absent = promised.find((tensorName) => !present.has(tensorName));
  if (absent) {
    throw new UserError({
      problem: `${INDEX} places ${absent} in ${file}, which does not hold it.`,
      fix: "Download the index and all shards from the same revision.",
    });
  }
  return { name: path.relative(folder, file), metadata, tensors: entries.map(storedTensor) };
}

function refuseRepeats(folder: string, shards: Shard[]): void {
  const homes = new Map<string, string>();
  for (const shard of shards) {
    for (const { name } of shard.tensors) {
      if (homes.has(name)) {
        throw new UserError({
          problem: `In ${folder}, both ${homes.get(name)} and ${shard.name} hold ${name}.`,
          fix: "Download the index and all shards from the same revision.",
        });
      }
      homes.set(name, shard.name);
    }
  }
}

export function storedTensor({ name, dtype, shape, extent }: SafetensorsEntry): StoredTensor {
  return {
    name,
    dtype,
    shape,
    bytes: () => streamExtent(extent),
    async read(rows) {
      const precision = precisionOfDtype(dtype);
      const part = partOf(shape, extent, rows);
      if (precision) return tensor(part.shape, decodeFloats(precision, await readExtent(part.extent)));
      throw new UserError({
        problem: `${name} in ${extent.file} is stored as ${dtype}, and weights must be F32, F16 or BF16.`,
        fix: "Use a copy of the model in one of those types.",
      });
    },
  };
}
