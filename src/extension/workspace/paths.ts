import { existsSync } from "node:fs";
import path from "node:path";

export const isWithin = (file: string, folder: string): boolean =>
  file === folder || file.startsWith(folder.endsWith(path.sep) ? folder : folder + path.sep);

/** `stem + extension`, or the first of `stem-2`, `stem-3`… that is not taken. */
export function unusedPath(
  stem: string,
  extension = "",
  taken: (file: string) => boolean = existsSync,
): string {
  for (let count = 1; ; count++) {
    const file = `${stem}${count === 1 ? "" : `-${count}`}${extension}`;
    if (!taken(file)) return file;
  }
}
