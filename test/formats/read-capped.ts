// Reads each file that is named, and prints what happened to it. limits.test.ts runs this under a memory cap.
import path from "node:path";
import { readGgufHeader } from "../../src/formats/gguf/file";
import { readJsonObject } from "../../src/formats/json";
import { readNpy, readNpz } from "../../src/formats/npy";
import { readPicture } from "../../src/formats/pictures";
import { readSafetensors } from "../../src/formats/safetensors";
import { readSentencePiece } from "../../src/formats/sentencepiece";
import { readText } from "../../src/formats/text";

const READERS = {
  ".safetensors": readSafetensors,
  ".gguf": readGgufHeader,
  ".json": readJsonObject,
  ".model": readSentencePiece,
  ".npy": readNpy,
  ".npz": async (file) => (await readNpz(file)).forEach((read) => read()),
  ".png": readPicture,
  ".gz": readText,
  ".csv": readText,
};

const outcomes = {};
for (const file of process.argv.slice(2)) {
  outcomes[path.basename(file)] = await (async () => READERS[path.extname(file)](file))().then(
    () => "read",
    String,
  );
}
console.log(JSON.stringify(outcomes));
