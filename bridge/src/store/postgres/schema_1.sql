-- Times are milliseconds since 1970, except those that only the database's own clock may judge.
-- Records are JSON, read by name.

-- A row is never changed: a replace adds another with the same `owner`.
-- `content` is the bytes of the parts, one after the other. Most media is compressed already.
CREATE TABLE messages (
    id      bigint PRIMARY KEY,
    owner   bigint NOT NULL,
    head    text NOT NULL,
    content bytea NOT NULL
) WITH (toast_tuple_target = 8160);
ALTER TABLE messages ALTER content SET STORAGE EXTERNAL;

-- The columns beside `record` repeat what it says, for the indexes.
CREATE TABLE deliveries (
    message     bigint NOT NULL,
    number      bigint NOT NULL,
    version     bigint NOT NULL,
    account     text COLLATE "C" NOT NULL,
    inbound     boolean NOT NULL,
    state       text COLLATE "C" NOT NULL,
    handset_key text COLLATE "C" NOT NULL,
    service     text,
    updated     bigint NOT NULL,
    record      text NOT NULL,
    PRIMARY KEY (message, number)
);
CREATE INDEX deliveries_queued ON deliveries (account, inbound, message) WHERE state = 'queued';
CREATE INDEX deliveries_unusual ON deliveries (state, message, number) WHERE state NOT IN ('queued', 'sent', 'delivered');
CREATE INDEX deliveries_by_handset ON deliveries (handset_key);
CREATE INDEX deliveries_by_account ON deliveries (account, message, number);

CREATE TABLE carrier_ids (
    carrier       text COLLATE "C" NOT NULL,
    key           text COLLATE "C" NOT NULL,
    recipient_key text COLLATE "C" NOT NULL,
    message       bigint NOT NULL,
    number        bigint NOT NULL,
    PRIMARY KEY (carrier, key, recipient_key, message, number)
);

-- A lease is an id, so its low bits name the node that holds it.
CREATE TABLE jobs (
    id       bigint PRIMARY KEY,
    lane     text COLLATE "C" NOT NULL,
    share    text COLLATE "C" NOT NULL,
    rank     bigint NOT NULL,
    due      bigint NOT NULL,
    deadline bigint,
    lease    bigint,
    attempts bigint NOT NULL,
    repeat   boolean NOT NULL,
    task     text NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0.02, autovacuum_vacuum_threshold = 5000);
CREATE INDEX jobs_waiting ON jobs (lane, share, rank, due, id) WHERE lease IS NULL;
CREATE INDEX jobs_by_deadline ON jobs (deadline) WHERE lease IS NULL AND deadline IS NOT NULL;
CREATE INDEX jobs_leased ON jobs (lease) WHERE lease IS NOT NULL;

CREATE TABLE correlators (
    key     text COLLATE "C" PRIMARY KEY,
    message bigint NOT NULL
);

CREATE TABLE records (
    key   text COLLATE "C" PRIMARY KEY,
    value text NOT NULL,
    until bigint NOT NULL
);
CREATE INDEX records_by_age ON records (until);

CREATE TABLE counters (
    key    text COLLATE "C" PRIMARY KEY,
    amount bigint NOT NULL,
    until  bigint NOT NULL
);

-- `free` is in seconds since 1970. A crash may forget a booking.
CREATE UNLOGGED TABLE timelines (
    name text PRIMARY KEY,
    free double precision NOT NULL
);

-- A node holds the leases that have its number and are not below `since`.
CREATE TABLE nodes (
    number  bigint PRIMARY KEY,
    since   bigint NOT NULL,
    name    text NOT NULL,
    expires timestamptz NOT NULL
);
CREATE SEQUENCE node_numbers MINVALUE 0 MAXVALUE 1023 CYCLE;

-- Each process's last commit, by which it learns the fate of one whose answer it never got.
CREATE TABLE commits (
    name   text PRIMARY KEY,
    number bigint NOT NULL,
    at     timestamptz NOT NULL
);
