// Prints the modules in src/ as one, so that a page needs a single file and no build step.

import { readFileSync } from "node:fs";

const read = (name) => readFileSync(new URL(`src/${name}`, import.meta.url), "utf8");
const IMPORT = /^(?:import|export) \{([^}]*)\} from "\.\/(.*)";\n/gm;
const TYPE_IMPORT = /^\/\*\* @import .*\n/gm;

const index = read("index.js");
const exported = [...index.matchAll(IMPORT)].flatMap((match) => match[1].match(/\w+/g));
const seen = new Set();

/** A module's text, after that of the modules which it imports. */
function join(source) {
  const imported = [...source.matchAll(IMPORT)].flatMap(([, , name]) =>
    seen.has(name) ? [] : (seen.add(name), join(read(name))),
  );
  const own = source
    .replace(IMPORT, "")
    .replace(TYPE_IMPORT, "")
    .replace(/^export ((?:async )?\w+ (\w+))/gm, (all, rest, name) => (exported.includes(name) ? all : rest));
  return [...imported, own];
}

const HEADER = "// Client for esubd, in browsers and Node. Generated from src/ by `npm run build`: edit those files.\n";
console.log([HEADER, ...join(index)].join("\n").replace(/\n{3,}/g, "\n\n").trimEnd());
