-- One row of JSON for each queue, and under the empty name one for the store as a whole.
CREATE TABLE ledger (name TEXT PRIMARY KEY, state TEXT NOT NULL) WITHOUT ROWID;

CREATE TABLE jobs (
    id INTEGER PRIMARY KEY,
    generation INTEGER NOT NULL, -- names a queue from one purge to the next
    state INTEGER NOT NULL,      -- 0 ready, 1 delayed, 2 leased, 3 dead, 4 finished
    rank INTEGER NOT NULL,       -- ready: the priority; dead: 0; else when the state ends
    position INTEGER NOT NULL,   -- orders jobs of equal rank
    priority INTEGER NOT NULL,
    flags INTEGER NOT NULL,
    attempts INTEGER NOT NULL,
    deferrals INTEGER NOT NULL,
    lease INTEGER,
    expires INTEGER,
    label TEXT,
    worker TEXT,
    reason TEXT,
    call TEXT,
    seq INTEGER,
    created INTEGER,
    unique_key TEXT,
    content_type TEXT,
    attributes TEXT,
    body BLOB                    -- NULL if it is in bodies
);

-- The only index that a plain job is in.
CREATE INDEX jobs_in_order ON jobs (generation, state, rank, position);
CREATE INDEX jobs_by_label ON jobs (generation, label, rank, position)
    WHERE label IS NOT NULL AND state = 0;
CREATE INDEX jobs_by_expiry ON jobs (generation, expires)
    WHERE expires IS NOT NULL AND state <> 2;
CREATE INDEX jobs_by_key ON jobs (generation, unique_key) WHERE unique_key IS NOT NULL;
-- Ready jobs whose position says nothing of their age.
CREATE INDEX jobs_moved ON jobs (generation, created) WHERE flags & 1 AND state = 0;

-- Large bodies lie apart, so that a change of state does not rewrite them.
CREATE TABLE bodies (id INTEGER PRIMARY KEY, body BLOB NOT NULL);

CREATE TABLE calls (
    key TEXT PRIMARY KEY,
    token BLOB NOT NULL,
    secret TEXT NOT NULL,
    job INTEGER NOT NULL,
    reply INTEGER,
    failure TEXT,
    expires INTEGER              -- NULL while the job is ready, delayed or leased
) WITHOUT ROWID;
CREATE INDEX calls_by_expiry ON calls (expires) WHERE expires IS NOT NULL;

CREATE TABLE replies (
    seq INTEGER PRIMARY KEY,
    key TEXT NOT NULL,
    token BLOB NOT NULL,
    missed INTEGER NOT NULL,
    expires INTEGER NOT NULL,
    size INTEGER NOT NULL,
    content_type TEXT,
    body BLOB NOT NULL
);
CREATE INDEX replies_by_key ON replies (key, token);
CREATE INDEX replies_missed ON replies (key, token) WHERE missed;
CREATE INDEX replies_by_expiry ON replies (expires);

CREATE TABLE workers (
    name TEXT PRIMARY KEY,
    queues TEXT NOT NULL,        -- joined by commas
    started INTEGER NOT NULL,
    last_seen INTEGER NOT NULL,
    processed INTEGER NOT NULL,
    failed INTEGER NOT NULL,
    registered INTEGER NOT NULL
) WITHOUT ROWID;

CREATE TABLE records (
    kind TEXT,
    name TEXT,
    value BLOB NOT NULL,
    PRIMARY KEY (kind, name)
) WITHOUT ROWID;
