import { h, render } from "preact";
import "../shared/base.css";
import { App } from "./app";

render(h(App, {}), document.body);
