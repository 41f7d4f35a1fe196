export * from "./budget";
export * from "./options";
export * from "./select";
