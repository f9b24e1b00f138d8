export type JobOptions = {
    /**
     * Lowest first. 512.
     */
    priority?: number;
    /**
     * Seconds to keep the job back.
     */
    delay?: number;
    /**
     * Keeps it back until then: Unix seconds, or RFC 3339.
     */
    at?: Date | number | string;
    /**
     * Seconds after which the job is dropped.
     */
    ttl?: number;
    /**
     * What workers can filter by.
     */
    label?: string;
    /**
     * Jobs of one group run in order, and groups take turns.
     */
    group?: string;
    /**
     * Deliveries before it is dead; 0 is unlimited.
     */
    maxAttempts?: number;
    /**
     * Seconds that one attempt may last.
     */
    timeout?: number;
    /**
     * Their names come out in lower case.
     */
    attributes?: Record<string, string>;
    /**
     * Handed to the worker, as is `tracestate`, if it is valid.
     */
    traceparent?: string;
    tracestate?: string;
    contentType?: string;
    signal?: AbortSignal;
};
export type Body = string | ArrayBuffer | ArrayBufferView | Blob | {
    json: unknown;
};
export declare class Reply {
    bytes: Uint8Array<ArrayBufferLike>;
    contentType: string | null;
    /**
     * @param {Uint8Array} bytes
     * @param {string | null} contentType Null on a psub, which carries none.
     */
    constructor(bytes: Uint8Array, contentType?: string | null);
    text(): string;
    /** @returns {unknown} */
    json(): unknown;
}
/** One delivery of a job. */
export declare class Job extends Reply {
    /** @type {string} */
    id: string;
    /** @type {string} */
    queue: string;
    /** @type {string} */
    lease: string;
    /** @type {number} 1 at first. */
    attempts: number;
    /** @type {string | undefined} */
    label: string | undefined;
    /** @type {string | undefined} */
    group: string | undefined;
    /** @type {string | undefined} */
    traceparent: string | undefined;
    /** @type {string | undefined} */
    tracestate: string | undefined;
    /** @type {Record<string, string>} */
    attributes: Record<string, string>;
    /** Whether a caller waits for the reply. */
    isCall: boolean;
    /** @type {string | undefined} The id of its call, unless that is live. */
    callId: string | undefined;
    /** In a worker, aborted once the handler's result is no longer wanted. */
    signal: AbortSignal;
    /** Adds to its call's output, and resolves when there is room for more. */
    emit: (value: unknown) => Promise<void>;
    /**
     * @param {Record<string, any>} fields As the server sends them.
     * @param {(value: unknown) => Promise<void>} emit
     * @param {AbortSignal} signal
     */
    constructor(fields: Record<string, any>, emit: (value: unknown) => Promise<void>, signal?: AbortSignal);
}
export type QueueSettings = Record<"lease" | "delay" | "retention" | "timeout" | "backoff" | "maxBackoff" | "maxAttempts" | "maxJobs" | "concurrency" | "groupConcurrency", number> & {
    rate: {
        jobs: number;
        per: number;
    } | null;
};
export type Schedule = {
    name: string;
    cron: string;
    zone: string;
    /**
     * As the server shows it.
     */
    job: Record<string, unknown>;
    /**
     * Its next five runs.
     */
    next: Date[];
};
/** Anything that the server refused, or that kept a request from it. The message is one line. */
export declare class EsubdError extends Error {
    /** Stable, such as `unreachable`, `unauthorized` or `unknown_key`. */
    code: string;
    detail: string;
    status: number | undefined;
    /** @type {string | undefined} Repeating the call with it joins the same job. */
    callId: string | undefined;
    /**
     * @param {string} code
     * @param {string} address
     * @param {string} detail
     * @param {number} [status]
     */
    constructor(code: string, address: string, detail: string, status?: number);
}
/** Thrown by a handler: its job is dead at once. */
export declare class Fail extends Error {
    name: string;
}
/** Thrown by a handler: its job runs again after `delay` seconds, with no attempt spent. */
export declare class Snooze extends Error {
    delay: number;
    name: string;
    /** @param {number} delay */
    constructor(delay: number);
}
export type ClientOptions = {
    /**
     * Opens the server.
     */
    apiToken?: string;
    /**
     * The default for keys and calls.
     */
    token?: string;
    /**
     * Seconds for an answer, beyond the wait that was asked for. 30.
     */
    timeout?: number;
    /**
     * Seconds for which a failing request is retried. 5.
     */
    retryFor?: number;
    /**
     * For runtimes with no global one.
     */
    WebSocket?: new (url: string) => object;
};
export type KeyOptions = {
    /**
     * Guards the key or the call.
     */
    token?: string;
    /**
     * Rejects with its reason. On a psub it acts as `stop()`.
     */
    signal?: AbortSignal;
};
export type CallEvent = Reply & {
    type: "output" | "retry" | "reply";
    attempts?: number;
};
export type PsubOptions = {
    /**
     * Join a pool.
     */
    shared?: boolean;
    /**
     * Send each receipt after the loop's body, not on arrival.
     */
    confirm?: boolean;
    /**
     * Start with the stored replies that were missed.
     */
    replay?: boolean;
};
export type Psub = AsyncIterable<Reply> & PsubControls;
export type PsubControls = {
    /**
     * Ends the loop, after the messages that already have a receipt.
     */
    stop: () => void;
    /**
     * Leaves, and passes those messages to the other members.
     */
    close: () => Promise<void>;
    /**
     * After closing: the ones that no other member took.
     */
    unread: readonly Reply[];
};
export type WorkOptions = {
    /**
     * Jobs at a time. 1.
     */
    concurrency?: number;
    /**
     * Seconds until a crashed worker's job goes to another. 30.
     */
    lease?: number;
    /**
     * Seconds before a failed job runs again. By default the queue's
     * backoff, and 1 for a call.
     */
    retryDelay?: number;
    /**
     * Seconds after which a handler is aborted, and its job has failed.
     */
    timeout?: number;
    /**
     * Only jobs with this label.
     */
    label?: string;
    /**
     * The name in `/workers`.
     */
    name?: string;
    /**
     * Stops the worker, in place of SIGTERM and Ctrl-C.
     */
    signal?: AbortSignal;
    /**
     * Seconds after a stop until running jobs are given back. `Infinity`.
     */
    grace?: number;
};
export type CallOptions = JobOptions & {
    wait?: number;
    id?: string;
    live?: boolean;
};
export type CallStatus = {
    state: "ready" | "delayed" | "leased" | "done" | "failed" | "cancelled";
    /**
     * The jobs before a ready one, up to 1,000.
     */
    ahead?: number;
    /**
     * Until it ends.
     */
    attempts?: number;
    reply?: Reply;
    reason?: string;
};
export type JobStatus = {
    job: Job;
    state: "ready" | "delayed" | "leased" | "dead";
    /**
     * The jobs before a ready one, up to 1,000.
     */
    ahead?: number;
    worker?: string;
    /**
     * Of its last failure.
     */
    reason?: string;
};
/**
 * `wait` is in seconds, or `Infinity`; 30. The same `id` again joins the job, or returns its reply.
 * A `live` call is faster, since it is not stored: it ends with its caller or its `wait`.
 * @typedef {JobOptions & {wait?: number, id?: string, live?: boolean}} CallOptions
 */
