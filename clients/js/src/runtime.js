const globalProcess = Reflect.get(globalThis, "process");

/** @type {any} Node's `process`, and not the stand-in that a bundler may give a page. */
export const node = globalProcess?.versions?.node ? globalProcess : undefined;
