// Small whole numbers side by side, each in `bits` bits (at most 8), starting from the first byte's lowest bit.

export const packedLength = (count: number, bits: number): number => Math.ceil((count * bits) / 8);

export function packBits(values: Uint8Array, bits: number): Uint8Array {
  const bytes = new Uint8Array(packedLength(values.length, bits));
  let pending = 0;
  let held = 0;
  let to = 0;
  for (let at = 0; at < values.length; at++) {
    pending |= values[at]! << held;
    held += bits;
    if (held < 8) continue;
    bytes[to++] = pending;
    pending >>= 8;
    held -= 8;
  }
  if (held > 0) bytes[to] = pending;
  return bytes;
}

export function unpackBits(bytes: Uint8Array, bits: number, count: number): Uint8Array {
  const values = new Uint8Array(count);
  const lowest = 2 ** bits - 1;
  let pending = 0;
  let held = 0;
  let from = 0;
  for (let at = 0; at < count; at++) {
    if (held < bits) {
      pending |= bytes[from++]! << held;
      held += 8;
    }
    values[at] = pending & lowest;
    pending >>= bits;
    held -= bits;
  }
  return values;
}
