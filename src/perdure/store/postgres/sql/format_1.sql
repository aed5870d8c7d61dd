-- An index entry holds about 2,700 bytes, and names may be longer. So indexes are on `brief` of a
-- name, and `same` is the equality that they serve.
--
-- To a plan made while a table is empty, all its indexes look alike. So where two could serve one
-- query, one has a condition that is always true, and only the queries that want it imply that.
CREATE FUNCTION brief(_name text) RETURNS bytea IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN octet_length(_name) <= 600 THEN decode(replace(_name, E'\\', E'\\\\'), 'escape')
            ELSE E'\\x00'::bytea || sha256(decode(replace(_name, E'\\', E'\\\\'), 'escape'))
       END;

CREATE FUNCTION same(_one text, _other text) RETURNS boolean IMMUTABLE PARALLEL SAFE
RETURN brief(_one) = brief(_other);

CREATE TABLE format (version integer NOT NULL, store uuid NOT NULL DEFAULT gen_random_uuid());
INSERT INTO format VALUES (0);

CREATE TABLE streams (
    id          bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    key         text NOT NULL,
    kind        text NOT NULL,
    route       text NOT NULL,
    generation  bigint NOT NULL,
    length      bigint NOT NULL,
    size        bigint NOT NULL,
    hash        bytea NOT NULL,
    hlc         bigint NOT NULL,
    status      text NOT NULL,
    created_at  bigint NOT NULL,
    closed      boolean NOT NULL DEFAULT false,
    hold_kind   text,
    hold_reason text,
    owner       text,
    epoch       bigint NOT NULL,
    -- Unowned: when to claim it. Owned: set while it has something that its owner must read.
    wake_at     bigint,
    crashes     integer NOT NULL DEFAULT 0,
    queued      boolean NOT NULL DEFAULT false,
    superseded  boolean NOT NULL DEFAULT false,
    serial      bigint
) WITH (fillfactor = 70, autovacuum_vacuum_scale_factor = 0.02);
-- An ordinary append changes none of the columns of these indexes, and so touches none of them.
CREATE UNIQUE INDEX streams_by_key ON streams (brief(key), generation);
CREATE INDEX streams_due ON streams (brief(route), wake_at, id)
WHERE owner IS NULL AND wake_at IS NOT NULL;
CREATE INDEX streams_owned ON streams (owner, wake_at) WHERE owner IS NOT NULL;
CREATE INDEX streams_held ON streams (hold_kind) WHERE hold_kind IS NOT NULL;

CREATE TABLE chunks (
    stream   bigint NOT NULL,
    sequence bigint NOT NULL,
    body     bytea NOT NULL,
    PRIMARY KEY (stream, sequence)
);

-- A position is drawn while its recipient's stream is locked, so it is also the order of commits.
CREATE SEQUENCE inbox_positions;
CREATE TABLE inbox (
    position   bigint NOT NULL,
    recipient  text NOT NULL,
    message_id text NOT NULL,
    addressee  text NOT NULL,
    hlc        bigint NOT NULL,
    urgent     boolean NOT NULL,
    body       bytea NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0.02);
CREATE UNIQUE INDEX inbox_once ON inbox (brief(recipient), brief(message_id), brief(addressee));
CREATE INDEX inbox_in_order ON inbox (brief(recipient), position) WHERE position != 0;
CREATE INDEX inbox_urgent ON inbox (brief(recipient), position) WHERE urgent;

CREATE TABLE notes (
    key      text NOT NULL,
    topic    text NOT NULL,
    name     text NOT NULL,
    position bigint NOT NULL,
    stream   bigint NOT NULL,
    value    bytea NOT NULL,
    written  xid8 NOT NULL DEFAULT pg_current_xact_id()
);
CREATE UNIQUE INDEX notes_by_name ON notes (brief(key), topic, brief(name), position);
CREATE INDEX notes_by_stream ON notes (stream);
CREATE INDEX notes_by_age ON notes (written) WHERE topic != 'receipt';

CREATE TABLE labels (
    stream bigint NOT NULL,
    name   text NOT NULL,
    value  text NOT NULL
);
CREATE INDEX labels_by_stream ON labels (stream);
CREATE INDEX labels_by_value ON labels (brief(name), brief(value), stream);

CREATE TABLE queued (
    stream     bigint PRIMARY KEY,
    queue      text NOT NULL,
    route      text NOT NULL,
    part       text NOT NULL,
    priority   bigint NOT NULL,
    not_before bigint NOT NULL,
    dedupe     text,
    state      text NOT NULL  -- delayed, waiting or running
) WITH (autovacuum_vacuum_scale_factor = 0.02);
CREATE UNIQUE INDEX queued_once ON queued (brief(dedupe)) WHERE dedupe IS NOT NULL;
CREATE INDEX queued_delayed ON queued (brief(route), not_before, stream) WHERE state = 'delayed';
CREATE INDEX queued_waiting ON queued (brief(route), brief(part), priority, stream)
WHERE state = 'waiting';
CREATE INDEX queued_running ON queued (brief(queue), brief(part)) WHERE state = 'running';

