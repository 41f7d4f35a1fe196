// The sequential inner loops, in AssemblyScript. Every `usize` is an address; lengths and strides count entries.
export { markLowest } from "./select";
