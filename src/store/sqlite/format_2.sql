-- Adding a column rewrites no row, and one that is NULL takes a byte.
ALTER TABLE jobs ADD COLUMN max_attempts INTEGER; -- NULL: the queue's
ALTER TABLE jobs ADD COLUMN timeout INTEGER;      -- NULL: the queue's
ALTER TABLE jobs ADD COLUMN cutoff INTEGER;       -- when the current delivery times out
ALTER TABLE jobs ADD COLUMN failed INTEGER;
ALTER TABLE jobs ADD COLUMN call_id TEXT;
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

-- A row for each group that has a job which is ready, leased, or delayed after a delivery. Its
-- ready jobs have the state 5, with its id as their rank, so that they form a line of their own.
CREATE TABLE groups (
    id INTEGER PRIMARY KEY,
    generation INTEGER NOT NULL,
    name TEXT NOT NULL,
    ready INTEGER NOT NULL,
    leased INTEGER NOT NULL,
    resting INTEGER NOT NULL,    -- delayed after a delivery
    turn INTEGER NOT NULL,
    oldest INTEGER,              -- when its oldest ready job was pushed
    offered INTEGER,             -- its next job, unless the group has no room for it
    priority INTEGER,            -- of that job
    label TEXT                   -- of that job
);
CREATE UNIQUE INDEX groups_by_name ON groups (generation, name);
CREATE INDEX groups_in_turn ON groups (generation, priority, turn) WHERE offered IS NOT NULL;
CREATE INDEX groups_by_label ON groups (generation, label, priority, turn) WHERE label IS NOT NULL;
CREATE INDEX groups_by_age ON groups (generation, oldest) WHERE oldest IS NOT NULL;

CREATE TABLE schedules (
    queue TEXT NOT NULL,
    name TEXT NOT NULL,
    next INTEGER NOT NULL,
    spec BLOB NOT NULL,
    PRIMARY KEY (queue, name)
);
CREATE INDEX schedules_by_next ON schedules (next);

CREATE TABLE streams (
    id INTEGER PRIMARY KEY,
    key TEXT UNIQUE,             -- NULL once it has ended, while its rows are being deleted
    expires INTEGER,
    state TEXT NOT NULL          -- JSON
);
CREATE INDEX streams_by_expiry ON streams (expires) WHERE expires IS NOT NULL;
CREATE TABLE chunks (
    stream INTEGER NOT NULL,
    stop INTEGER NOT NULL,       -- the position after its last byte
    data BLOB NOT NULL
);
CREATE UNIQUE INDEX chunks_in_order ON chunks (stream, stop);
CREATE TABLE producers (
    stream INTEGER NOT NULL,
    name TEXT NOT NULL,
    epoch INTEGER NOT NULL,
    seq INTEGER NOT NULL,
    stop INTEGER NOT NULL,       -- the tail after its last append
    PRIMARY KEY (stream, name)
) WITHOUT ROWID;
CREATE INDEX producers_by_age ON producers (stream, stop);