/**
 * @typedef {object} CallStatus
 * @property {"ready" | "delayed" | "leased" | "done" | "failed" | "cancelled"} state
 * @property {number} [ahead] The jobs before a ready one, up to 1,000.
 * @property {number} [attempts] Until it ends.
 * @property {Reply} [reply]
 * @property {string} [reason]
 */
/**
 * @typedef {object} JobStatus
 * @property {Job} job
 * @property {"ready" | "delayed" | "leased" | "dead"} state
 * @property {number} [ahead] The jobs before a ready one, up to 1,000.
 * @property {string} [worker]
 * @property {string} [reason] Of its last failure.
 */
export declare class Client {
    #private;
    /**
     * @param {string | readonly string[]} addresses `HOST`, `HOST:PORT` or URLs, tried in turn.
     * @param {ClientOptions} options
     */
    constructor(addresses?: string | readonly string[], options?: ClientOptions);
    /**
     * Adds a job, and resolves to its worker's reply.
     * @param {string} queue
     * @param {Body} body
     * @param {KeyOptions & CallOptions} options
     * @returns {Promise<Reply>}
     */
    call(queue: string, body?: Body, { wait, id, live, token, ...options }?: KeyOptions & CallOptions): Promise<Reply>;
    /**
     * As `call`, with JSON both ways. An empty reply is null.
     * @param {string} queue
     * @param {unknown} [value]
     * @param {KeyOptions & CallOptions} [options]
     * @returns {Promise<unknown>}
     */
    callJson(queue: string, value?: unknown, options?: KeyOptions & CallOptions): Promise<unknown>;
    /**
     * Starts a call, and resolves to its id once it is on disk.
     * @param {string} queue
     * @param {Body} body
     * @param {KeyOptions & JobOptions & {id?: string}} options
     */
    startCall(queue: string, body?: Body, { id, token, ...options }?: KeyOptions & JobOptions & {
        id?: string;
    }): Promise<string>;
    /**
     * The reply to a call that was started before. It fails as `call` does.
     * @param {string} queue
     * @param {string} id
     * @param {KeyOptions & {wait?: number}} options
     * @returns {Promise<Reply>}
     */
    waitCall(queue: string, id: string, { wait, ...options }?: KeyOptions & {
        wait?: number;
    }): Promise<Reply>;
    /**
     * A call's events from the first, through any outage. It fails as `call` does.
     * @param {string} queue
     * @param {string} id
     * @param {KeyOptions} options
     */
    events(queue: string, id: string, options?: KeyOptions): AsyncGenerator<CallEvent, void, any>;
    /**
     * `startCall`, and then `events`. Leaving the loop does not cancel the call.
     * @param {string} queue
     * @param {Body} body
     * @param {KeyOptions & JobOptions & {id?: string}} options
     */
    stream(queue: string, body?: Body, options?: KeyOptions & JobOptions & {
        id?: string;
    }): AsyncGenerator<CallEvent, void, any>;
    /**
     * Null if there is no such call, or its outcome has expired.
     * @param {string} queue
     * @param {string} id
     * @param {KeyOptions} options
     * @returns {Promise<CallStatus | null>}
     */
    callStatus(queue: string, id: string, options?: KeyOptions): Promise<CallStatus | null>;
    /**
     * Ends a call, and tells its worker. False if it had ended, or there is none.
     * @param {string} queue
     * @param {string} id
     * @param {KeyOptions} options
     */
    cancelCall(queue: string, id: string, options?: KeyOptions): Promise<boolean>;
    /**
     * Adds a job, and resolves to its id once it is on disk. Only with `unique` is it sent again
     * after a failure that may have let it through.
     * @param {string} queue
     * @param {Body} body
     * @param {JobOptions & {unique?: string}} options
     */
    push(queue: string, body?: Body, { unique, ...options }?: JobOptions & {
        unique?: string;
    }): Promise<string>;
    /**
     * Null once the job is finished. Like the next two, it needs the admin token.
     * @param {string} queue
     * @param {string} id
     * @returns {Promise<JobStatus | null>}
     */
    jobStatus(queue: string, id: string): Promise<JobStatus | null>;
    /**
     * Removes a job in any state, and tells its worker. False if it was finished.
     * @param {string} queue
     * @param {string} id
     */
    cancelJob(queue: string, id: string): Promise<boolean>;
    /**
     * Makes a dead or delayed job ready. False if it is neither.
     * @param {string} queue
     * @param {string} id
     */
    retryJob(queue: string, id: string): Promise<boolean>;
    /**
     * Leases a job from the first queue that has one, or resolves to null after `wait`.
     * @param {string | readonly string[]} queues
     * @param {{wait?: number, lease?: number, label?: string, worker?: string, signal?: AbortSignal}} options
     */
    take(queues: string | readonly string[], { wait, lease, label, worker, signal, ...unknown }?: {
        wait?: number;
        lease?: number;
        label?: string;
        worker?: string;
        signal?: AbortSignal;
    }): Promise<Job | null>;
    /**
     * Finishes a job. If it is a call, `reply` is the answer.
     * @param {Job} job
     * @param {Body} [reply]
     * @param {{contentType?: string}} options
     */
    ack(job: Job, reply?: Body, { contentType, ...unknown }?: {
        contentType?: string;
    }): Promise<void>;
    /**
     * Gives a job back as a failed attempt; as the last if `final`; as none if `count` is false.
     * @param {Job} job
     * @param {string} reason
     * @param {{delay?: number | "backoff", front?: boolean, final?: boolean, count?: boolean}} options
     */
    nack(job: Job, reason?: string, { delay, front, final, count, ...unknown }?: {
        delay?: number | "backoff";
        front?: boolean;
        final?: boolean;
        count?: boolean;
    }): Promise<void>;
    /**
     * Makes the lease end `lease` seconds from now; by default, the queue's setting.
     * @param {Job} job
     * @param {number} [lease]
     */
    extend(job: Job, lease?: number): Promise<void>;
    /**
     * Runs `handler` for each job, and resolves once it has been stopped and its jobs are settled.
     * @param {string | readonly string[]} queues
     * @param {(job: Job) => unknown} handler What it returns answers a call.
     * @param {WorkOptions} options
     */
    work(queues: string | readonly string[], handler: (job: Job) => unknown, options?: WorkOptions): Promise<void>;
    /**
     * Changes the settings that are named, and resolves to them all. Like schedules, it needs the
     * admin token.
     * @param {string} queue
     * @param {Partial<QueueSettings>} settings
     * @returns {Promise<QueueSettings>}
     */
    configure(queue: string, settings?: Partial<QueueSettings>): Promise<QueueSettings>;
    /**
     * Has a job pushed at each instant of `cron`. The same name again replaces it.
     * @param {string} queue
     * @param {string} name
     * @param {string} cron
     * @param {Body} body
     * @param {Omit<JobOptions, "at" | "signal"> & {zone?: string, unique?: string}} options
     * @returns {Promise<Schedule>}
     */
    setSchedule(queue: string, name: string, cron: string, body?: Body, { zone, ...options }?: Omit<JobOptions, "at" | "signal"> & {
        zone?: string;
        unique?: string;
    }): Promise<Schedule>;
    /**
     * @param {string} queue
     * @returns {Promise<Schedule[]>} By name.
     */
    schedules(queue: string): Promise<Schedule[]>;
    /**
     * False if there was none. The jobs that it has pushed stay.
     * @param {string} queue
     * @param {string} name
     */
    deleteSchedule(queue: string, name: string): Promise<boolean>;
    /**
     * Waits for the next reply on a key, for ever or for `wait` seconds.
     * @param {string} key
     * @param {KeyOptions & {wait?: number}} options
     * @returns {Promise<Reply>}
     */
    sub(key: string, { wait, token, signal, ...unknown }?: KeyOptions & {
        wait?: number;
    }): Promise<Reply>;
    /**
     * Sends a reply. True if it was delivered, false if it was only stored.
     * @param {string} key
     * @param {Body} body
     * @param {KeyOptions & {psub?: boolean, store?: boolean, contentType?: string}} options
     * @returns {Promise<boolean>}
     */
    rep(key: string, body: Body, { psub, store, contentType, token, signal, ...unknown }?: KeyOptions & {
        psub?: boolean;
        store?: boolean;
        contentType?: string;
    }): Promise<boolean>;
    /**
     * The oldest stored reply after the `seq` in `after`, or null if there is none within `wait`.
     * A reply that came meanwhile and was not stored has `after` as its `seq`.
     * @param {string} key
     * @param {KeyOptions & {after?: number, wait?: number}} options
     * @returns {Promise<(Reply & {seq: number}) | null>}
     */
    rsub(key: string, { after, wait, ...options }?: KeyOptions & {
        after?: number;
        wait?: number;
    }): Promise<(Reply & {
        seq: number;
    }) | null>;
    /**
     * Drops the replies that are stored under the key and the token.
     * @param {string} key
     * @param {KeyOptions} options
     */
    forget(key: string, options?: KeyOptions): Promise<void>;
    /**
     * Joins a key, and resolves to its replies. It reconnects by itself, unless it is replaced.
     * @param {string} key
     * @param {KeyOptions & PsubOptions} options
     * @returns {Promise<Psub>}
     */
    psub(key: string, { token, signal, shared, confirm, replay, ...unknown }?: KeyOptions & PsubOptions): Promise<Psub>;
}
/**
 * A token that opens the routes in `allow`, such as "POST /call/chat", for `ttl` seconds.
 * @param {string | readonly string[]} allow
 * @param {{secret: string, ttl?: number}} options `secret` is the server's `ESUB_GRANT_SECRET`. Of
 *   several that are joined by commas, the first signs.
 */
export declare function grant(allow: string | readonly string[], options: {
    secret: string;
    ttl?: number;
}): Promise<string>;