CREATE SEQUENCE lane_turns;
CREATE TABLE lanes (
    part        text NOT NULL,
    route       text NOT NULL,
    queue       text NOT NULL,
    priority    bigint NOT NULL,
    turn        bigint NOT NULL,
    head        bigint NOT NULL,
    rests_until bigint NOT NULL DEFAULT 0
) WITH (autovacuum_vacuum_scale_factor = 0.02);
CREATE UNIQUE INDEX lanes_by_part ON lanes (brief(part), brief(route));
CREATE INDEX lanes_next ON lanes (brief(route), rests_until, priority, turn, head)
WHERE rests_until IS NOT NULL;

CREATE TABLE starts (
    queue    text NOT NULL,
    part     text NOT NULL,
    at       bigint NOT NULL,
    in_queue bigint NOT NULL,
    in_part  bigint NOT NULL
);
CREATE INDEX starts_by_queue ON starts (brief(queue), at, in_queue) WHERE in_part > 0;
CREATE INDEX starts_by_part ON starts (brief(queue), brief(part), at, in_queue)
WHERE brief(part) IS NOT NULL;

CREATE TABLE schedules (
    name     text NOT NULL,
    timing   text NOT NULL,
    spec     bytea NOT NULL,
    cursor   bigint NOT NULL,
    paused   boolean NOT NULL DEFAULT false,
    last_key text,
    since    bigint NOT NULL
);
CREATE UNIQUE INDEX schedules_by_name ON schedules (brief(name));

CREATE TABLE sources (digest text PRIMARY KEY, body bytea NOT NULL);

CREATE TABLE subscriptions (
    id           bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    key          text NOT NULL,
    name         text NOT NULL,
    topic        text NOT NULL,
    correlation  text NOT NULL,
    mode         text NOT NULL,
    broadcast    boolean,
    conversation text NOT NULL,
    since        bigint NOT NULL,
    note         bytea,
    served       boolean NOT NULL DEFAULT false
) WITH (autovacuum_vacuum_scale_factor = 0.02);
CREATE UNIQUE INDEX subscriptions_by_name ON subscriptions (brief(key), brief(name));
CREATE INDEX subscriptions_by_family ON subscriptions ((left(key, 150) COLLATE "C"))
WHERE NOT served AND (left(key, 150) COLLATE "C") IS NOT NULL;
CREATE INDEX subscriptions_waiting ON subscriptions (brief(topic), brief(correlation), id)
WHERE NOT served AND mode != '';
CREATE INDEX subscriptions_by_conversation
ON subscriptions (brief(conversation), brief(topic), brief(correlation), id)
WHERE NOT served AND brief(conversation) IS NOT NULL;

CREATE TABLE published (
    id           bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    publication  text NOT NULL,
    topic        text NOT NULL,
    correlation  text NOT NULL,
    hlc          bigint NOT NULL,
    body         bytea NOT NULL,
    expires_at   bigint NOT NULL,
    conversation text NOT NULL,
    key          text,
    name         text
) WITH (autovacuum_vacuum_scale_factor = 0.02);
CREATE INDEX published_waiting
ON published (brief(topic), brief(conversation), brief(correlation), hlc, id)
WHERE key IS NULL AND correlation != '';
CREATE INDEX published_in_order ON published (brief(topic), brief(conversation), hlc, id)
WHERE key IS NULL AND publication != '';
CREATE INDEX published_expiry ON published (expires_at) WHERE key IS NULL AND expires_at IS NOT NULL;
CREATE INDEX published_given ON published (brief(key), brief(name), brief(publication))
WHERE key IS NOT NULL;

CREATE TABLE receipts (
    topic       text NOT NULL,
    publication text NOT NULL,
    until       bigint NOT NULL,
    takers      integer NOT NULL
);
CREATE UNIQUE INDEX receipts_by_name ON receipts (brief(topic), brief(publication));
CREATE INDEX receipts_expiry ON receipts (until);

CREATE TABLE dead_letters (
    id     bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    letter text NOT NULL UNIQUE,
    body   bytea NOT NULL
);

CREATE TABLE nodes (id text PRIMARY KEY, expires_at bigint NOT NULL, hlc bigint NOT NULL);

-- The highest stamp outside the streams that have an owner is the highest here. Commits that run
-- side by side each take a row of their own.
CREATE TABLE clock (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, floor bigint NOT NULL);

-- Senders who have given up waiting for an answer. A commit of theirs that comes late is refused.
CREATE TABLE abandoned (sender text PRIMARY KEY, at timestamptz NOT NULL DEFAULT now());

DO $$ BEGIN
    ALTER TABLE chunks ALTER body SET COMPRESSION lz4;
    ALTER TABLE inbox ALTER body SET COMPRESSION lz4;
    ALTER TABLE notes ALTER value SET COMPRESSION lz4;
    ALTER TABLE published ALTER body SET COMPRESSION lz4;
EXCEPTION WHEN feature_not_supported THEN  -- the default one is only slower
END $$;

-- The large values of a commit, which never outlast its transaction.
CREATE UNLOGGED TABLE staged (number integer NOT NULL, body bytea NOT NULL);
ALTER TABLE staged ALTER body SET STORAGE EXTERNAL;
