/** A runtime that is given the graphs of other devices, which are in plain operators, and runs them on the CPU. */
export const withoutShortcuts = (runtime) => ({ device: "webgpu", run: runtime.run.bind(runtime) });
