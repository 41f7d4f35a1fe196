import path from "node:path";
import { parseDocument, stringify } from "yaml";
import { UserError } from "../../core/errors";
import { escapeMarkdown } from "../ui/plain-text";
import { mainFileOf } from "../workspace/model-files";
import { type Anchor, labelOf, linksIn, linkTo, relativeTo } from "./links";

// A notebook is a Markdown file: front matter, a generated opening, and then the user's notes under
// headings, each with a link to what they are about. After it is created, text is only ever inserted.

const VERSION = 1;
const FRONT_MATTER = /^\uFEFF?---\r?\n([^]*?)\r?\n---(?:\r?\n|$)/;
const GENERAL_HEADING = "## Notes";
/** A link has its own line below the heading: in one, a Ctrl-click would also go to the heading's definition. */
const HEADING = new RegExp(String.raw`^(?:${GENERAL_HEADING}|#{2,6} .*\s+^Open (\[.*\))\.)[ \t]*$`, "gm");

/** What a notebook is about: a run, or with no `run` the model itself. */
export interface Subject {
  model: string;
  run?: { id: string; record: string };
}

export interface Section extends Anchor {
  /** The heading's line in the notebook, from 0. */
  headingLine: number;
  /** The offset just after its last word. */
  end: number;
  /** As the user wrote it. Show it as plain text. */
  text: string;
}

export interface Notebook extends Subject {
  file: string;
  sections: Section[];
}

export function newNotebook(file: string, { model, run }: Subject, opening: string): string {
  const head = {
    "sparselens-note": VERSION,
    model: relativeTo(file, model),
    ...(run && { run: run.id, record: relativeTo(file, run.record) }),
  };
  return `---\n${stringify(head, { lineWidth: 0 })}---\n\n${opening}\n\n${GENERAL_HEADING}\n`;
}

export function parseNotebook(file: string, text: string): Notebook {
  const head = parseDocument(FRONT_MATTER.exec(text)?.[1] ?? "", { schema: "failsafe" });
  const [version, model, run, record] = ["sparselens-note", "model", "run", "record"].map((key) =>
    head.get(key),
  );
  if (head.errors.length > 0 || version !== String(VERSION) || typeof model !== "string") {
    throw new UserError({
      problem: `${file} is not a notebook that can be read.`,
      fix: `Its front matter needs "sparselens-note: ${VERSION}" and a model.`,
    });
  }
  const resolve = (relative: string) => path.resolve(path.dirname(file), relative);
  return {
    file,
    model: resolve(model),
    run:
      typeof run === "string" && typeof record === "string"
        ? { id: run, record: resolve(record) }
        : undefined,
    sections: sectionsIn(file, text),
  };
}

/** Headings of the user's own do not end a section. */
function sectionsIn(file: string, text: string): Section[] {
  const headings = [...text.matchAll(HEADING)].flatMap(({ 0: whole, 1: link, index }) => {
    const [{ layer, line, key } = {} as Anchor] = linksIn(file, link ?? "");
    const ours = link === undefined || layer !== undefined || line !== undefined;
    return ours ? [{ anchor: { layer, line, key }, start: index, bodyStart: index + whole.length }] : [];
  });
  return headings.map(({ anchor, start, bodyStart }, index) => {
    const body = text.slice(bodyStart, headings[index + 1]?.start).trimEnd();
    const headingLine = text.slice(0, start).split("\n").length - 1;
    return { ...anchor, headingLine, end: bodyStart + body.length, text: body.trim() };
  });
}

/** What to insert, and where, to add words under an anchor's heading. */
export function insertion(
  { file, model, run }: Omit<Notebook, "sections">,
  text: string,
  anchor: Anchor,
  words: string,
): { offset: number; text: string } {
  const section = sectionsIn(file, text).findLast(
    ({ layer, line, key }) => layer === anchor.layer && line === anchor.line && key === anchor.key,
  );
  if (section) return { offset: section.end, text: `\n\n${words}` };
  const label = labelOf(anchor);
  const target = anchor.layer !== undefined && run ? run.record : mainFileOf(model);
  const heading =
    label === undefined
      ? GENERAL_HEADING
      : `### ${escapeMarkdown(label)}\n\nOpen ${linkTo(file, target, label, anchor)}.`;
  return { offset: text.trimEnd().length, text: `\n\n${heading}\n\n${words}` };
}
