import type { Tensor } from "../core/tensor";

export function addInto({ data: sum }: Tensor, { data: term }: Tensor): void {
  for (let i = 0; i < sum.length; i++) sum[i]! += term[i]!;
}

export function scale({ data }: Tensor, factor: number): void {
  for (let i = 0; i < data.length; i++) data[i]! *= factor;
}

export function squaredNorm({ data }: Tensor): number {
  let sum = 0;
  for (let i = 0; i < data.length; i++) sum += data[i]! * data[i]!;
  return sum;
}
