import { h, render } from "preact";
import "../shared/base.css";
import { App } from "./app";
import "./heatmap.css";
import "./results/results.css";

render(h(App, {}), document.body);
