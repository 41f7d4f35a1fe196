export * from "./coupling";
export * from "./gates";
export * from "./padding";
export * from "./sizes";
export * from "./slicing";
