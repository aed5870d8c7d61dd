-- A commit is one call, so a sender that freezes or vanishes holds no lock.
--
-- It runs in one of three ways. `beside` others, it locks the streams that it names, in the order
-- of their rows, and may touch only what belongs to their keys. `alone`, it has the whole store.
-- A `guest` is a caller's own transaction, which may last: it only creates, and locks nothing else.

CREATE FUNCTION commit_all(
    _operations jsonb, _way text, _sender text, _abandoned text[],
    _plain jsonb DEFAULT '[[], []]', _bytes bytea DEFAULT ''
) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    _count integer := jsonb_array_length(_operations);
    _results jsonb[];
    _created jsonb := '[]';
    _unused text;
BEGIN
    FOR _tries IN 1..4 LOOP
        BEGIN
            _unused := set_config('perdure.way', _way, true)  -- PERFORM would plan a query
                || set_config('perdure.sender', _sender, true)
                || set_config('perdure.small', (_count <= 4)::text, true)
                || set_config('perdure.floor', '0', true);
            IF _way != 'guest' THEN
                _unused := take_locks(_operations, _plain -> 1, _way, _sender, _abandoned);
            END IF;
            IF _plain #> '{0,0}' IS NOT NULL THEN
                _created := create_plainly(_plain -> 0, _bytes);
            END IF;
            IF _plain #> '{1,0}' IS NOT NULL THEN
                _unused := move_plainly(_plain -> 1, _bytes);
            END IF;
            _results := '{}';
            FOR _place IN 1.._count LOOP
                _results[_place] := apply(_operations -> (_place - 1));
            END LOOP;
            IF _way != 'guest' AND current_setting('perdure.floor') != '0' THEN
                _unused := raise_floor(current_setting('perdure.floor')::bigint);
            END IF;
            RETURN to_jsonb(_results) || _created;
        EXCEPTION WHEN SQLSTATE 'PD001' OR unique_violation THEN  -- which lets go of all its locks
            IF _tries = 4 THEN
                RAISE;
            END IF;
            _way := CASE _way WHEN 'guest' THEN _way ELSE 'alone' END;
        END;
    END LOOP;
END $$;

