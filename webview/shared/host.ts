import { useEffect, useState } from "preact/hooks";

const api = acquireVsCodeApi<{ version: number }>();
const STATE_VERSION = 1;

/** A panel's end of its conversation with the extension. */
export function connect<Sent, Received>() {
  /** Returns what stops the listening. */
  function listen(listener: (message: Received) => void): () => void {
    const onMessage = ({ data }: MessageEvent<Received>) => listener(data);
    addEventListener("message", onMessage);
    return () => removeEventListener("message", onMessage);
  }
  return {
    send: (message: Sent): void => api.postMessage(message),
    listen,
    /** Listens, and asks the extension for something to show. */
    begin(listener: (message: Received) => void): () => void {
      api.postMessage({ kind: "ready" });
      return listen(listener);
    },
  };
}

/** State that outlives a hidden panel and a reloaded window. Change it by naming the fields that differ. */
export function useSavedState<State extends object>(
  initial: State,
): [State, (change: Partial<State>) => void] {
  const [state, setState] = useState<State>(() => {
    const saved = api.getState();
    return saved?.version === STATE_VERSION ? { ...initial, ...saved } : initial;
  });
  useEffect(() => void api.setState({ ...state, version: STATE_VERSION }), [state]);
  return [state, (change) => setState((previous) => ({ ...previous, ...change }))];
}
