import * as vscode from "vscode";
import { Cancelled } from "../../worker/client";

/** The user pressed the back button. */
export class WentBack extends Cancelled {}

/** Asks a question on the side. False if the user went back from it. */
export async function untilBack(ask: () => Promise<unknown>): Promise<boolean> {
  try {
    await ask();
    return true;
  } catch (error) {
    if (error instanceof WentBack) return false;
    throw error;
  }
}

/** One row. Without a value it only informs, and cannot be accepted. */
export interface Choice<Value> extends vscode.QuickPickItem {
  value?: Value;
  /** A heading over this row, and over those next to it that have the same. */
  group?: string;
}

/** Where a question stands in a flow of several. */
export interface Position {
  title: string;
  step?: number;
  totalSteps?: number;
  canGoBack?: boolean;
}

export interface Question<Value> extends Position {
  placeholder: string;
  /** The row that is `picked` starts out active. */
  choices: Choice<Value>[] | Promise<Choice<Value>[]>;
  /** Makes a row from what the user has typed, in place of filtering. */
  typed?(text: string): Choice<Value>;
}

const withHeadings = <Value>(choices: Choice<Value>[]): Choice<Value>[] =>
  choices.flatMap((choice, index) =>
    choice.group && choice.group !== choices[index - 1]?.group
      ? [{ label: choice.group, kind: vscode.QuickPickItemKind.Separator }, choice]
      : choice,
  );

/** Throws Cancelled if the user dismisses the question, and WentBack for the back button. */
export function pick<Value>({ placeholder, choices, typed, ...position }: Question<Value>): Promise<Value> {
  const box = vscode.window.createQuickPick<Choice<Value>>();
  Object.assign(box, { placeholder, busy: true, matchOnDescription: true });
  const typedRow = () => (box.value.trim() ? typed?.(box.value.trim()) : undefined);
  return ask(box, position, async (answer) => {
    box.onDidAccept(() => {
      // Enter can arrive before the row for the last keystroke is shown, so the text itself decides.
      const value = (typedRow() ?? box.selectedItems[0])?.value;
      if (value !== undefined) answer(value);
    });
    const listed = withHeadings(await choices);
    const list = () => {
      const row = typedRow();
      box.items = row ? [{ ...row, alwaysShow: true }] : listed;
    };
    list();
    const active = box.items.find((choice) => choice.picked);
    if (active && !box.value) box.activeItems = [active];
    if (typed) box.onDidChangeValue(list);
    box.busy = false;
  });
}

/** Asks for one or more of the rows. Those that are `picked` start out ticked. Throws as `pick` does. */
export function pickMany<Value>(
  placeholder: string,
  choices: Choice<Value>[],
  position: Position,
): Promise<Value[]> {
  const box = vscode.window.createQuickPick<Choice<Value>>();
  Object.assign(box, { placeholder, canSelectMany: true, matchOnDescription: true, items: choices });
  box.selectedItems = choices.filter((choice) => choice.picked);
  return ask(box, position, async (answer) => {
    box.onDidAccept(
      () => box.selectedItems.length > 0 && answer(box.selectedItems.map(({ value }) => value!)),
    );
  });
}

export interface Prompt extends Position {
  prompt: string;
  value?: string;
  /** Says what is wrong with the text, if anything. */
  objection?(text: string): string | undefined;
}

/** Asks for a line of text. Throws as `pick` does. */
export function enter({ prompt, value = "", objection, ...position }: Prompt): Promise<string> {
  const box = vscode.window.createInputBox();
  Object.assign(box, { prompt, value });
  return ask(box, position, async (answer) => {
    const check = () => (box.validationMessage = objection?.(box.value.trim()));
    box.onDidChangeValue(check);
    box.onDidAccept(() => check() ?? answer(box.value.trim()));
  });
}

function ask<Value>(
  box: vscode.InputBox | vscode.QuickPick<vscode.QuickPickItem>,
  { title, step, totalSteps, canGoBack }: Position,
  listen: (answer: (value: Value) => void) => Promise<void>,
): Promise<Value> {
  const buttons = canGoBack ? [vscode.QuickInputButtons.Back] : [];
  Object.assign(box, { title, step, totalSteps, buttons, ignoreFocusOut: true });
  return new Promise<Value>((resolve, reject) => {
    box.onDidTriggerButton(() => reject(new WentBack()));
    box.onDidHide(() => reject(new Cancelled()));
    listen(resolve).catch(reject);
    box.show();
  }).finally(() => box.dispose());
}

/** Asks for a file or folder. Throws Cancelled if the dialog is dismissed. */
export async function browse(options: vscode.OpenDialogOptions): Promise<string> {
  const [uri] = (await vscode.window.showOpenDialog(options)) ?? [];
  if (!uri) throw new Cancelled();
  return uri.fsPath;
}
