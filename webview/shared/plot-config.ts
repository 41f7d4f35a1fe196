import type { ChartConfiguration, ChartDataset, Plugin, PointStyle, Tick } from "chart.js";
import { formatCompact } from "./format";
import { seriesColour, type Theme } from "./theme";

declare module "chart.js" {
  interface PluginOptionsByType<TType> {
    annotations: { theme: Theme };
  }
}

export interface Point {
  x: number;
  y: number;
  /** Drawn as a whisker of this length either way. */
  stderr?: number;
  /** What its tooltip says. */
  tip: string;
  /** Written beside it. */
  label?: string;
  /** Handed back when it is clicked. */
  key?: string;
}

export interface Series {
  name: string;
  points: Point[];
  look: "line" | "dashed" | "trace" | "front" | "star" | "dots" | "specks" | "rings" | "bars";
  /** Its place among the theme's colours and the point shapes. */
  style: number;
  /** Left out of the legend. */
  unlisted?: boolean;
}

export interface Axis {
  title: string;
  log?: boolean;
  /** Ticks fall on whole numbers only. */
  whole?: boolean;
  min?: number;
  max?: number;
  format?(value: number): string;
}

/** A chart, with none of chart.js's vocabulary. */
export interface PlotSpec {
  x: Axis;
  y: Axis;
  series: Series[];
  /** By default a lone series has no legend. */
  alwaysLegend?: boolean;
}

const SHAPES: PointStyle[] = ["circle", "rect", "triangle", "rectRot", "rectRounded"];
const RADII = { line: 3, dashed: 3, trace: 0, dots: 5, specks: 1.5, rings: 5, front: 5, star: 7 };

function datasetOf(
  { name, points, look, style }: Series,
  theme: Theme,
): ChartDataset<"scatter" | "bar", Point[]> {
  const colour = seriesColour(theme, style);
  const common = { label: name, data: points, borderColor: colour, backgroundColor: colour };
  if (look === "bars") return { ...common, type: "bar", barPercentage: 1, categoryPercentage: 0.9 };
  return {
    ...common,
    showLine: look === "line" || look === "dashed" || look === "trace" || look === "front",
    borderWidth: 1.5,
    borderDash: look === "dashed" ? [4, 3] : [],
    pointStyle: look === "star" ? "star" : SHAPES[style % SHAPES.length],
    pointRadius: RADII[look],
    pointHoverRadius: RADII[look] + 2,
    pointBackgroundColor: look === "dashed" || look === "rings" ? theme.background : colour,
    clip: false,
  };
}

function axisOf({ title, log, whole, min, max, format = formatCompact }: Axis, theme: Theme) {
  // A log axis has a tick at every digit. Naming the powers of ten, the twos and the fives is plenty.
  function named(value: number, all: readonly Tick[]): boolean {
    const decades = log ? Math.log10(all.at(-1)!.value / all[0]!.value) : 0;
    return decades < 1 || (decades < 3 ? /^[125]\.0e/ : /^1\.0e/).test(value.toExponential(1));
  }
  return {
    type: log ? ("logarithmic" as const) : ("linear" as const),
    min,
    max,
    offset: false,
    title: { display: true, text: title, color: theme.muted },
    grid: {
      offset: false,
      color: ({ tick }: { tick?: { label?: unknown } }) => (tick?.label ? theme.grid : "#0000"),
    },
    border: { color: theme.grid },
    ticks: {
      color: theme.muted,
      maxRotation: 0,
      autoSkip: !log,
      precision: whole ? 0 : undefined,
      callback: (value: number | string, _: number, all: Tick[]) =>
        named(Number(value), all) ? format(Number(value)) : "",
    },
  };
}

/** Draws what chart.js has no option for: a background that exports keep, whiskers and point labels. */
const annotations: Plugin<"scatter" | "bar", { theme: Theme }> = {
  id: "annotations",
  beforeDraw({ ctx, width, height }, _, { theme }) {
    ctx.fillStyle = theme.background;
    ctx.fillRect(0, 0, width, height);
  },
  afterDatasetDraw({ ctx, data, scales, chartArea }, { index, meta }, { theme }) {
    const dataset = data.datasets[index]!;
    const heightOf = (value: number) =>
      Math.min(Math.max(scales.y!.getPixelForValue(value) || Infinity, chartArea.top), chartArea.bottom);
    ctx.save();
    Object.assign(ctx, {
      strokeStyle: dataset.borderColor,
      fillStyle: theme.text,
      font: `11px ${theme.font}`,
    });
    (dataset.data as Point[]).forEach(({ y: value, stderr, label }, at) => {
      const { x, y } = meta.data[at]!;
      if (stderr) {
        const [top, bottom] = [heightOf(value + stderr), heightOf(value - stderr)];
        ctx.stroke(new Path2D(`M${x - 3} ${top}h6m-3 0V${bottom}m-3 0h6`));
      }
      if (label) {
        ctx.textAlign = x + 9 + ctx.measureText(label).width > chartArea.right ? "right" : "left";
        ctx.fillText(label, x + (ctx.textAlign === "left" ? 9 : -9), y + 4);
      }
    });
    ctx.restore();
  },
};

export function configOf(
  { x, y, series, alwaysLegend }: PlotSpec,
  theme: Theme,
): ChartConfiguration<"scatter" | "bar", Point[]> {
  const drawable = series
    .map((one) => ({ ...one, points: one.points.filter((point) => !y.log || point.y > 0) }))
    .filter(({ points }) => points.length > 0);
  return {
    type: "scatter",
    data: { datasets: drawable.map((one) => datasetOf(one, theme)) },
    plugins: [annotations],
    options: {
      animation: false,
      maintainAspectRatio: false,
      layout: { padding: { top: 8, right: 8 } },
      interaction: { mode: "nearest", intersect: false },
      scales: { x: axisOf(x, theme), y: axisOf(y, theme) },
      plugins: {
        annotations: { theme },
        legend: {
          display: alwaysLegend || drawable.filter(({ unlisted }) => !unlisted).length > 1,
          position: "bottom",
          labels: {
            color: theme.text,
            usePointStyle: true,
            boxHeight: 7,
            filter: ({ datasetIndex }) => !drawable[datasetIndex!]?.unlisted,
          },
        },
        tooltip: {
          displayColors: false,
          backgroundColor: theme.background,
          bodyColor: theme.text,
          borderColor: theme.muted,
          borderWidth: 1,
          cornerRadius: 3,
          callbacks: { title: () => "", label: ({ raw }) => (raw as Point).tip.split("\n") },
        },
      },
    },
  };
}
