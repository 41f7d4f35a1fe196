export * from "./elementwise";
export * from "./expr";
export * from "./layout";
export * from "./program";
export * from "./reductions";
export * from "./windows";
