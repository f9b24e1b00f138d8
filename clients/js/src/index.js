export { Client } from "./client.js";
export { Job, Reply } from "./content.js";
export { EsubdError, Fail, Snooze } from "./errors.js";
export { grant } from "./grant.js";
