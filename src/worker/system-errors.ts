import { codeOf, type Explanation } from "../core/errors";

/** File errors that are the user's to mend, wherever in a job they arise. */
export function explainSystemError(error: unknown): Explanation | undefined {
  const path = error instanceof Error && "path" in error ? String(error.path) : "The path";
  switch (codeOf(error)) {
    case "ENOENT":
      return { problem: `${path} does not exist.`, fix: "Check the path." };
    case "EISDIR":
      return { problem: `${path} is a folder, where a file is needed.`, fix: "Name a file." };
    case "ENOTDIR":
    case "EEXIST":
      return {
        problem: `${path} runs through a file, where a folder is needed.`,
        fix: "Choose another path.",
      };
    case "EACCES":
    case "EPERM":
    case "EROFS":
      return {
        problem: `${path} cannot be accessed.`,
        fix: "Check its permissions, or choose another place.",
      };
    case "EFBIG":
      return {
        problem: "The output is larger than a file may be here.",
        fix: "Write it to another disk, or raise the limit (ulimit -f).",
      };
    case "ENAMETOOLONG":
      return { problem: `${path} is too long a path.`, fix: "Choose a shorter one." };
    case "ENOSPC":
    case "EDQUOT":
      return {
        problem: "The disk is full.",
        fix: "Free some space and run the same command again, which resumes. Or write the output to another disk.",
      };
    default:
      return undefined;
  }
}
