export * from "./elementwise";
export * from "./expr";
export * from "./gradients";
export * from "./layout";
export * from "./program";
export * from "./reductions";
export * from "./substitute";
export * from "./windows";
