-- The records of jobs and deliveries also gain fields, and `jobs.share` gains stages, which schema 1 does not know.

-- When the carrier gave the id, as an id of ours. In a row of schema 1 the message's own id stands for it.
ALTER TABLE carrier_ids ADD COLUMN given bigint;

-- Each account's inbound messages in the order in which they became visible to it, which is not that of their ids.
-- A position is never below the id of its message.
CREATE TABLE received (
    message  bigint PRIMARY KEY,
    account  text COLLATE "C" NOT NULL,
    position bigint NOT NULL
);
INSERT INTO received SELECT message, account, message FROM deliveries WHERE inbound AND account <> '';
CREATE INDEX received_in_order ON received (account, position);

-- The time of the last booking, by which a step back of the database's clock is seen.
ALTER TABLE timelines ADD COLUMN booked double precision NOT NULL DEFAULT 0;

-- What only one node may do at a time, such as holding one of a carrier's binds. A lease here is like a job's.
CREATE TABLE locks (
    name  text COLLATE "C" PRIMARY KEY,
    lease bigint NOT NULL
);
