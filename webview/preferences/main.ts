import { h, render } from "preact";
import "../shared/base.css";
import { App } from "./app";
import "./preferences.css";

render(h(App, {}), document.body);
