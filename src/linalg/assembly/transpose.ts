import { at, get, set, STRIP } from "./lanes";

/** to[column, row] = from[row, column]. */
export function transpose(
  from: usize,
  fromStride: i32,
  to: usize,
  toStride: i32,
  rows: i32,
  columns: i32,
): void {
  const wholeRows = rows & ~3;
  const wholeColumns = columns & ~3;
  // A band of rows fills whole cache lines of `to`.
  for (let band = 0; band < wholeRows; band += STRIP) {
    const end = min(band + STRIP, wholeRows);
    for (let column = 0; column < wholeColumns; column += 4) {
      for (let row = band; row < end; row += 4) {
        const tile = at(from, row * fromStride + column);
        inline.always(transposeTile(tile, fromStride, at(to, column * toStride + row), toStride));
      }
    }
  }
  for (let row = 0; row < rows; row++) {
    for (let column = row < wholeRows ? wholeColumns : 0; column < columns; column++)
      set(to, column * toStride + row, get(from, row * fromStride + column));
  }
}

function transposeTile(from: usize, fromStride: i32, to: usize, toStride: i32): void {
  const a = v128.load(from);
  const b = v128.load(at(from, fromStride));
  const c = v128.load(at(from, 2 * fromStride));
  const d = v128.load(at(from, 3 * fromStride));
  const lowAB = f32x4.shuffle(a, b, 0, 4, 1, 5);
  const lowCD = f32x4.shuffle(c, d, 0, 4, 1, 5);
  const highAB = f32x4.shuffle(a, b, 2, 6, 3, 7);
  const highCD = f32x4.shuffle(c, d, 2, 6, 3, 7);
  v128.store(to, f64x2.shuffle(lowAB, lowCD, 0, 2));
  v128.store(at(to, toStride), f64x2.shuffle(lowAB, lowCD, 1, 3));
  v128.store(at(to, 2 * toStride), f64x2.shuffle(highAB, highCD, 0, 2));
  v128.store(at(to, 3 * toStride), f64x2.shuffle(highAB, highCD, 1, 3));
}