CREATE FUNCTION take_locks(
    _operations jsonb, _moves jsonb, _way text, _sender text, _abandoned text[]
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    _unused text;
BEGIN
    _unused := CASE _way WHEN 'alone' THEN pg_advisory_xact_lock(:LOCK)::text
                         ELSE pg_advisory_xact_lock_shared(:LOCK)::text END;
    -- From here on others wait for us, so we must not wait long for a guest.
    _unused := set_config('lock_timeout', '500ms', true);
    IF _operations != '[]' THEN  -- a plain write that comes late just fails its fence
        IF EXISTS (SELECT FROM abandoned WHERE sender = _sender) THEN
            RAISE 'Its sender has given this commit up.' USING ERRCODE = 'query_canceled';
        END IF;
    END IF;
    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
    IF cardinality(_abandoned) > 0 THEN
        DELETE FROM abandoned WHERE at < now() - interval '1 day';
        INSERT INTO abandoned SELECT unnest(_abandoned) ON CONFLICT DO NOTHING;
    END IF;
    IF _operations = '[]' AND jsonb_array_length(_moves) = 1 THEN
        PERFORM FROM streams WHERE id = (_moves #> '{0,9}')::bigint FOR UPDATE;
    ELSIF _way = 'beside'
          AND (_moves != '[]' OR _operations -> 1 IS NOT NULL OR _operations @? '$.effects[0]')
    THEN
        PERFORM FROM streams WHERE id = ANY (ARRAY(
            SELECT (it -> 9)::bigint FROM jsonb_array_elements(_moves) AS it
            UNION ALL
            SELECT it::bigint FROM jsonb_path_query(_operations, '$[*].row ? (@ != null)') AS it
            UNION ALL
            SELECT latest(it #>> '{}')
            FROM jsonb_path_query(_operations, 'strict $.**.message.to', silent => true) AS it
        )) ORDER BY id FOR UPDATE;
    END IF;
END $$;

-- Whatever reaches past the keys of its commit calls this first.
CREATE FUNCTION go_alone() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF current_setting('perdure.way') != 'alone' THEN
        RAISE 'This commit needs the store to itself.' USING ERRCODE = 'PD001';
    END IF;
END $$;

CREATE FUNCTION apply(_op jsonb) RETURNS jsonb LANGUAGE plpgsql AS $$
BEGIN
    IF random() < 0.0003 THEN
        PERFORM plan_anew();
    END IF;
    CASE _op ->> 'type'
        WHEN 'Write' THEN RETURN write_stream(_op);
        WHEN 'Post' THEN RETURN post(_op);
        WHEN 'Keep' THEN PERFORM keep(_op -> 'note');
        WHEN 'Renew' THEN RETURN to_jsonb(renew(_op));
        WHEN 'Claim' THEN RETURN to_jsonb(claim(_op));
        WHEN 'Publish' THEN RETURN to_jsonb(publish(_op));
        WHEN 'Subscribe' THEN PERFORM subscribe(_op -> 'subscription');
        WHEN 'Accept' THEN PERFORM accept(_op);
        WHEN 'Unsubscribe' THEN PERFORM unsubscribe(_op);
        WHEN 'Enrol' THEN PERFORM enrol(_op);
        WHEN 'Prune' THEN PERFORM prune((_op -> 'row')::bigint);
        WHEN 'Deposit' THEN PERFORM deposit(_op -> 'source');
        WHEN 'Opening' THEN RETURN opening(_op ->> 'key');
        WHEN 'Release' THEN RETURN to_jsonb(release_hold(_op));
        WHEN 'Reload' THEN PERFORM reload(_op);
        WHEN 'Join' THEN PERFORM join_node(_op);
        WHEN 'Leave' THEN PERFORM dismiss(_op ->> 'node', false);
        WHEN 'Reap' THEN RETURN to_jsonb(reap(_op ->> 'node'));
        WHEN 'Declare' THEN PERFORM declare_schedule(_op);
        WHEN 'Tick' THEN RETURN to_jsonb(tick(_op));
        WHEN 'Pause' THEN RETURN to_jsonb(pause(_op));
        WHEN 'Unschedule' THEN RETURN to_jsonb(unschedule(_op ->> 'name'));
        WHEN 'Bury' THEN PERFORM bury(_op -> 'letter');
        WHEN 'Exhume' THEN RETURN to_jsonb(exhume(_op));
        WHEN 'Reindex' THEN RETURN to_jsonb(reindex_stream(_op));
        WHEN 'RebuildIndexes' THEN PERFORM rebuild_indexes();
    END CASE;
    RETURN NULL;
END $$;

CREATE FUNCTION apply_each(_effects jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    _unused jsonb;
BEGIN
    FOR _index IN 0..coalesce(jsonb_array_length(_effects), 0) - 1 LOOP
        _unused := apply(_effects -> _index);
    END LOOP;
END $$;

-- A plan that was made for an empty table may be poor for a full one, and a table can fill in less
-- time than autovacuum takes to notice. So a busy session drops its plans now and then.
CREATE FUNCTION plan_anew() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    DISCARD PLANS;
END $$;

-- Bytes come as base64, or as the number under which they were staged.
CREATE FUNCTION bytes(_value jsonb) RETURNS bytea STABLE LANGUAGE plpgsql AS $$
BEGIN
    IF jsonb_typeof(_value) = 'number' THEN
        RETURN (SELECT body FROM staged WHERE number = _value::integer);
    END IF;
    RETURN decode(_value #>> '{}', 'base64');
END $$;

-- Tell the others of `work` for nodes or `news` for those who wait. A commit sends each once.
CREATE FUNCTION hint(_what text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    _unused text := pg_notify(:CHANNEL, current_setting('perdure.sender') || ' ' || _what);
BEGIN
END $$;

-- Note a stamp that is now stored outside the streams that have an owner.
CREATE FUNCTION saw(_stamp bigint) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    _highest bigint := greatest(_stamp, current_setting('perdure.floor')::bigint);
    _unused text := set_config('perdure.floor', _highest::text, true);
BEGIN
END $$;

CREATE FUNCTION raise_floor(_stamp bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE clock SET floor = greatest(floor, _stamp)
    WHERE id = (SELECT id FROM clock ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED);
    IF NOT FOUND THEN
        INSERT INTO clock (floor) VALUES (_stamp);
    END IF;
END $$;
