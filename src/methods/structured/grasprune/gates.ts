import { add, div, type Expr, mul, sigmoid, stopGradient, sub, tanh } from "../../../graph";

/** Has the mask's value, and the gradient of sigmoid(score / temperature), for dropped units too. */
export function straightThrough(mask: Expr, scores: Expr, temperature: number): Expr {
  const odds = sigmoid(div(scores, temperature));
  return add(mask, sub(odds, stopGradient(odds)));
}

/** A kept unit's scale, from 0.5 to 1.5. */
export const scaleOf = (u: Expr): Expr => add(mul(tanh(u), 0.5), 1);
