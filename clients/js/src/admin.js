// A queue's settings and schedules, in the server's words and in ours.

import { readJobOptions, refuseUnknown, segment, toName } from "./arguments.js";
import { contentFields, toContent } from "./content.js";
/** @import { JobOptions } from "./arguments.js" */
/** @import { Body } from "./content.js" */

/**
 * @typedef {Record<"lease" | "delay" | "retention" | "timeout" | "backoff" | "maxBackoff" |
 *   "maxAttempts" | "maxJobs" | "concurrency" | "groupConcurrency", number> &
 *   {rate: {jobs: number, per: number} | null}} QueueSettings
 */

/**
 * @typedef {object} Schedule
 * @property {string} name
 * @property {string} cron
 * @property {string} zone
 * @property {Record<string, unknown>} job As the server shows it.
 * @property {Date[]} next Its next five runs.
 */

/** @type {(fields: object, from: RegExp, to: (part: string) => string) => any} */
const renamed = (fields, from, to) =>
  Object.fromEntries(Object.entries(fields).map(([name, value]) => [name.replace(from, to), value]));

/** @type {(settings: Partial<QueueSettings>) => object} */
export const settingsFields = (settings) => renamed(settings, /[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);

/** @type {(queue: any) => QueueSettings} */
export const settingsOf = ({ settings }) => renamed(settings, /_./g, (part) => part[1].toUpperCase());

/** @type {(queue: string, name: string) => string} */
export const schedulePath = (queue, name) => `/queues/${segment(queue)}/schedules/${segment(name)}`;

/** @type {(fields: any) => Schedule} */
export const scheduleOf = ({ name, cron, zone, job, next }) => ({
  name,
  cron,
  zone,
  job,
  next: next.map((/** @type {number} */ time) => new Date(time * 1000)),
});

/**
 * @param {Body} given
 * @param {JobOptions & {unique?: string}} options
 */
export async function scheduledJob(given, { unique, ...options }) {
  const { query, attributes, trace, contentType: type, unknown } = readJobOptions(options);
  refuseUnknown(unknown);
  const { body, contentType } = toContent(given, type);
  const content = contentFields(body instanceof Blob ? await body.arrayBuffer() : body, contentType);
  return { ...query, unique: toName(unique, "unique") || undefined, attributes, ...trace, ...content };
}
