// Names come from files that anyone may have written. These keep them from being read as markup.

/** Notifications turn `[label](command:…)` into a live link. */
export const withoutLinks = (text: string): string => text.replaceAll("](", "]\u200b(");

/** Labels turn `$(name)` into an icon. */
export const withoutIcons = (text: string): string => text.replaceAll("$(", "$\u200b(");

/** One line of Markdown that shows exactly this text. */
export const escapeMarkdown = (text: string): string =>
  text.replace(/[\r\n]+/g, " ").replace(/[\\`*[\]<>&|~#!$]|(?<![a-z\d])_|_(?![a-z\d])/gi, "\\$&");
