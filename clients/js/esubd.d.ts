export type Body = string | ArrayBuffer | ArrayBufferView | Blob;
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
export type CallOptions = {
    /**
     * Seconds, or `Infinity`. 30.
     */
    wait?: number;
    /**
     * The same id again joins the job, or returns its reply.
     */
    id?: string;
    /**
     * Lowest first. 512.
     */
    priority?: number;
    /**
     * Seconds to keep the job back.
     */
    delay?: number;
    /**
     * Seconds after which the job is dropped.
     */
    ttl?: number;
    /**
     * What workers can filter by.
     */
    label?: string;
    contentType?: string;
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
export declare class Client {
    #private;
    /**
     * @param {string | readonly string[]} addresses `HOST`, `HOST:PORT` or URLs, tried in turn.
     * @param {ClientOptions} options
     */
    constructor(addresses?: string | readonly string[], options?: ClientOptions);
    /**
     * Waits for the next reply on a key, for ever or for `wait` seconds.
     * @param {string} key
     * @param {KeyOptions & {wait?: number}} options
     * @returns {Promise<Reply>}
     */
    sub(key: string, { wait, ...options }?: KeyOptions & {
        wait?: number;
    }): Promise<Reply>;
    /**
     * Sends a reply. True if it was delivered, false if it was only stored.
     * @param {string} key
     * @param {Body} body
     * @param {KeyOptions & {psub?: boolean, store?: boolean, contentType?: string}} options
     * @returns {Promise<boolean>}
     */
    rep(key: string, body: Body, { psub, store, ...options }?: KeyOptions & {
        psub?: boolean;
        store?: boolean;
        contentType?: string;
    }): Promise<boolean>;
    /**
     * Adds a job, and resolves to its worker's reply.
     * @param {string} queue
     * @param {Body} body
     * @param {KeyOptions & CallOptions} options
     * @returns {Promise<Reply>}
     */
    call(queue: string, body?: Body, { wait, id, priority, delay, ttl, label, ...options }?: KeyOptions & CallOptions): Promise<Reply>;
    /**
     * Joins a key, and resolves to its replies. It reconnects by itself, unless it is replaced.
     * @param {string} key
     * @param {KeyOptions & PsubOptions} options
     * @returns {Promise<Psub>}
     */
    psub(key: string, options?: KeyOptions & PsubOptions): Promise<Psub>;
}
