import { suite } from "./suite.js";

suite("redis");
