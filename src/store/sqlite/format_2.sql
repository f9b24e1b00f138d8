-- Adding a column rewrites no row, and one that is NULL takes a byte.
ALTER TABLE jobs ADD COLUMN max_attempts INTEGER; -- NULL: the queue's
ALTER TABLE jobs ADD COLUMN timeout INTEGER;      -- NULL: the queue's
ALTER TABLE jobs ADD COLUMN cutoff INTEGER;       -- when the current delivery times out
ALTER TABLE jobs ADD COLUMN failed INTEGER;
ALTER TABLE jobs ADD COLUMN call_id TEXT;
-- Reserved.
ALTER TABLE jobs ADD COLUMN group_key TEXT;
ALTER TABLE jobs ADD COLUMN traceparent TEXT;
ALTER TABLE jobs ADD COLUMN tracestate TEXT;

-- A call and its reply share a row, filed by job, so the calls of one commit share their pages.
ALTER TABLE calls RENAME TO calls_1;
CREATE TABLE calls (
    job INTEGER PRIMARY KEY,
    key TEXT NOT NULL,
    token BLOB NOT NULL,
    secret TEXT NOT NULL,
    expires INTEGER,             -- NULL while the job is ready, delayed or leased
    failure TEXT,
    cancelled INTEGER NOT NULL DEFAULT 0,
    reply INTEGER,               -- its sequence number
    missed INTEGER,              -- NULL, like the rest, for a reply that format 1 put in replies
    size INTEGER,
    content_type TEXT,
    body BLOB
);
CREATE UNIQUE INDEX calls_by_key ON calls (key);
-- Nothing here sorts, which would take a temporary folder or much memory. The old index gives
-- the calls that have ended in about the order of their jobs.
CREATE INDEX calls_ended ON calls (expires) WHERE expires IS NOT NULL;
INSERT OR FAIL INTO calls (job, key, token, secret, expires, failure, reply)
    SELECT job, key, token, secret, expires, failure, reply FROM calls_1
    INDEXED BY calls_by_expiry WHERE expires IS NOT NULL;
INSERT OR FAIL INTO calls (job, key, token, secret)
    SELECT job, key, token, secret FROM calls_1 WHERE expires IS NULL;
DROP TABLE calls_1;
