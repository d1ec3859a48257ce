-- Times are milliseconds since 1970. Records are JSON, read by name.

-- A row is never changed: a replace adds another. `content` is the bytes of the parts, one after the other.
CREATE TABLE messages (
    id      INTEGER PRIMARY KEY,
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
    recipient_key TEXT NOT NULL,
    service       TEXT,
    record        TEXT NOT NULL,
    PRIMARY KEY (message, number)
) STRICT, WITHOUT ROWID;
CREATE INDEX deliveries_inbox ON deliveries (account, message) WHERE inbound AND state = 'queued';
CREATE INDEX deliveries_by_service ON deliveries (account, recipient_key) WHERE service IS NOT NULL;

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
    account    TEXT NOT NULL,
    correlator TEXT NOT NULL,
    message    INTEGER NOT NULL,
    PRIMARY KEY (account, correlator)
) STRICT, WITHOUT ROWID;

CREATE TABLE subscriptions (
    account TEXT NOT NULL,
    key     TEXT NOT NULL,
    record  TEXT NOT NULL,
    PRIMARY KEY (account, key)
) STRICT, WITHOUT ROWID;

-- Proofs that may be shown only once.
CREATE TABLE nonces (
    key   TEXT PRIMARY KEY,
    until INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX nonces_by_age ON nonces (until);
