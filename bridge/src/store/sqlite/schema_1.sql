-- Times are milliseconds since 1970. Records are JSON, read by name.

-- A row is never changed: a replace adds another with the same `owner`.
-- `content` is the bytes of the parts, one after the other.
CREATE TABLE messages (
    id      INTEGER PRIMARY KEY,
    owner   INTEGER NOT NULL,
    head    TEXT NOT NULL,
    content BLOB NOT NULL
) STRICT;

-- The columns beside `record` repeat what it says, for the indexes.
CREATE TABLE deliveries (
    message       INTEGER NOT NULL,
    number        INTEGER NOT NULL,
    version       INTEGER NOT NULL,
    account       TEXT NOT NULL,
    inbound       INTEGER NOT NULL,
    state         TEXT NOT NULL,
    handset_key   TEXT NOT NULL,
    service       TEXT,
    updated       INTEGER NOT NULL,
    record        TEXT NOT NULL,
    PRIMARY KEY (message, number)
) STRICT, WITHOUT ROWID;
CREATE INDEX deliveries_queued ON deliveries (account, inbound) WHERE state = 'queued';
-- With NOT IN, each write of a delivery would build a temporary table of the three.
CREATE INDEX deliveries_unusual ON deliveries (state) WHERE state <> 'queued' AND state <> 'sent' AND state <> 'delivered';
CREATE INDEX deliveries_by_service ON deliveries (account, handset_key) WHERE service IS NOT NULL;

-- The index by handset and by account, in sorted runs that are written after the fact. An ordinary index on a phone
-- number would dirty a random page for every message. A run covers the messages above `after`, up to `run`.
CREATE TABLE search_runs (
    run   INTEGER PRIMARY KEY,
    after INTEGER NOT NULL
) STRICT;
CREATE TABLE search_keys (
    run     INTEGER NOT NULL,
    key     TEXT NOT NULL,
    message INTEGER NOT NULL,
    number  INTEGER NOT NULL,
    PRIMARY KEY (run, key, message, number)
) STRICT, WITHOUT ROWID;

CREATE TABLE carrier_ids (
    carrier       TEXT NOT NULL,
    key           TEXT NOT NULL,
    recipient_key TEXT NOT NULL,
    message       INTEGER NOT NULL,
    number        INTEGER NOT NULL,
    PRIMARY KEY (carrier, key, recipient_key, message, number)
) STRICT, WITHOUT ROWID;

-- A fresh message's job is inserted under a lease, and so touches only the smallest of the three indexes.
CREATE TABLE jobs (
    id       INTEGER PRIMARY KEY,
    lane     TEXT NOT NULL,
    share    TEXT NOT NULL,
    rank     INTEGER NOT NULL,
    due      INTEGER NOT NULL,
    deadline INTEGER,
    lease    INTEGER,
    attempts INTEGER NOT NULL,
    repeat   INTEGER NOT NULL,
    task     TEXT NOT NULL
) STRICT;
CREATE INDEX jobs_waiting ON jobs (lane, share, rank, due) WHERE lease IS NULL;
CREATE INDEX jobs_by_deadline ON jobs (deadline) WHERE lease IS NULL AND deadline IS NOT NULL;
CREATE INDEX jobs_leased ON jobs (lease) WHERE lease IS NOT NULL;

CREATE TABLE correlators (
    key     TEXT PRIMARY KEY,
    message INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE records (
    key   TEXT PRIMARY KEY,
    value TEXT NOT NULL,
    until INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX records_by_age ON records (until);

CREATE TABLE counters (
    key    TEXT PRIMARY KEY,
    amount INTEGER NOT NULL,
    until  INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
