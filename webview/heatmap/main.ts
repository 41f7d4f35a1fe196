import { h, render } from "preact";
import "../shared/base.css";
import { App } from "./app";
import "./heatmap.css";

render(h(App, {}), document.body);
