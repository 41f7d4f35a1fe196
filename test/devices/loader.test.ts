import { execFileSync } from "node:child_process";
import path from "node:path";
import { expect, test } from "vitest";
import { cudaPieces } from "../../src/jobs/cuda/pieces";
import { PROVIDER_FILES } from "../../src/jobs/cuda/provider";
import { setEnv } from "../support/devices";
import { tempFolder } from "../support/shared";

/** An empty shared library that is linked against these others. */
function compile(folder, name, ...needed) {
  const file = path.join(folder, name);
  const flags = [
    "-shared",
    `-Wl,-soname,${name},--no-as-needed`,
    "-o",
    file,
    ...needed,
    "-x",
    "c",
    "/dev/null",
  ];
  execFileSync("gcc", flags);
  return file;
}

test("an installed provider is asked what it needs, whichever CUDA it was built for", async () => {
  const [folder, onPath, elsewhere] = [tempFolder(), tempFolder(), tempFolder()];
  const needed = [compile(onPath, "libcudart.so.99"), compile(elsewhere, "libcublas.so.99")];
  compile(folder, PROVIDER_FILES[1], compile(folder, PROVIDER_FILES[0]), ...needed);
  setEnv({ LD_LIBRARY_PATH: onPath });
  const pieces = await cudaPieces({ folder, version: "1" }, "linux-x64");
  expect(pieces.filter(({ kind }) => kind === "provider" || kind === "library")).toMatchObject([
    { found: folder },
    { name: "libcudnn.so.9" },
    { name: "libcudart.so.99", found: needed[0] },
    { name: "libcublas.so.99", fix: expect.stringContaining("the CUDA 99 toolkit") },
  ]);
});
