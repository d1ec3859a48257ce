-- The records of jobs and deliveries also gain fields, and `jobs.share` gains stages, which schema 1 does not know.

-- When the carrier gave the id, as an id of ours. In a row of schema 1 the message's own id stands for it.
ALTER TABLE carrier_ids ADD COLUMN given INTEGER;

-- Each account's inbound messages in the order in which they became visible to it, which is not that of their ids.
-- A position is never below the id of its message.
CREATE TABLE received (
    message  INTEGER PRIMARY KEY,
    account  TEXT NOT NULL,
    position INTEGER NOT NULL
) STRICT;
INSERT INTO received SELECT message, account, message FROM deliveries WHERE inbound = 1 AND account <> '';
CREATE INDEX received_in_order ON received (account, position);
