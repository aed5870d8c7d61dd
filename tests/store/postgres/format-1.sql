SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE SCHEMA perdure;
CREATE FUNCTION perdure.accept(_op jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    DELETE FROM published
    WHERE key IS NOT NULL AND same(key, _op ->> 'key') AND same(name, _op ->> 'name')
      AND same(publication, _op ->> 'publication');
END $$;
CREATE FUNCTION perdure.admit(_gate jsonb, _node text, _now bigint, _limit integer) RETURNS bigint[]
    LANGUAGE plpgsql
    AS $$
DECLARE
    _queue text := _gate ->> 'queue';
    _routes text[] := texts(_gate -> 'routes');
    _period bigint := greatest(
        (_gate #>> '{rate,period_ms}')::bigint, (_gate #>> '{partition_rate,period_ms}')::bigint
    );
    _plan record;
    _parts text[];
    _part text;
BEGIN
    PERFORM promote(route, _now), rouse(route, _now) FROM unnest(_routes) AS route;
    _plan := plan(_gate, _node, _now, _limit);
    FOR _part IN SELECT jsonb_object_keys(_plan.throttled) LOOP
        UPDATE lanes SET rests_until = (_plan.throttled -> _part)::bigint
        WHERE same(part, _part) AND route = ANY (_routes);
    END LOOP;
    IF cardinality(_plan.picks) = 0 THEN
        RETURN _plan.picks;
    END IF;
    _parts := ARRAY(
        SELECT (SELECT part FROM queued WHERE stream = pick) FROM unnest(_plan.picks) AS pick
    );
    IF _queue != '' THEN  -- which may not be the one that they came in by: the worker's code decides
        UPDATE queued SET state = 'running', queue = _queue WHERE stream = ANY (_plan.picks);
    ELSE
        DELETE FROM queued WHERE stream = ANY (_plan.picks);
    END IF;
    FOR _part IN
        SELECT name FROM unnest(_parts) WITH ORDINALITY AS served (name, place)
        GROUP BY name ORDER BY max(place)
    LOOP
        PERFORM refresh_lane(route, _part) FROM unnest(_routes) AS route;
        UPDATE lanes SET turn = (SELECT nextval('lane_turns'))
        WHERE same(part, _part) AND route = ANY (_routes);
    END LOOP;
    IF _period IS NOT NULL THEN
        DELETE FROM starts WHERE same(queue, _queue) AND in_part > 0 AND at <= _now - _period;
        FOREACH _part IN ARRAY _parts LOOP
            -- Workers' clocks differ, and the numbers must follow the times.
            INSERT INTO starts
            SELECT _queue, _part, greatest(_now, whole.started_at), whole.number + 1, own.number + 1
            FROM last_start(_queue, NULL) AS whole, last_start(_queue, _part) AS own;
        END LOOP;
    END IF;
    RETURN _plan.picks;
END $$;
CREATE FUNCTION perdure.already_written(_op jsonb) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
DECLARE
    _key text := _op #>> '{identity,key}';
BEGIN
    RETURN (
        SELECT id FROM streams
        WHERE same(key, _key) AND generation = (_op #> '{identity,generation}')::bigint
          AND owner IS NOT DISTINCT FROM CASE WHEN NOT _op ? 'departure' THEN _op ->> 'owner' END
          AND epoch = (_op -> 'epoch')::bigint AND hash = decode(_op #>> '{head,hash}', 'base64')
    );
END $$;
CREATE FUNCTION perdure.append(_op jsonb) RETURNS jsonb
    LANGUAGE plpgsql
    AS $$
DECLARE
    _row bigint := _op -> 'row';
    _owner text := _op ->> 'owner';
    _epoch bigint := _op -> 'epoch';
    _start bigint := _op -> 'start';
    _head jsonb := _op -> 'head';
    _key text;
    _urgent bigint;
BEGIN
    IF _op #> '{departure,yields}' THEN  -- with urgent mail unread, it is given up as it was
        SELECT key INTO _key FROM streams WHERE id = _row FOR UPDATE;
        SELECT min(position) INTO _urgent FROM inbox WHERE same(recipient, _key) AND urgent;
    END IF;
    IF _urgent IS NOT NULL THEN
        UPDATE streams SET owner = NULL, wake_at = (0)
        WHERE id = _row AND owner IS NOT DISTINCT FROM _owner AND epoch = _epoch AND length = _start;
        IF FOUND THEN
            UPDATE inbox SET position = -nextval('inbox_positions')
            WHERE same(recipient, _key) AND position = _urgent;
            PERFORM saw((_head -> 'hlc')::bigint), hint('work');
        END IF;
        RETURN '"FENCED"';
    END IF;
    UPDATE streams
    SET length = (_head -> 'length')::bigint, size = (_head -> 'size')::bigint,
        hash = decode(_head ->> 'hash', 'base64'), hlc = (_head -> 'hlc')::bigint,
        status = _head ->> 'status'
    WHERE id = _row AND owner IS NOT DISTINCT FROM _owner AND epoch = _epoch AND length = _start;
    RETURN CASE WHEN FOUND THEN to_jsonb(_row) ELSE '"FENCED"' END;
END $$;
CREATE FUNCTION perdure.apply(_op jsonb) RETURNS jsonb
    LANGUAGE plpgsql
    AS $$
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
CREATE FUNCTION perdure.apply_each(_effects jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _unused jsonb;
BEGIN
    FOR _index IN 0..coalesce(jsonb_array_length(_effects), 0) - 1 LOOP
        _unused := apply(_effects -> _index);
    END LOOP;
END $$;
CREATE FUNCTION perdure.brief(_name text) RETURNS bytea
    LANGUAGE sql IMMUTABLE PARALLEL SAFE
    RETURN CASE WHEN (octet_length(_name) <= 600) THEN decode(replace(_name, '\'::text, '\\'::text), 'escape'::text) ELSE ('\x00'::bytea || sha256(decode(replace(_name, '\'::text, '\\'::text), 'escape'::text))) END;
CREATE FUNCTION perdure.budgets(_node text, _routes text[], _gates jsonb, _limit integer) RETURNS TABLE(routes text[], room integer)
    LANGUAGE plpgsql STABLE
    AS $$
DECLARE
    _gate jsonb;
    _room bigint;
    _route text;
BEGIN
    FOR _index IN 0..coalesce(jsonb_array_length(_gates), 0) - 1 LOOP
        _gate := _gates -> _index;
        _room := room_on_worker(_gate, _node);
        CONTINUE WHEN _room IS NULL;
        routes := texts(_gate -> 'routes');
        room := least(_room, _limit);
        IF _room > 0 THEN
            RETURN NEXT;
        END IF;
        FOREACH _route IN ARRAY routes LOOP
            _routes := array_remove(_routes, _route);
        END LOOP;
    END LOOP;
    routes := _routes;
    room := _limit;
    RETURN NEXT;
END $$;
CREATE FUNCTION perdure.bury(_letter jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    INSERT INTO dead_letters (letter, body) VALUES (_letter ->> 'id', bytes(_letter -> 'body'))
    ON CONFLICT (letter) DO UPDATE SET body = excluded.body;
END $$;
CREATE FUNCTION perdure.bytes(_value jsonb) RETURNS bytea
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    IF jsonb_typeof(_value) = 'number' THEN
        RETURN (SELECT body FROM staged WHERE number = _value::integer);
    END IF;
    RETURN decode(_value #>> '{}', 'base64');
END $$;
CREATE FUNCTION perdure.claim(_op jsonb) RETURNS integer
    LANGUAGE plpgsql
    AS $$
DECLARE
    _node text := _op ->> 'node';
    _limit integer := _op -> 'limit';
    _taken integer;
    _route text;
    _gate jsonb;
BEGIN
    PERFORM go_alone();
    IF NOT EXISTS (SELECT FROM nodes WHERE id = _node) THEN
        RETURN 0;
    END IF;
    IF _op ? 'suspect' THEN
        RETURN claim_suspects(_op);
    END IF;
    _taken := take(_node, ARRAY(
        SELECT id FROM due(_op, (-1), (_op -> 'now')::bigint, _limit) ORDER BY rank, id
    ));
    FOREACH _route IN ARRAY texts(_op -> 'routes') LOOP
        _taken := _taken + take(_node, ARRAY(
            SELECT id FROM unowned(_route, (-3), (-3), _limit - _taken)
        ));
    END LOOP;
    FOR _gate IN SELECT jsonb_array_elements(_op -> 'gates') LOOP
        _taken := _taken + take(_node, admit(_gate, _node, (_op -> 'now')::bigint, _limit - _taken));
    END LOOP;
    RETURN _taken;
END $$;
CREATE FUNCTION perdure.claim_suspects(_op jsonb) RETURNS integer
    LANGUAGE plpgsql
    AS $$
BEGIN
    UPDATE streams SET crashes = (3) - 1
    WHERE owner = _op ->> 'node' AND crashes >= (3);
    -- The likeliest culprit goes last and alone, so that the next crash is not blamed on others.
    RETURN take(_op ->> 'node', ARRAY(
        SELECT id FROM (
            SELECT id, rank AS crashes, row_number() OVER (ORDER BY rank, id) AS place,
                   count(*) OVER () AS total
            FROM due(_op, (-2), (-2), 2 * (_op -> 'limit')::integer)
        ) AS suspects
        WHERE place = 1 OR (place <= total / 2 AND crashes <= (3))
    ));
END $$;
CREATE FUNCTION perdure.clear_up(_row bigint, _key text, _stamp bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    IF EXISTS (SELECT FROM subscriptions WHERE same(key, _key)) THEN
        PERFORM end_subscriptions(_key, NULL, _stamp >> (16));
    END IF;
    PERFORM leave_queue(_row), forward_late(_key);
END $$;
CREATE FUNCTION perdure.close_stream(_row bigint, _key text, _op jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _successor jsonb := _op #> '{departure,successor}';
    _carried jsonb := _op #> '{departure,carried}';
    _heir bigint;
    _leaves_things boolean;
BEGIN
    UPDATE streams
    SET owner = NULL, wake_at = NULL, hold_kind = NULL, hold_reason = NULL,
        closed = true, queued = false, superseded = _successor IS NOT NULL
    WHERE id = _row
    RETURNING EXISTS (SELECT FROM subscriptions WHERE same(key, _key))
              OR EXISTS (SELECT FROM queued WHERE stream = _row)
              OR EXISTS (SELECT FROM inbox WHERE same(recipient, _key)),
              hint('news')
    INTO _leaves_things;
    IF _successor IS NOT NULL THEN
        _heir := write_stream(_successor);  -- only the owner of one generation can create the next
        UPDATE queued SET stream = _heir, route = _successor #>> '{identity,route}'
        WHERE stream = _row;
        FOR _index IN REVERSE coalesce(jsonb_array_length(_carried), 0) - 1..0 LOOP
            PERFORM put_in_inbox(_key, message_of(_carried -> _index), true);
        END LOOP;
    ELSIF _leaves_things THEN
        PERFORM clear_up(_row, _key, (_op #> '{head,hlc}')::bigint);
    END IF;
END $$;
CREATE FUNCTION perdure.commit_all(_operations jsonb, _way text, _sender text, _abandoned text[], _plain jsonb DEFAULT '[[], []]'::jsonb, _bytes bytea DEFAULT '\x'::bytea) RETURNS jsonb
    LANGUAGE plpgsql
    SET search_path TO 'perdure', 'pg_temp'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    AS $$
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
CREATE FUNCTION perdure.consume(_row bigint, _key text, _ids jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _id text;
BEGIN
    FOR _index IN 0..jsonb_array_length(_ids) - 1 LOOP
        _id := _ids ->> _index;
        DELETE FROM inbox WHERE same(recipient, _key) AND same(message_id, _id);
    END LOOP;
    UPDATE streams
    SET wake_at = CASE WHEN EXISTS (SELECT FROM inbox WHERE same(recipient, _key)) THEN (0) END
    WHERE id = _row;
END $$;
CREATE FUNCTION perdure.create_plainly(_writes jsonb, _bytes bytea) RETURNS jsonb
    LANGUAGE plpgsql
    AS $$
DECLARE
    _rows jsonb;
BEGIN
    WITH given AS MATERIALIZED (
        SELECT nextval('streams_id_seq') AS id, it, (it -> 0)::integer AS at,
               (it -> 1)::integer AS hash_size
        FROM jsonb_array_elements(_writes) AS it
        WHERE (SELECT true FROM nodes WHERE id = it ->> 3)
          AND (SELECT true FROM streams WHERE same(key, it ->> 9) LIMIT 1) IS NULL
    ), made AS (
        INSERT INTO streams
            (id, hash, owner, epoch, length, size, hlc, status, key, kind, route, created_at,
             generation)
        OVERRIDING SYSTEM VALUE
        SELECT id, substr(_bytes, at, hash_size), it ->> 3, (it -> 4)::bigint, (it -> 5)::bigint,
               (it -> 6)::bigint, (it -> 7)::bigint, it ->> 8, it ->> 9, it ->> 10, it ->> 11,
               (it -> 12)::bigint, 0
        FROM given
    ), added AS (
        INSERT INTO chunks
        SELECT id, 0, substr(_bytes, at + hash_size, (it -> 2)::integer) FROM given
    )
    SELECT jsonb_agg(id) INTO _rows FROM given;
    IF jsonb_array_length(_rows) IS DISTINCT FROM jsonb_array_length(_writes) THEN
        RAISE 'A plain write was refused.' USING ERRCODE = 'PD003';
    END IF;
    RETURN _rows;
END $$;
CREATE FUNCTION perdure.create_stream(_op jsonb) RETURNS jsonb
    LANGUAGE plpgsql
    AS $$
DECLARE
    _name jsonb := _op -> 'identity';
    _key text := _name ->> 'key';
    _generation bigint := _name -> 'generation';
    _owner text := _op ->> 'owner';
    _head jsonb := _op -> 'head';
    _holder text;
    _row bigint;
BEGIN
    IF _owner IS NOT NULL AND NOT EXISTS (SELECT FROM nodes WHERE id = _owner) THEN
        RETURN '"FENCED"';
    END IF;
    IF EXISTS (SELECT FROM streams WHERE same(key, _key) AND generation >= _generation) THEN
        RETURN '"EXISTS"';  -- earlier generations may have been pruned
    END IF;
    IF _op -> 'placement' ? 'dedupe' THEN
        SELECT key INTO _holder FROM queued JOIN streams ON id = stream
        WHERE dedupe IS NOT NULL AND same(dedupe, dedupe_of(_op -> 'placement'));
        IF FOUND THEN
            RETURN jsonb_build_object('key', _holder);
        END IF;
    END IF;
    INSERT INTO streams
        (key, generation, kind, route, created_at, length, size, hash, hlc, status,
         owner, epoch, queued)
    VALUES (
        _key, _generation, _name ->> 'kind', _name ->> 'route',
        coalesce((_op -> 'created_at')::bigint, 0),
        (_head -> 'length')::bigint, (_head -> 'size')::bigint, decode(_head ->> 'hash', 'base64'),
        (_head -> 'hlc')::bigint, _head ->> 'status',
        _owner, (_op -> 'epoch')::bigint, _op ? 'placement'
    )
    RETURNING id INTO _row;
    RETURN to_jsonb(_row);
END $$;
CREATE FUNCTION perdure.declare_schedule(_op jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _now bigint := _op -> 'now';
BEGIN
    PERFORM go_alone();
    INSERT INTO schedules AS s (name, timing, spec, cursor, since)
    VALUES (_op ->> 'name', _op ->> 'timing', bytes(_op -> 'spec'), _now, _now)
    ON CONFLICT (brief(name)) DO UPDATE
    SET timing = excluded.timing, spec = excluded.spec,
        cursor = CASE s.timing WHEN excluded.timing THEN s.cursor ELSE greatest(s.cursor, _now) END,
        since = CASE s.timing WHEN excluded.timing THEN s.since ELSE greatest(s.cursor, _now) END;
END $$;
CREATE FUNCTION perdure.dedupe_of(_placement jsonb) RETURNS text
    LANGUAGE sql IMMUTABLE
    RETURN ((COALESCE((_placement ->> 'queue'::text), ''::text) || chr(10)) || (_placement ->> 'dedupe'::text));
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE perdure.inbox (
    "position" bigint NOT NULL,
    recipient text NOT NULL,
    message_id text NOT NULL,
    addressee text NOT NULL,
    hlc bigint NOT NULL,
    urgent boolean NOT NULL,
    body bytea NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0.02');
CREATE FUNCTION perdure.deliver(_message perdure.inbox, _final boolean, _once boolean, _route text) RETURNS text
    LANGUAGE plpgsql
    AS $$
DECLARE
    _key text := _message.addressee;
    _stream streams;
    _withdrawn boolean;
BEGIN
    LOOP  -- it may continue as new while we wait for its lock
        SELECT * INTO _stream FROM streams WHERE same(key, _key)
        ORDER BY generation DESC LIMIT 1 FOR UPDATE;
        IF NOT FOUND THEN
            RETURN 'UNKNOWN';
        END IF;
        EXIT WHEN NOT _stream.superseded;
        EXIT WHEN latest(_key) = _stream.id;
    END LOOP;
    IF _route IS NOT NULL AND name_in(_stream.route) != name_in(_route) THEN
        RETURN 'EXISTS';
    END IF;
    IF _once AND EXISTS (
        SELECT FROM notes
        WHERE same(key, _key) AND topic = 'receipt' AND same(name, _message.message_id)
    ) THEN
        RETURN NULL;
    END IF;
    _withdrawn := _final OR (_message.urgent AND _stream.queued);
    PERFORM put_in_inbox(_key, _message, _withdrawn), saw(_message.hlc), hint(
        -- Only its owner need look, and knows where. A large commit would send too many of these.
        CASE WHEN _stream.owner IS NOT NULL AND NOT _withdrawn AND octet_length(_key) < 4000
              AND current_setting('perdure.small')::boolean
             THEN 'mail ' || _stream.owner || ' ' || _key ELSE 'work' END
    );
    IF _stream.closed THEN
        PERFORM forward_late(_key);
        RETURN 'CLOSED';
    END IF;
    IF _once THEN
        INSERT INTO notes VALUES (_key, 'receipt', _message.message_id, 0, _stream.id, '');
    END IF;
    IF _withdrawn THEN
        IF _stream.queued THEN
            PERFORM leave_queue(_stream.id);
        END IF;
        UPDATE streams SET queued = false, hold_kind = NULL, hold_reason = NULL, wake_at = (-3)
        WHERE id = _stream.id;
    ELSIF NOT _stream.queued THEN
        PERFORM flag(_stream.id);
        -- Whoever waits for its end must not be told that it is still held.
        IF _message.urgent AND _stream.hold_kind = 'incident' THEN
            UPDATE streams SET hold_kind = NULL, hold_reason = NULL WHERE id = _stream.id;
        END IF;
    END IF;
    RETURN NULL;
END $$;
CREATE FUNCTION perdure.deposit(_source jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _digest text := _source ->> 'digest';
    _body bytea := bytes(_source -> 'body');
BEGIN
    IF NOT EXISTS (SELECT FROM sources WHERE digest = _digest AND body = _body) THEN
        INSERT INTO sources VALUES (_digest, _body)
        ON CONFLICT (digest) DO UPDATE SET body = _body;
    END IF;
END $$;
CREATE FUNCTION perdure.dismiss(_node text, _died boolean) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
DECLARE
    _highest bigint;
BEGIN
    PERFORM go_alone();
    WITH freed AS (
        UPDATE streams
        SET owner = NULL, epoch = epoch + 1, crashes = crashes + _died::integer,
            wake_at = CASE WHEN _died AND crashes + 1 >= (3) THEN (-2)
                           WHEN length = 1 AND is_withdrawn(id, key) THEN (-3)
                           ELSE (-1) END
        WHERE owner = _node RETURNING hlc
    )
    SELECT coalesce(max(hlc), 0) INTO _highest FROM freed;
    DELETE FROM nodes WHERE id = _node;
    PERFORM saw(_highest), hint('work');
    RETURN _highest;
END $$;
CREATE FUNCTION perdure.drop_notes(_key text, _generation bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    IF _generation IS NULL THEN
        DELETE FROM notes WHERE same(key, _key);
        RETURN;
    END IF;
    DELETE FROM notes
    WHERE stream = _generation AND topic != 'state' AND NOT (topic = 'output' AND position = (
        SELECT max(position) FROM notes WHERE same(key, _key) AND topic = 'output' AND same(name, '')
    ));
END $$;
CREATE FUNCTION perdure.due(_op jsonb, _earliest bigint, _latest bigint, _limit integer) RETURNS TABLE(rank bigint, id bigint)
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    RETURN QUERY
    SELECT within.* FROM budgets(_op ->> 'node', texts(_op -> 'routes'), _op -> 'gates', _limit) b,
    LATERAL (
        SELECT u.* FROM unnest(b.routes) AS route, unowned(route, _earliest, _latest, b.room) AS u
        ORDER BY 1, 2 LIMIT b.room
    ) AS within
    ORDER BY 1, 2 LIMIT _limit;
END $$;
CREATE FUNCTION perdure.end_subscriptions(_key text, _names text[], _now bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _it published;
BEGIN
    _names := coalesce(_names, ARRAY(SELECT name FROM subscriptions WHERE same(key, _key)));
    FOR _it IN SELECT * FROM remove_subscriptions(_key, _names) ORDER BY hlc, id LOOP
        PERFORM go_alone();
        PERFORM offer(_it, _now, true, false, '');
    END LOOP;
END $$;
CREATE FUNCTION perdure.enqueue(_row bigint, _route text, _placement jsonb, _now bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _place queued := place_of(_row, _route, _placement, 'waiting');
BEGIN
    -- A guest leaves the lanes to the next claim, which promotes what is due.
    IF _place.not_before > _now OR current_setting('perdure.way') = 'guest' THEN
        _place.state := 'delayed';
    END IF;
    INSERT INTO queued VALUES (_place.*);
    IF _place.state = 'waiting' THEN
        PERFORM refresh_lane(_route, _place.part);
    END IF;
    PERFORM hint('work');
END $$;
CREATE FUNCTION perdure.enrol(_op jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $_$
DECLARE
    _key text := _op #>> '{opening,identity,key}';
    _kept text[] := texts(jsonb_path_query_array(_op, '$.subscriptions[*].name'));
    _dropped text[];
    _returned published[];
    _it published;
BEGIN
    PERFORM go_alone();
    IF cardinality(_kept) > 0 THEN
        PERFORM write_stream(_op -> 'opening');
    END IF;
    _dropped := ARRAY(SELECT name FROM subscriptions WHERE same(key, _key) AND name != ALL (_kept));
    _returned := ARRAY(SELECT it FROM remove_subscriptions(_key, _dropped) AS it ORDER BY hlc, id);
    IF cardinality(_returned) > 0 THEN  -- its owner may have read them, and must not start them too
        UPDATE streams SET epoch = epoch + 1, wake_at = (0) WHERE same(key, _key);
        PERFORM hint('work');
    END IF;
    PERFORM subscribe(it) FROM jsonb_array_elements(_op -> 'subscriptions') AS it;
    FOREACH _it IN ARRAY _returned LOOP
        -- The others have had it.
        PERFORM CASE WHEN heir.key = _key THEN give(_it, false, heir) END
        FROM matching(_it, false, '', true) AS heir;
        IF NOT FOUND THEN
            PERFORM offer(_it, (_op -> 'now')::bigint, true, false, '');
        END IF;
    END LOOP;
END $_$;
CREATE FUNCTION perdure.exhume(_op jsonb) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
BEGIN
    DELETE FROM dead_letters WHERE letter = _op ->> 'id';
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    PERFORM apply_each(_op -> 'effects');
    RETURN true;
END $$;
CREATE FUNCTION perdure.flag(_row bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    UPDATE streams SET wake_at = (0)
    WHERE id = _row AND coalesce(hold_kind, 'incident') = 'incident'
      AND coalesce(wake_at > (0), true);
END $$;
CREATE FUNCTION perdure.forward_late(_key text) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    IF has_mail(_key) THEN
        PERFORM go_alone();
        WITH late AS (DELETE FROM inbox WHERE same(recipient, _key) RETURNING *)
        INSERT INTO inbox
        SELECT position, '~late', addressee || chr(10) || message_id, addressee, hlc,
               false, body
        FROM late
        ON CONFLICT (brief(recipient), brief(message_id), brief(addressee)) DO UPDATE
        SET position = excluded.position, hlc = excluded.hlc, body = excluded.body;
        PERFORM flag(latest('~late')), hint('work');
    END IF;
END $$;
CREATE TABLE perdure.published (
    id bigint NOT NULL,
    publication text NOT NULL,
    topic text NOT NULL,
    correlation text NOT NULL,
    hlc bigint NOT NULL,
    body bytea NOT NULL,
    expires_at bigint NOT NULL,
    conversation text NOT NULL,
    key text,
    name text
)
WITH (autovacuum_vacuum_scale_factor='0.02');
CREATE TABLE perdure.subscriptions (
    id bigint NOT NULL,
    key text NOT NULL,
    name text NOT NULL,
    topic text NOT NULL,
    correlation text NOT NULL,
    mode text NOT NULL,
    broadcast boolean,
    conversation text NOT NULL,
    since bigint NOT NULL,
    note bytea,
    served boolean DEFAULT false NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0.02');
CREATE FUNCTION perdure.give(_it perdure.published, _copy boolean, _taker perdure.subscriptions) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    IF _taker.mode = 'once' THEN
        UPDATE subscriptions SET served = true WHERE id = _taker.id;
    END IF;
    IF NOT _copy THEN
        PERFORM keep_published(_it, _taker.key, _taker.name);
    END IF;
    PERFORM deliver(
        (NULL, NULL, _it.publication || ' ' || _taker.name, _taker.key, _it.hlc, false, _it.body),
        false, false, NULL
    );
END $$;
CREATE FUNCTION perdure.give_up(_row bigint, _key text, _departure jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _hold text := _departure #>> '{hold,kind}';
    _wake_at bigint := _departure ->> 'wake_at';
BEGIN
    IF _hold = 'incident' AND EXISTS (SELECT FROM inbox WHERE same(recipient, _key) AND urgent) THEN
        _hold := NULL;  -- as if the cancel had come a moment later, and ended the hold
    END IF;
    UPDATE streams
    SET owner = NULL, hold_kind = _hold,
        hold_reason = CASE WHEN _hold IS NOT NULL THEN _departure #>> '{hold,reason}' END,
        wake_at = CASE WHEN _hold != 'incident' THEN NULL
                       WHEN has_mail(key) THEN least(_wake_at, (0)) ELSE _wake_at END
    WHERE id = _row
    RETURNING wake_at INTO _wake_at;
    IF _wake_at IS NOT NULL THEN
        PERFORM hint('work');
    END IF;
    IF _hold IS NOT NULL THEN
        PERFORM hint('news');
    END IF;
END $$;
CREATE FUNCTION perdure.go_alone() RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    IF current_setting('perdure.way') != 'alone' THEN
        RAISE 'This commit needs the store to itself.' USING ERRCODE = 'PD001';
    END IF;
END $$;
CREATE FUNCTION perdure.has_mail(_key text) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
BEGIN
    RETURN EXISTS (SELECT FROM inbox WHERE same(recipient, _key));
END $$;
CREATE FUNCTION perdure.hint(_what text) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _unused text := pg_notify('perdure perdure', current_setting('perdure.sender') || ' ' || _what);
BEGIN
END $$;
CREATE FUNCTION perdure.in_turns(_routes text[], _parts text[], _mosts bigint[], _room bigint) RETURNS bigint[]
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    RETURN ARRAY(
        SELECT stream FROM unnest(_parts, _mosts) WITH ORDINALITY AS line (name, most, place),
        LATERAL (
            SELECT stream, priority FROM unnest(_routes) AS served, LATERAL (
                SELECT stream, priority FROM queued
                WHERE state = 'waiting' AND same(route, served) AND same(part, line.name)
                ORDER BY priority, stream LIMIT line.most
            ) AS of_route
            ORDER BY priority, stream LIMIT line.most
        ) AS waiting
        ORDER BY priority, row_number() OVER (PARTITION BY place, priority ORDER BY stream),
                 priority > min(priority) OVER (PARTITION BY place), place
        LIMIT _room
    );
END $$;
CREATE FUNCTION perdure.is_heard(_topic text) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM subscriptions
        WHERE NOT served AND mode != '' AND brief(topic) IN (brief(_topic), brief('~tap'))
          AND (topic = _topic OR starts_with(_topic, correlation))
    );
END $$;
CREATE FUNCTION perdure.is_withdrawn(_row bigint, _key text) RETURNS boolean
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    RETURN EXISTS (SELECT FROM inbox WHERE same(recipient, _key) AND urgent)
        AND NOT EXISTS (SELECT FROM queued WHERE stream = _row);
END $$;
CREATE FUNCTION perdure.join_node(_op jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _node text := _op ->> 'node';
    _routes text[] := texts(_op -> 'routes');
    _limited text[] := limited_routes(_op -> 'gates');
BEGIN
    PERFORM go_alone();
    DELETE FROM nodes WHERE id = _node;
    INSERT INTO nodes
    VALUES (_node, lease_now() + (_op -> 'lease_ms')::bigint, (_op -> 'hlc')::bigint);
    -- A node joins with nothing in memory, so it must load whatever is in its name.
    UPDATE streams SET wake_at = (0) WHERE owner = _node;
    -- This node's code may have other rates.
    PERFORM rouse(route, (70368744177664)) FROM unnest(_routes) AS route;
    UPDATE streams
    SET hold_kind = NULL, hold_reason = NULL, epoch = epoch + 1, wake_at = (0),
        owner = CASE WHEN route != ALL (_limited) THEN _node END
    WHERE hold_kind = ANY (texts(_op -> 'retry')) AND route = ANY (_routes);
    PERFORM hint('work');
END $$;
CREATE FUNCTION perdure.keep(_note jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _key text := _note ->> 'key';
    _topic text := _note ->> 'topic';
    _name text := _note ->> 'name';
    _position bigint := _note ->> 'position';
BEGIN
    IF _position IS NULL THEN
        SELECT coalesce(max(position) + 1, 0) INTO _position FROM notes
        WHERE same(key, _key) AND topic = _topic AND same(name, _name);
    END IF;
    INSERT INTO notes
    SELECT _key, _topic, _name, _position, stream, bytes(_note -> 'value')
    FROM latest(_key) AS stream WHERE stream IS NOT NULL
    ON CONFLICT (brief(key), topic, brief(name), position) DO UPDATE
    SET stream = excluded.stream, value = excluded.value, written = excluded.written;
    PERFORM hint('news');
END $$;
CREATE FUNCTION perdure.keep_published(_it perdure.published, _key text, _name text) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    INSERT INTO published
        (publication, topic, correlation, hlc, body, expires_at, conversation, key, name)
    VALUES (
        _it.publication, _it.topic, _it.correlation, _it.hlc, _it.body, _it.expires_at,
        _it.conversation, _key, _name
    );
END $$;
CREATE FUNCTION perdure.last_start(_queue text, _part text, OUT number bigint, OUT started_at bigint) RETURNS record
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    IF _part IS NULL THEN
        SELECT in_queue, at INTO number, started_at FROM starts
        WHERE same(queue, _queue) AND in_part > 0 ORDER BY at DESC, in_queue DESC LIMIT 1;
    ELSE
        SELECT in_part, at INTO number, started_at FROM starts
        WHERE same(queue, _queue) AND same(part, _part) ORDER BY at DESC, in_queue DESC LIMIT 1;
    END IF;
    number := coalesce(number, 0);
END $$;
CREATE FUNCTION perdure.latest(_key text) RETURNS bigint
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    RETURN (SELECT id FROM streams WHERE same(key, _key) ORDER BY generation DESC LIMIT 1);
END $$;
CREATE FUNCTION perdure.lease_now() RETURNS bigint
    LANGUAGE sql
    RETURN (EXTRACT(epoch FROM clock_timestamp()) * (1000)::numeric);
CREATE FUNCTION perdure.leave_queue(_row bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _place queued;
BEGIN
    DELETE FROM queued WHERE stream = _row RETURNING * INTO _place;
    IF _place.state = 'waiting' THEN
        PERFORM refresh_lane(_place.route, _place.part);
    ELSIF _place.state = 'running' THEN
        PERFORM hint('work');
    END IF;
END $$;
CREATE FUNCTION perdure.texts(_list jsonb) RETURNS text[]
    LANGUAGE sql IMMUTABLE
    RETURN ARRAY(SELECT jsonb_array_elements_text(_list) AS jsonb_array_elements_text);
CREATE FUNCTION perdure.limited_routes(_gates jsonb) RETURNS text[]
    LANGUAGE sql IMMUTABLE
    RETURN perdure.texts(jsonb_path_query_array(_gates, '$[*]?(@."worker_concurrency" != null)."routes"[*]'::jsonpath));
CREATE FUNCTION perdure.matching(_it perdure.published, _broadcast boolean, _not_to text, _starting boolean) RETURNS SETOF perdure.subscriptions
    LANGUAGE plpgsql
    AS $$
DECLARE
    _correlation text;
BEGIN
    FOREACH _correlation IN ARRAY array_remove(ARRAY[_it.correlation], '') || ''::text LOOP
        RETURN QUERY
        SELECT * FROM (
            (SELECT * FROM subscriptions
             WHERE _it.conversation = '' AND NOT served AND mode != ''
               AND same(topic, _it.topic) AND same(correlation, _correlation) ORDER BY id)
            UNION ALL
            (SELECT * FROM subscriptions
             WHERE _it.conversation != '' AND NOT served AND same(conversation, _it.conversation)
               AND same(topic, _it.topic) AND same(correlation, _correlation) ORDER BY id)
        ) AS waiting
        WHERE coalesce(broadcast, _broadcast) = _broadcast AND key != _not_to
          AND coalesce((mode = 'start') = _starting, true)
        LIMIT CASE WHEN NOT _starting THEN 1 END;
    END LOOP;
END $$;
CREATE FUNCTION perdure.message_of(_message jsonb) RETURNS perdure.inbox
    LANGUAGE plpgsql
    AS $$
BEGIN
    RETURN (
        NULL::bigint, _message ->> 'to', _message ->> 'id', _message ->> 'to',
        (_message -> 'hlc')::bigint, (_message -> 'urgent')::boolean, bytes(_message -> 'body')
    )::inbox;
END $$;
CREATE FUNCTION perdure.move_plainly(_writes jsonb, _bytes bytea) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _count integer := 0;
    _ended record;
    _highest bigint;
    _topic text;
    _is_heard boolean;
BEGIN
    FOR _ended IN
        WITH moved AS (
            UPDATE streams
            SET hash = substr(_bytes, (it -> 0)::integer, (it -> 1)::integer),
                length = (it -> 5)::bigint, size = (it -> 6)::bigint, hlc = (it -> 7)::bigint,
                status = it ->> 8, closed = closed OR ends, queued = queued AND NOT ends,
                owner = CASE WHEN NOT ends THEN owner END,
                wake_at = CASE WHEN NOT ends THEN wake_at END,
                hold_kind = CASE WHEN NOT ends THEN hold_kind END,
                hold_reason = CASE WHEN NOT ends THEN hold_reason END
            FROM (SELECT it, it -> 11 IS NOT NULL FROM jsonb_array_elements(_writes) AS it)
                AS given (it, ends)
            WHERE id = (it -> 9)::bigint AND owner IS NOT DISTINCT FROM it ->> 3
              AND epoch = (it -> 4)::bigint AND length = (it -> 10)::bigint
            RETURNING id, key, hlc, it, ends
        ), added AS (
            INSERT INTO chunks
            SELECT id, (it -> 10)::bigint,
                   substr(_bytes, (it -> 0)::integer + (it -> 1)::integer, (it -> 2)::integer)
            FROM moved
        )
        SELECT id, key, hlc, it, 1 AS count,
               (SELECT bool_or(NOT served) FROM subscriptions WHERE same(key, moved.key)) AS listens,
               (SELECT true FROM queued WHERE stream = id)
                   OR (SELECT true FROM inbox WHERE same(recipient, moved.key) LIMIT 1)
                   AS leaves_things
        FROM moved WHERE ends
        UNION ALL
        SELECT NULL, NULL, NULL, NULL, count(*), NULL, NULL FROM moved WHERE NOT ends
    LOOP
        _count := _count + _ended.count;
        CONTINUE WHEN _ended.id IS NULL;
        _highest := greatest(_highest, _ended.hlc);
        -- All are closed by now, so what an earlier one gave it would count as late.
        EXIT WHEN _ended.listens;
        IF _ended.leaves_things OR _ended.listens IS NOT NULL THEN
            EXIT WHEN (_ended.it -> 11)::boolean
                AND EXISTS (SELECT FROM inbox WHERE same(recipient, _ended.key) AND urgent);
            PERFORM clear_up(_ended.id, _ended.key, _ended.hlc);
        END IF;
        IF _ended.it ->> 12 IS DISTINCT FROM _topic THEN
            _topic := _ended.it ->> 12;
            _is_heard := is_heard(_topic);
        END IF;
        IF _is_heard AND _topic IS NOT NULL THEN
            PERFORM publish((_ended.it ->> 13)::jsonb);
        END IF;
    END LOOP;
    IF _count != jsonb_array_length(_writes) OR _ended.id IS NOT NULL THEN
        RAISE 'A plain write was refused.' USING ERRCODE = 'PD003';
    ELSIF _highest IS NOT NULL THEN
        PERFORM saw(_highest), hint('news');
    END IF;
END $$;
CREATE FUNCTION perdure.name_in(_route text) RETURNS text
    LANGUAGE sql IMMUTABLE
    RETURN regexp_replace(_route, '@?[^@]*$'::text, ''::text);
CREATE FUNCTION perdure.offer(_it perdure.published, _now bigint, _again boolean, _broadcast boolean, _not_to text) RETURNS integer
    LANGUAGE plpgsql
    AS $$
DECLARE
    _last bigint := greatest(_it.expires_at - 1, _it.hlc >> (16));
    _takers subscriptions[];
BEGIN
    _takers := ARRAY(
        SELECT it FROM matching(_it, _broadcast, _not_to, CASE WHEN NOT _broadcast THEN false END) it
        WHERE NOT _again OR since <= _last LIMIT CASE WHEN NOT _broadcast THEN 1 END
    );
    IF cardinality(_takers) = 0 AND NOT _broadcast THEN
        _takers := ARRAY(SELECT it FROM matching(_it, false, _not_to, true) AS it);
    END IF;
    PERFORM give(_it, _broadcast, taker) FROM unnest(_takers) AS taker;
    IF cardinality(_takers) = 0 AND _it.expires_at > _now THEN
        PERFORM keep_published(_it, NULL, NULL), saw(_it.hlc);
    END IF;
    RETURN cardinality(_takers);
END $$;
CREATE FUNCTION perdure.opening(_key text) RETURNS jsonb
    LANGUAGE plpgsql
    AS $$
BEGIN
    RETURN (
        SELECT jsonb_build_object('sequence', sequence, 'body', encode(body, 'base64')) FROM chunks
        WHERE stream = (SELECT id FROM streams WHERE same(key, _key) ORDER BY generation LIMIT 1)
          AND sequence = 0
    );
END $$;
CREATE FUNCTION perdure.pause(_op jsonb) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
DECLARE
    _paused boolean := _op -> 'paused';
BEGIN
    PERFORM go_alone();
    UPDATE schedules
    SET paused = _paused,
        cursor = greatest(cursor, CASE WHEN paused AND NOT _paused THEN (_op -> 'now')::bigint END)
    WHERE same(name, _op ->> 'name');
    RETURN FOUND;
END $$;
CREATE TABLE perdure.queued (
    stream bigint NOT NULL,
    queue text NOT NULL,
    route text NOT NULL,
    part text NOT NULL,
    priority bigint NOT NULL,
    not_before bigint NOT NULL,
    dedupe text,
    state text NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0.02');
CREATE FUNCTION perdure.place_of(_row bigint, _route text, _at jsonb, _state text) RETURNS perdure.queued
    LANGUAGE sql IMMUTABLE
    RETURN ROW(_row, COALESCE((_at ->> 'queue'::text), ''::text), _route, COALESCE((_at ->> 'partition'::text), ''::text), COALESCE(((_at -> 'priority'::text))::bigint, (0)::bigint), COALESCE(((_at -> 'not_before'::text))::bigint, (0)::bigint), perdure.dedupe_of(_at), _state)::perdure.queued;
CREATE FUNCTION perdure.plan(_gate jsonb, _node text, _now bigint, _limit integer, OUT picks bigint[], OUT retry_at bigint, OUT throttled jsonb) RETURNS record
    LANGUAGE plpgsql STABLE
    AS $$
DECLARE
    _queue text := _gate ->> 'queue';
    _routes text[] := texts(_gate -> 'routes');
    _concurrency bigint := _gate ->> 'concurrency';
    _each bigint := _gate ->> 'partition_concurrency';
    _running bigint := 0;
    _room bigint;
    _most bigint;
    _rate record;
    _part text;
    _parts text[] := '{}';
    _mosts bigint[] := '{}';
BEGIN
    picks := '{}';
    throttled := '{}';
    IF _concurrency IS NOT NULL OR _each IS NOT NULL THEN
        SELECT count(*) INTO _running FROM queued WHERE state = 'running' AND same(queue, _queue);
    END IF;
    _room := least(_limit, _concurrency - _running, room_on_worker(_gate, _node));
    IF _room > 0 THEN
        _rate := starts_left(_queue, NULL, _gate -> 'rate', _now);
        _room := least(_room, _rate.room);
        retry_at := _rate.free_at;
    END IF;
    IF _room <= 0 THEN
        RETURN;
    END IF;
    -- Only a lane that has something running can be full. Throttled ones are put to rest in turn.
    _most := _room + _running + CASE WHEN _gate ->> 'partition_rate' IS NULL THEN 0 ELSE 1000 END;
    FOR _part IN
        SELECT part FROM unnest(_routes) AS served, LATERAL (
            SELECT part, ARRAY[priority, turn, head] AS place FROM lanes
            WHERE same(route, served) AND rests_until = 0 ORDER BY priority, turn, head LIMIT _most
        ) AS first
        GROUP BY part ORDER BY min(place)
    LOOP
        _most := _room;
        IF _each IS NOT NULL THEN
            SELECT least(_most, _each - count(*)) INTO _most FROM queued
            WHERE state = 'running' AND same(queue, _queue) AND same(part, _part);
        END IF;
        CONTINUE WHEN _most <= 0;
        _rate := starts_left(_queue, _part, _gate -> 'partition_rate', _now);
        IF _rate.free_at IS NOT NULL THEN
            retry_at := least(retry_at, _rate.free_at);
            throttled := throttled || jsonb_build_object(_part, _rate.free_at);
            CONTINUE;
        END IF;
        _parts := _parts || _part;
        _mosts := _mosts || least(_most, _rate.room);
        EXIT WHEN cardinality(_parts) = _room;
    END LOOP;
    IF cardinality(_parts) > 0 THEN
        picks := in_turns(_routes, _parts, _mosts, _room);
    END IF;
END $$;
CREATE FUNCTION perdure.plan_anew() RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    DISCARD PLANS;
END $$;
CREATE FUNCTION perdure.post(_op jsonb) RETURNS jsonb
    LANGUAGE plpgsql
    AS $$
DECLARE
    _created jsonb;
BEGIN
    IF _op ? 'opening' THEN
        _created := write_stream(_op -> 'opening');
        IF jsonb_typeof(_created) = 'object' THEN
            RETURN _created;
        END IF;
    END IF;
    RETURN to_jsonb(deliver(
        message_of(_op -> 'message'), (_op #> '{message,final}')::boolean, _op ? 'once',
        _op #>> '{opening,identity,route}'
    ));
END $$;
CREATE FUNCTION perdure.promote(_route text, _now bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _part text;
BEGIN
    FOR _part IN
        WITH promoted AS (
            UPDATE queued SET state = 'waiting' WHERE stream = ANY (ARRAY(
                SELECT stream FROM queued
                WHERE state = 'delayed' AND same(route, _route) AND not_before <= _now
                ORDER BY not_before, stream LIMIT 1000
            ))
            RETURNING part, ARRAY[not_before, stream] AS place
        )
        SELECT part FROM promoted GROUP BY part ORDER BY min(place)
    LOOP
        PERFORM refresh_lane(_route, _part);
    END LOOP;
END $$;
CREATE FUNCTION perdure.prune(_row bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _gone streams;
BEGIN
    DELETE FROM streams AS s
    WHERE id = _row AND closed AND (superseded OR NOT EXISTS (
        SELECT FROM streams WHERE same(key, s.key) AND generation < s.generation
    ))
    RETURNING * INTO _gone;
    IF FOUND THEN
        DELETE FROM chunks WHERE stream = _row;
        DELETE FROM labels WHERE stream = _row;
        PERFORM drop_notes(_gone.key, CASE WHEN _gone.superseded THEN _row END);
    END IF;
END $$;
CREATE FUNCTION perdure.publish(_op jsonb) RETURNS integer
    LANGUAGE plpgsql
    AS $$
DECLARE
    _given jsonb := _op -> 'publication';
    _topic text := _given ->> 'topic';
    _broadcast boolean := _given -> 'broadcast';
    _receipt text := _op ->> 'receipt';
    _scope text := coalesce(_op ->> 'receipt_scope', _topic);
    _now bigint := (_given -> 'hlc')::bigint >> (16);
    _it published;
    _takers integer;
BEGIN
    -- Subscribing goes alone, so a broadcast that nobody hears need not.
    IF _broadcast AND _receipt IS NULL AND NOT is_heard(_topic) THEN
        RETURN 0;
    END IF;
    PERFORM go_alone(), sweep(_now);
    SELECT takers INTO _takers FROM receipts
    WHERE same(topic, _scope) AND same(publication, _receipt) AND until - _now > 0;
    IF FOUND THEN
        RETURN CASE WHEN _op ? 'tells_repeat' THEN -1 ELSE _takers END;
    END IF;
    _it := (
        NULL::bigint, _given ->> 'id', _topic, _given ->> 'correlation', (_given -> 'hlc')::bigint,
        bytes(_given -> 'body'), (_given -> 'expires_at')::bigint, _given ->> 'conversation',
        NULL::text, NULL::text
    )::published;
    IF _it.conversation = '' THEN
        PERFORM give(_it, true, tap) FROM taps(_topic) AS tap WHERE tap.key != _given ->> 'not_to';
    END IF;
    IF (_given -> 'overheard')::boolean THEN
        PERFORM give(_it, true, it) FROM matching(_it, true, '', NULL) AS it WHERE it.broadcast;
    END IF;
    _takers := offer(_it, _now, false, _broadcast, _given ->> 'not_to');
    IF _receipt IS NOT NULL THEN
        INSERT INTO receipts
        VALUES (_scope, _receipt, coalesce((_op -> 'receipt_until')::bigint, 0), _takers)
        ON CONFLICT (brief(topic), brief(publication)) DO UPDATE
        SET until = excluded.until, takers = excluded.takers;
    END IF;
    RETURN _takers;
END $$;
CREATE FUNCTION perdure.put_in_inbox(_key text, _message perdure.inbox, _front boolean) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    _message.recipient := _key;
    _message.position := nextval('inbox_positions') * CASE WHEN _front THEN -1 ELSE 1 END;
    INSERT INTO inbox VALUES (_message.*) ON CONFLICT DO NOTHING;
END $$;
CREATE FUNCTION perdure.raise_floor(_stamp bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    UPDATE clock SET floor = greatest(floor, _stamp)
    WHERE id = (SELECT id FROM clock ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED);
    IF NOT FOUND THEN
        INSERT INTO clock (floor) VALUES (_stamp);
    END IF;
END $$;
CREATE TABLE perdure.chunks (
    stream bigint NOT NULL,
    sequence bigint NOT NULL,
    body bytea NOT NULL
);
CREATE FUNCTION perdure.read_chunk(_row bigint, _sequence bigint) RETURNS SETOF perdure.chunks
    LANGUAGE plpgsql STABLE ROWS 5
    SET search_path TO 'perdure', 'pg_temp'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    AS $$
BEGIN
    RETURN QUERY SELECT * FROM chunks WHERE stream = _row AND sequence <= _sequence
    ORDER BY sequence DESC LIMIT 1;
END $$;
CREATE FUNCTION perdure.read_chunks(_row bigint, _after bigint) RETURNS TABLE(sequence bigint, body bytea)
    LANGUAGE plpgsql STABLE ROWS 5
    SET search_path TO 'perdure', 'pg_temp'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    AS $$
DECLARE
    _size bigint := 0;
BEGIN
    FOR sequence, body IN
        SELECT c.sequence, c.body FROM chunks AS c
        WHERE stream = _row AND c.sequence > _after ORDER BY c.sequence
    LOOP
        IF _size >= (1048576) THEN
            RETURN QUERY SELECT NULL::bigint, NULL::bytea;
            RETURN;
        END IF;
        _size := _size + octet_length(body);
        RETURN NEXT;
    END LOOP;
END $$;
CREATE TABLE perdure.dead_letters (
    id bigint NOT NULL,
    letter text NOT NULL,
    body bytea NOT NULL
);
CREATE FUNCTION perdure.read_dead_letters(_after bigint, _letter text) RETURNS SETOF perdure.dead_letters
    LANGUAGE plpgsql STABLE ROWS 5
    SET search_path TO 'perdure', 'pg_temp'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    AS $$
DECLARE
    _size bigint := 0;
    _it dead_letters;
BEGIN
    IF _letter IS NOT NULL THEN
        RETURN QUERY SELECT * FROM dead_letters WHERE letter = _letter;
        RETURN;
    END IF;
    FOR _it IN SELECT * FROM dead_letters WHERE id > _after ORDER BY id LIMIT (1000) LOOP
        RETURN NEXT _it;
        _size := _size + octet_length(_it.body);
        EXIT WHEN _size >= (1048576);
    END LOOP;
END $$;
CREATE TABLE perdure.streams (
    id bigint NOT NULL,
    key text NOT NULL,
    kind text NOT NULL,
    route text NOT NULL,
    generation bigint NOT NULL,
    length bigint NOT NULL,
    size bigint NOT NULL,
    hash bytea NOT NULL,
    hlc bigint NOT NULL,
    status text NOT NULL,
    created_at bigint NOT NULL,
    closed boolean DEFAULT false NOT NULL,
    hold_kind text,
    hold_reason text,
    owner text,
    epoch bigint NOT NULL,
    wake_at bigint,
    crashes integer DEFAULT 0 NOT NULL,
    queued boolean DEFAULT false NOT NULL,
    superseded boolean DEFAULT false NOT NULL,
    serial bigint
)
WITH (fillfactor='70', autovacuum_vacuum_scale_factor='0.02');
CREATE FUNCTION perdure.read_flagged(_node text) RETURNS SETOF perdure.streams
    LANGUAGE plpgsql STABLE ROWS 5
    SET search_path TO 'perdure', 'pg_temp'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    AS $$
BEGIN
    RETURN QUERY SELECT * FROM streams WHERE owner = _node AND wake_at IS NOT NULL
    ORDER BY wake_at, id;
END $$;
CREATE FUNCTION perdure.read_floor() RETURNS bigint
    LANGUAGE plpgsql STABLE
    SET search_path TO 'perdure', 'pg_temp'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    AS $$
BEGIN
    RETURN greatest(
        0, (SELECT max(floor) FROM clock), (SELECT max(hlc) FROM streams WHERE owner IS NOT NULL)
    );
END $$;
CREATE FUNCTION perdure.read_generation(_key text, _number bigint) RETURNS SETOF perdure.streams
    LANGUAGE plpgsql STABLE ROWS 5
    SET search_path TO 'perdure', 'pg_temp'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    AS $$
BEGIN
    RETURN QUERY SELECT * FROM streams WHERE same(key, _key) AND generation = _number;
END $$;
CREATE FUNCTION perdure.read_inbox(_key text, _limit integer) RETURNS SETOF perdure.inbox
    LANGUAGE plpgsql STABLE ROWS 5
    SET search_path TO 'perdure', 'pg_temp'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    AS $$
DECLARE
    _size bigint := 0;
    _message inbox;
BEGIN
    FOR _message IN
        SELECT * FROM inbox WHERE same(recipient, _key) AND position != 0 ORDER BY position
    LOOP
        IF _size >= (1048576) OR _limit = 0 THEN
            RETURN NEXT NULL::inbox;
            RETURN;
        END IF;
        _size := _size + octet_length(_message.body);
        _limit := _limit - 1;
        RETURN NEXT _message;
    END LOOP;
END $$;
CREATE FUNCTION perdure.read_latest(_keys text[]) RETURNS SETOF perdure.streams
    LANGUAGE plpgsql STABLE ROWS 5
    SET search_path TO 'perdure', 'pg_temp'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    AS $$
BEGIN
    RETURN QUERY SELECT newest.* FROM unnest(_keys) AS wanted, LATERAL (
        SELECT * FROM streams WHERE same(key, wanted) ORDER BY generation DESC LIMIT 1
    ) AS newest;
END $$;
CREATE FUNCTION perdure.read_news(_mark bigint, OUT keys text[], OUT mark bigint) RETURNS record
    LANGUAGE plpgsql STABLE
    SET search_path TO 'perdure', 'pg_temp'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    AS $$
BEGIN
    mark := pg_snapshot_xmin(pg_current_snapshot())::text;
    keys := ARRAY(
        SELECT key FROM notes
        WHERE topic != 'receipt' AND written >= _mark::text::xid8
          AND written < pg_snapshot_xmax(pg_current_snapshot())
        LIMIT (10000) + 1
    );
    IF _mark IS NULL OR _mark > mark OR cardinality(keys) > (10000) THEN
        keys := NULL;
    END IF;
END $$;
CREATE TABLE perdure.notes (
    key text NOT NULL,
    topic text NOT NULL,
    name text NOT NULL,
    "position" bigint NOT NULL,
    stream bigint NOT NULL,
    value bytea NOT NULL,
    written xid8 DEFAULT pg_current_xact_id() NOT NULL
);
CREATE FUNCTION perdure.read_notes(_key text, _topic text, _name text, _start bigint) RETURNS SETOF perdure.notes
    LANGUAGE plpgsql STABLE ROWS 5
    SET search_path TO 'perdure', 'pg_temp'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    AS $$
DECLARE
    _size bigint := 0;
    _note notes;
BEGIN
    IF _name IS NULL THEN
        RETURN QUERY SELECT * FROM notes WHERE same(key, _key) AND topic = _topic
        ORDER BY name COLLATE "C", position;
        RETURN;
    END IF;
    FOR _note IN
        SELECT * FROM notes
        WHERE same(key, _key) AND topic = _topic AND same(name, _name) AND position >= _start
        ORDER BY position LIMIT (1000)
    LOOP
        RETURN NEXT _note;
        _size := _size + octet_length(_note.value);
        EXIT WHEN _size >= (1048576);
    END LOOP;
END $$;
CREATE FUNCTION perdure.read_outlook(_node text, _routes text[], _gates jsonb, _now bigint, OUT next_wake bigint, OUT suspects boolean, OUT lapsed text[], OUT peers bigint) RETURNS record
    LANGUAGE plpgsql STABLE
    SET search_path TO 'perdure', 'pg_temp'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    AS $_$
DECLARE
    _allowed text[] := _routes;
    _waiting text[];
    _gate jsonb;
    _plan record;
BEGIN
    IF random() < 0.002 THEN
        PERFORM plan_anew();
    END IF;
    IF _gates @? '$[*] ? (@.worker_concurrency != null)' THEN
        _allowed := ARRAY(SELECT unnest(routes) FROM budgets(_node, _routes, _gates, 1));
    END IF;
    SELECT min(least(
               CASE WHEN served = ANY (_allowed) THEN (
                   SELECT min(wake_at) FROM streams
                   WHERE same(route, served) AND owner IS NULL
                     AND wake_at BETWEEN (-1) AND (70368744177664)
               ) END,
               (SELECT (0) FROM streams
                WHERE same(route, served) AND owner IS NULL AND wake_at = (-3) LIMIT 1),
               (SELECT min(not_before) FROM queued WHERE state = 'delayed' AND same(route, served)),
               (SELECT min(rests_until) FROM lanes WHERE same(route, served) AND rests_until > 0)
           )),
           coalesce(bool_or(served = ANY (_allowed) AND (
               SELECT true FROM streams
               WHERE same(route, served) AND owner IS NULL AND wake_at = (-2) LIMIT 1
           )), false),
           array_agg(served) FILTER (WHERE (
               SELECT true FROM lanes WHERE same(route, served) AND rests_until = 0 LIMIT 1
           ))
    INTO next_wake, suspects, _waiting
    FROM unnest(_routes) AS served;
    FOR _index IN 0..jsonb_array_length(_gates) - 1 LOOP
        _gate := _gates -> _index;
        IF _gate -> 'routes' ?| _waiting THEN
            _plan := plan(_gate, _node, _now, 1);
            -- A claim also puts throttled lanes to rest, so that no survey has to walk them again.
            next_wake := least(next_wake, CASE
                WHEN cardinality(_plan.picks) > 0 THEN (0)
                WHEN (SELECT count(*) FROM jsonb_object_keys(_plan.throttled)) > 16 THEN (0)
                ELSE _plan.retry_at
            END);
        END IF;
    END LOOP;
    SELECT coalesce(array_agg(id) FILTER (WHERE expires_at < lease_now()), '{}'), count(*)
    INTO lapsed, peers FROM nodes WHERE id != _node;
END $_$;
CREATE FUNCTION perdure.read_stream(_row bigint) RETURNS SETOF perdure.streams
    LANGUAGE plpgsql STABLE ROWS 5
    SET search_path TO 'perdure', 'pg_temp'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET enable_hashjoin TO 'off'
    SET enable_mergejoin TO 'off'
    AS $$
BEGIN
    RETURN QUERY SELECT * FROM streams WHERE id = _row;
END $$;
CREATE FUNCTION perdure.reap(_node text) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
DECLARE
    _last bigint;
BEGIN
    PERFORM go_alone();
    SELECT hlc INTO _last FROM nodes WHERE id = _node AND expires_at < lease_now();
    RETURN CASE WHEN FOUND THEN greatest(_last, dismiss(_node, true)) END;
END $$;
CREATE FUNCTION perdure.rebuild_indexes() RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _table regclass;
BEGIN
    PERFORM go_alone();
    FOREACH _table IN ARRAY '{streams, chunks, inbox, notes, labels, queued, lanes, starts, sources,
                              subscriptions, published, receipts}'::regclass[]
    LOOP
        EXECUTE 'REINDEX TABLE ' || _table;
    END LOOP;
    -- A stream in the name of a node that does not exist would never be reaped.
    UPDATE streams SET owner = NULL, epoch = epoch + 1, wake_at = (-1)
    WHERE owner IS NOT NULL AND NOT EXISTS (SELECT FROM nodes WHERE id = owner);
    DELETE FROM queued WHERE NOT EXISTS (SELECT FROM streams WHERE id = stream);
    DELETE FROM lanes;
    PERFORM refresh_lane(route, part)
    FROM (SELECT DISTINCT route, part FROM queued WHERE state = 'waiting') AS waiting;
    PERFORM saw(coalesce(max(hlc), 0)), hint('work') FROM streams;
END $$;
CREATE FUNCTION perdure.refresh_lane(_route text, _part text) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _first queued;
    _head bigint;
BEGIN
    PERFORM go_alone();
    SELECT * INTO _first FROM queued
    WHERE state = 'waiting' AND same(route, _route) AND same(part, _part)
    ORDER BY priority, stream LIMIT 1;
    SELECT head INTO _head FROM lanes WHERE same(part, _part) AND same(route, _route);
    IF _head IS NOT DISTINCT FROM _first.stream THEN
        RETURN;
    ELSIF _first.stream IS NULL THEN
        DELETE FROM lanes WHERE same(part, _part) AND same(route, _route);
    ELSIF _head IS NOT NULL THEN
        UPDATE lanes SET priority = _first.priority, head = _first.stream
        WHERE same(part, _part) AND same(route, _route);
    ELSE
        INSERT INTO lanes (part, route, queue, priority, head, turn)
        VALUES (_part, _route, _first.queue, _first.priority, _first.stream, coalesce(
            (SELECT turn FROM lanes WHERE same(part, _part) AND queue = _first.queue LIMIT 1),
            nextval('lane_turns')
        ));
    END IF;
END $$;
CREATE FUNCTION perdure.reindex_stream(_op jsonb) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
DECLARE
    _closed boolean := _op -> 'closed';
    _placement jsonb := CASE WHEN NOT _closed THEN _op -> 'placement' END;
    _stream streams;
BEGIN
    PERFORM go_alone();
    UPDATE streams
    SET status = _op ->> 'status', closed = _closed, queued = queued AND _placement IS NOT NULL,
        wake_at = CASE WHEN NOT (_closed OR (queued AND _placement IS NOT NULL)) AND route != ''
                        AND coalesce(hold_kind, 'incident') = 'incident' THEN (0) END
    WHERE id = (_op -> 'row')::bigint AND length = (_op -> 'length')::bigint AND owner IS NULL
    RETURNING * INTO _stream;
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    DELETE FROM labels WHERE stream = _stream.id;
    INSERT INTO labels SELECT _stream.id, key, value FROM jsonb_each_text(_op -> 'labels');
    IF _placement IS NULL THEN
        PERFORM leave_queue(_stream.id);
    ELSIF _stream.queued OR _placement ? 'queue' THEN  -- put back a row that has been lost
        INSERT INTO queued SELECT * FROM place_of(
            _stream.id, _stream.route, _placement,
            CASE WHEN _stream.queued THEN 'delayed' ELSE 'running' END
        ) ON CONFLICT DO NOTHING;
    END IF;
    PERFORM hint('work');
    RETURN true;
END $$;
CREATE FUNCTION perdure.release_hold(_op jsonb) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
DECLARE
    _row bigint := latest(_op ->> 'key');
BEGIN
    PERFORM go_alone();
    UPDATE streams SET hold_kind = NULL, hold_reason = NULL, crashes = 0, wake_at = (0)
    WHERE id = _row AND hold_kind IS NOT NULL;
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    IF _op ? 'then' THEN
        PERFORM post(_op -> 'then');
    END IF;
    PERFORM hint('work');
    RETURN true;
END $$;
CREATE FUNCTION perdure.reload(_op jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    UPDATE streams SET epoch = epoch + 1, wake_at = (0)
    WHERE id = (_op -> 'row')::bigint AND owner = _op ->> 'node';
END $$;
CREATE FUNCTION perdure.remove_subscriptions(_key text, _names text[]) RETURNS SETOF perdure.published
    LANGUAGE plpgsql
    AS $$
DECLARE
    _name text;
    _it published;
BEGIN
    FOREACH _name IN ARRAY _names LOOP
        DELETE FROM subscriptions WHERE same(key, _key) AND same(name, _name);
        FOR _it IN
            DELETE FROM published WHERE key IS NOT NULL AND same(key, _key) AND same(name, _name)
            RETURNING *
        LOOP
            DELETE FROM inbox
            WHERE same(recipient, _key) AND same(message_id, _it.publication || ' ' || _name);
            RETURN NEXT _it;
        END LOOP;
    END LOOP;
END $$;
CREATE FUNCTION perdure.renew(_op jsonb) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
BEGIN
    UPDATE nodes
    SET expires_at = lease_now() + (_op -> 'lease_ms')::bigint, hlc = (_op -> 'hlc')::bigint
    WHERE id = _op ->> 'node';
    RETURN FOUND;
END $$;
CREATE FUNCTION perdure.room_on_worker(_gate jsonb, _node text) RETURNS bigint
    LANGUAGE plpgsql STABLE
    AS $$
DECLARE
    _queue text := _gate ->> 'queue';
BEGIN
    IF _gate ->> 'worker_concurrency' IS NULL THEN
        RETURN NULL;
    END IF;
    RETURN (_gate -> 'worker_concurrency')::bigint - (
        SELECT count(*) FROM queued
        WHERE state = 'running' AND same(queue, _queue)
          AND (SELECT owner FROM streams WHERE id = stream) = _node
    );
END $$;
CREATE FUNCTION perdure.rouse(_route text, _now bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    UPDATE lanes SET rests_until = 0 WHERE same(route, _route) AND rests_until BETWEEN 1 AND _now;
END $$;
CREATE FUNCTION perdure.same(_one text, _other text) RETURNS boolean
    LANGUAGE sql IMMUTABLE PARALLEL SAFE
    RETURN (perdure.brief(_one) = perdure.brief(_other));
CREATE FUNCTION perdure.saw(_stamp bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _highest bigint := greatest(_stamp, current_setting('perdure.floor')::bigint);
    _unused text := set_config('perdure.floor', _highest::text, true);
BEGIN
END $$;
CREATE FUNCTION perdure.starts_left(_queue text, _part text, _rate jsonb, _now bigint, OUT room bigint, OUT free_at bigint) RETURNS record
    LANGUAGE plpgsql STABLE
    AS $$
DECLARE
    _period bigint := _rate ->> 'period_ms';
    _oldest record;
BEGIN
    room := _rate ->> 'starts';
    IF room IS NULL THEN
        RETURN;
    ELSIF _part IS NULL THEN
        SELECT in_queue AS number, at INTO _oldest FROM starts
        WHERE same(queue, _queue) AND in_part > 0 AND at > _now - _period
        ORDER BY at, in_queue LIMIT 1;
    ELSE
        SELECT in_part AS number, at INTO _oldest FROM starts
        WHERE same(queue, _queue) AND same(part, _part) AND at > _now - _period
        ORDER BY at, in_queue LIMIT 1;
    END IF;
    IF FOUND THEN
        room := room - ((last_start(_queue, _part)).number - _oldest.number + 1);
        free_at := CASE WHEN room <= 0 THEN _oldest.at + _period END;
    END IF;
END $$;
CREATE FUNCTION perdure.subscribe(_given jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
DECLARE
    _new subscriptions;
    _it published;
BEGIN
    PERFORM go_alone();
    INSERT INTO subscriptions
        (key, name, topic, correlation, mode, broadcast, conversation, since, note)
    VALUES (
        _given ->> 'key', _given ->> 'name', _given ->> 'topic', _given ->> 'correlation',
        _given ->> 'mode', (_given ->> 'broadcast')::boolean, _given ->> 'conversation',
        (_given -> 'since')::bigint, bytes(_given -> 'note')
    )
    ON CONFLICT DO NOTHING RETURNING * INTO _new;
    IF NOT FOUND OR _new.broadcast THEN
        RETURN;
    END IF;
    -- All at once, or each new subscription would have to pass over them.
    DELETE FROM published WHERE key IS NULL AND expires_at <= _new.since;
    FOR _it IN
        SELECT waiting.* FROM (SELECT '' UNION SELECT _new.conversation) AS heard (conversation),
        LATERAL (
            (SELECT * FROM published
             WHERE _new.correlation != '' AND key IS NULL AND correlation != ''
               AND same(topic, _new.topic)
               AND same(conversation, heard.conversation) AND same(correlation, _new.correlation)
             ORDER BY hlc, id LIMIT CASE _new.mode WHEN 'once' THEN 1 END)
            UNION ALL
            (SELECT * FROM published
             WHERE _new.correlation = '' AND key IS NULL AND publication != ''
               AND same(topic, _new.topic) AND same(conversation, heard.conversation)
             ORDER BY hlc, id LIMIT CASE _new.mode WHEN 'once' THEN 1 END)
        ) AS waiting
        ORDER BY hlc, id LIMIT CASE _new.mode WHEN 'once' THEN 1 END
    LOOP
        DELETE FROM published WHERE id = _it.id;
        PERFORM give(_it, false, _new);
    END LOOP;
END $$;
CREATE FUNCTION perdure.survey_faults(_most integer) RETURNS TABLE(fault text, subject text)
    LANGUAGE sql STABLE ROWS 5
    SET search_path TO 'perdure', 'pg_temp'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_custom_plan'
    AS $$
    (SELECT DISTINCT 'entries', stream::text FROM chunks
     WHERE NOT EXISTS (SELECT FROM streams WHERE id = stream) LIMIT _most)
    UNION ALL  -- late mail may come before any worker has created its stream
    (SELECT DISTINCT 'messages', recipient FROM inbox
     WHERE recipient != '~late' AND latest(recipient) IS NULL LIMIT _most)
    UNION ALL
    (SELECT DISTINCT 'subscriptions', key FROM subscriptions WHERE latest(key) IS NULL LIMIT _most)
    UNION ALL
    (SELECT 'ownerless', key FROM streams
     WHERE owner IS NOT NULL AND NOT EXISTS (SELECT FROM nodes WHERE id = owner) LIMIT _most)
    UNION ALL
    (SELECT 'unwakeable', key FROM streams
     WHERE owner IS NULL AND wake_at IS NULL AND hold_kind IS NULL AND NOT (closed OR queued)
       AND EXISTS (SELECT FROM inbox WHERE same(recipient, key)) LIMIT _most)
    UNION ALL
    (SELECT 'unplaced', key FROM streams
     WHERE queued AND NOT EXISTS (SELECT FROM queued WHERE stream = id) LIMIT _most)
$$;
CREATE FUNCTION perdure.survey_streams(_wanted jsonb, _after bigint, _limit integer) RETURNS SETOF perdure.streams
    LANGUAGE plpgsql STABLE ROWS 5
    SET search_path TO 'perdure', 'pg_temp'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_custom_plan'
    AS $$
DECLARE
    _kind text := _wanted ->> 'kind';
    _held_too boolean := _wanted -> 'held_too';
    _current boolean := _wanted -> 'current';
    _unfinished boolean := _wanted -> 'unfinished';
    _statuses text[] := texts(_wanted -> 'statuses');
    _name text := _wanted ->> 'name';
    _route text := _wanted ->> 'route';
    _from bigint := _wanted ->> 'created_from';
    _before bigint := _wanted ->> 'created_before';
    _closed_before bigint := _wanted ->> 'closed_before';
    _labels jsonb := _wanted -> 'labels';
    _newest boolean := _wanted -> 'newest_first';
    _labelled bigint[];
BEGIN
    IF _labels != '[]' THEN
        _labelled := ARRAY(
            SELECT stream FROM jsonb_array_elements(_labels) AS pair
            JOIN labels ON same(name, pair ->> 0) AND same(labels.value, pair ->> 1)
            GROUP BY stream HAVING count(*) = jsonb_array_length(_labels)
        );
    END IF;
    RETURN QUERY SELECT * FROM streams
    WHERE (_after IS NULL OR CASE WHEN _newest THEN id < _after ELSE id > _after END)
      AND (_kind IS NULL OR kind = _kind OR (_held_too AND hold_kind IS NOT NULL))
      AND (_route IS NULL OR route = _route)
      AND (_name IS NULL OR (starts_with(route, _name || '@') AND name_in(route) = _name))
      AND (_from IS NULL OR created_at >= _from)
      AND (_before IS NULL OR created_at < _before)
      AND (_closed_before IS NULL OR (closed AND hlc < _closed_before))
      AND NOT (_current AND superseded)
      AND NOT (_unfinished AND closed)
      AND (_statuses = '{}' OR status = ANY (_statuses)
           OR ('held' = ANY (_statuses) AND hold_kind IS NOT NULL)
           OR ('queued' = ANY (_statuses) AND queued))
      AND (_labelled IS NULL OR id = ANY (_labelled))
    ORDER BY CASE WHEN _newest THEN id END DESC, id LIMIT _limit;
END $$;
CREATE FUNCTION perdure.survey_subscriptions(_topic text, _correlation text, _key text) RETURNS SETOF perdure.subscriptions
    LANGUAGE plpgsql STABLE ROWS 5
    SET search_path TO 'perdure', 'pg_temp'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_custom_plan'
    AS $_$
BEGIN
    RETURN QUERY SELECT * FROM subscriptions
    WHERE NOT served AND (_key IS NOT NULL OR mode != '') AND same(topic, _topic)
      AND (_correlation IS NULL OR same(correlation, _correlation))
      AND (_key IS NULL OR (
          left(key, 150) COLLATE "C" BETWEEN left(_key, 150) AND left(_key || '~:', 150)
          AND starts_with(key, _key) AND substr(key, length(_key) + 1) ~ '^(~[0-9][0-9.~]*)?$'
      ))
    ORDER BY id;
END $_$;
CREATE FUNCTION perdure.sweep(_now bigint) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    DELETE FROM published WHERE id = ANY (ARRAY(
        SELECT id FROM published WHERE key IS NULL AND expires_at <= _now
        ORDER BY expires_at LIMIT 16
    ));
    DELETE FROM receipts WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM receipts WHERE until <= _now ORDER BY until LIMIT 16
    ));
END $$;
CREATE FUNCTION perdure.take(_node text, _rows bigint[]) RETURNS integer
    LANGUAGE plpgsql
    AS $$
BEGIN
    IF cardinality(_rows) > 0 THEN
        UPDATE streams
        SET owner = _node, epoch = epoch + 1, wake_at = (0), queued = false,
            hold_kind = NULL, hold_reason = NULL
        WHERE id = ANY (_rows);
    END IF;
    RETURN cardinality(_rows);
END $$;
CREATE FUNCTION perdure.take_locks(_operations jsonb, _moves jsonb, _way text, _sender text, _abandoned text[]) RETURNS void
    LANGUAGE plpgsql
    AS $_$
DECLARE
    _unused text;
BEGIN
    _unused := CASE _way WHEN 'alone' THEN pg_advisory_xact_lock((37523993967015940))::text
                         ELSE pg_advisory_xact_lock_shared((37523993967015940))::text END;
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
END $_$;
CREATE FUNCTION perdure.taps(_topic text) RETURNS SETOF perdure.subscriptions
    LANGUAGE sql STABLE
    BEGIN ATOMIC
 SELECT DISTINCT ON (subscriptions.key) subscriptions.id,
     subscriptions.key,
     subscriptions.name,
     subscriptions.topic,
     subscriptions.correlation,
     subscriptions.mode,
     subscriptions.broadcast,
     subscriptions.conversation,
     subscriptions.since,
     subscriptions.note,
     subscriptions.served
    FROM perdure.subscriptions
   WHERE ((NOT subscriptions.served) AND (subscriptions.mode <> ''::text) AND perdure.same(subscriptions.topic, '~tap'::text) AND starts_with(taps._topic, subscriptions.correlation))
   ORDER BY subscriptions.key, subscriptions.id;
END;
CREATE FUNCTION perdure.tick(_op jsonb) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
BEGIN
    PERFORM go_alone();
    UPDATE schedules SET cursor = (_op -> 'to')::bigint, last_key = _op ->> 'last_key'
    WHERE same(name, _op ->> 'name') AND cursor = (_op -> 'cursor')::bigint AND NOT paused;
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    PERFORM apply_each(_op -> 'effects');
    RETURN true;
END $$;
CREATE FUNCTION perdure.unowned(_route text, _earliest bigint, _latest bigint, _limit integer) RETURNS TABLE(rank bigint, id bigint)
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    IF _latest = (-2) THEN
        RETURN QUERY SELECT s.crashes::bigint, s.id FROM streams AS s
        WHERE same(route, _route) AND owner IS NULL AND wake_at = (-2)
        ORDER BY 1, 2 LIMIT _limit;
    ELSE
        RETURN QUERY SELECT s.wake_at, s.id FROM streams AS s
        WHERE same(route, _route) AND owner IS NULL AND wake_at BETWEEN _earliest AND _latest
        ORDER BY 1, 2 LIMIT _limit;
    END IF;
END $$;
CREATE FUNCTION perdure.unschedule(_name text) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
BEGIN
    PERFORM go_alone();
    DELETE FROM schedules WHERE same(name, _name);
    RETURN FOUND;
END $$;
CREATE FUNCTION perdure.unsubscribe(_op jsonb) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    PERFORM end_subscriptions(_op ->> 'key', ARRAY[_op ->> 'name'], (_op -> 'now')::bigint);
END $$;
CREATE FUNCTION perdure.write_stream(_op jsonb) RETURNS jsonb
    LANGUAGE plpgsql
    AS $$
DECLARE
    _result jsonb;
    _row bigint;
    _chunk jsonb;
BEGIN
    _result := CASE WHEN _op ->> 'row' IS NULL THEN create_stream(_op) ELSE append(_op) END;
    IF jsonb_typeof(_result) != 'number' THEN
        _row := already_written(_op);
        IF _row IS NULL AND _op ? 'otherwise' THEN
            PERFORM post(_op -> 'otherwise');
        END IF;
        RETURN coalesce(to_jsonb(_row), _result);
    END IF;
    _row := _result::bigint;
    IF _op ? 'serial' THEN
        UPDATE streams SET serial = (_op -> 'serial')::bigint
        WHERE id = _row AND serial IS DISTINCT FROM (_op -> 'serial')::bigint;
        IF NOT FOUND THEN
            RETURN _result;
        END IF;
    END IF;
    FOR _index IN 0..jsonb_array_length(_op -> 'chunks') - 1 LOOP
        _chunk := _op -> 'chunks' -> _index;
        INSERT INTO chunks VALUES (_row, (_chunk -> 'sequence')::bigint, bytes(_chunk -> 'body'));
    END LOOP;
    IF _op ? 'labels' THEN
        INSERT INTO labels SELECT _row, key, value FROM jsonb_each_text(_op -> 'labels');
    END IF;
    IF _op ? 'consumed' THEN
        PERFORM consume(_row, _op #>> '{identity,key}', _op -> 'consumed');
    END IF;
    IF _op ? 'progressed' THEN
        UPDATE streams SET crashes = 0 WHERE id = _row;
    END IF;
    IF _op ? 'departure' OR _op ->> 'owner' IS NULL THEN
        PERFORM saw((_op #> '{head,hlc}')::bigint);
    END IF;
    IF _op -> 'effects' != '[]' THEN
        PERFORM apply_each(_op -> 'effects');
    END IF;
    IF _op ? 'placement' THEN
        PERFORM enqueue(
            _row, _op #>> '{identity,route}', _op -> 'placement',
            coalesce((_op -> 'created_at')::bigint, 0)
        );
    ELSIF _op #> '{departure,closed}' THEN
        PERFORM close_stream(_row, _op #>> '{identity,key}', _op);
    ELSIF _op ? 'departure' THEN
        PERFORM give_up(_row, _op #>> '{identity,key}', _op -> 'departure');
    END IF;
    RETURN _result;
END $$;
CREATE TABLE perdure.abandoned (
    sender text NOT NULL,
    at timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE perdure.clock (
    id bigint NOT NULL,
    floor bigint NOT NULL
);
ALTER TABLE perdure.clock ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME perdure.clock_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
ALTER TABLE perdure.dead_letters ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME perdure.dead_letters_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE perdure.format (
    version integer NOT NULL,
    store uuid DEFAULT gen_random_uuid() NOT NULL
);
CREATE SEQUENCE perdure.inbox_positions
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
CREATE TABLE perdure.labels (
    stream bigint NOT NULL,
    name text NOT NULL,
    value text NOT NULL
);
CREATE SEQUENCE perdure.lane_turns
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
CREATE TABLE perdure.lanes (
    part text NOT NULL,
    route text NOT NULL,
    queue text NOT NULL,
    priority bigint NOT NULL,
    turn bigint NOT NULL,
    head bigint NOT NULL,
    rests_until bigint DEFAULT 0 NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0.02');
CREATE TABLE perdure.nodes (
    id text NOT NULL,
    expires_at bigint NOT NULL,
    hlc bigint NOT NULL
);
ALTER TABLE perdure.published ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME perdure.published_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE perdure.receipts (
    topic text NOT NULL,
    publication text NOT NULL,
    until bigint NOT NULL,
    takers integer NOT NULL
);
CREATE TABLE perdure.schedules (
    name text NOT NULL,
    timing text NOT NULL,
    spec bytea NOT NULL,
    cursor bigint NOT NULL,
    paused boolean DEFAULT false NOT NULL,
    last_key text,
    since bigint NOT NULL
);
CREATE TABLE perdure.sources (
    digest text NOT NULL,
    body bytea NOT NULL
);
CREATE UNLOGGED TABLE perdure.staged (
    number integer NOT NULL,
    body bytea NOT NULL
);
ALTER TABLE ONLY perdure.staged ALTER COLUMN body SET STORAGE EXTERNAL;
CREATE TABLE perdure.starts (
    queue text NOT NULL,
    part text NOT NULL,
    at bigint NOT NULL,
    in_queue bigint NOT NULL,
    in_part bigint NOT NULL
);
ALTER TABLE perdure.streams ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME perdure.streams_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
ALTER TABLE perdure.subscriptions ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME perdure.subscriptions_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
INSERT INTO perdure.chunks VALUES (2, 0, '\x37666363333039383039663736373130303633396337346235653433663566306634653065383237626632653230663730653330323639343735613435386265205b302c3131373834313031343332363233313034302c313739383131313138303531352c227e6e6f64652d64376666653866386432393234643361222c7b2274797065223a227265636f766572795f636f6d706c65746564222c22646f776e74696d65223a302c22776f726b7370616365735f7265636f7665726564223a302c22776f726b7370616365735f6661696c6564223a302c22656e76656c6f7065735f726564656c697665726564223a302c227369676e616c735f7265717565756564223a302c2274696d6572735f7265636f6e7374727563746564223a302c22747261696c5f656e74726965735f6578616d696e6564223a302c2271756172616e74696e65645f656e7472696573223a307d2c7b2273747265616d5f6964223a227e6e6f64652d64376666653866386432393234643361222c22636f7272656c6174696f6e5f6964223a227e6e6f64652d64376666653866386432393234643361227d5d');
INSERT INTO perdure.chunks VALUES (3, 0, '\x32616166636630376365363234623465626664353666623662633930383731333939313262633732623566396162363838663630613732636665366663663038205b302c3131373834313031343332363838363430302c313739383131313138303532352c2230316532313233383337346166633330366336353861323333366139383163373733336261336461393433353965663834666161346437393262623531663837222c7b2274797065223a22457865637574696f6e53746172746564222c22636f6d706f6e656e745f646967657374223a22646f75626c65724031222c22696e707574223a7b222470657264757265223a225957567a4d6a55325a324e744f6d5634595731776247553666574844724b7168504e794c556e78514b757341454b6b6c68325233584e68356f574c54677a3055645a4d64396d442f4f78596f3044766d532f4147227d2c22706172656e745f6964223a6e756c6c2c226964656d706f74656e63795f6b6579223a22717565756564222c226c6162656c73223a7b227465616d223a2261227d7d2c7b2273747265616d5f6964223a2230316532313233383337346166633330366336353861323333366139383163373733336261336461393433353965663834666161346437393262623531663837222c22636f7272656c6174696f6e5f6964223a2230316532313233383337346166633330366336353861323333366139383163373733336261336461393433353965663834666161346437393262623531663837227d5d0a35353935313434663836326661316466613933326462376361373235333365333731623764326363396330643162383734646138633236396661323363613530205b312c3131373834313031343332373038333030382c313739383131313138303532382c302c7b2274797065223a22496e766f6b655363686564756c6564222c2270726f6d6973655f6964223a302c226b696e64223a2246756e6374696f6e222c2266756e6374696f6e5f6e616d65223a22646f75626c65222c22696e707574223a7b222470657264757265223a225957567a4d6a55325a324e744f6d563459573177624755366b2f784374376f623652486162396e68414738687230426e455635494c334c325059746879592f61664537304e682b715248555449536462394e6732227d2c2272657472795f706f6c696379223a7b22617474656d707473223a317d7d5d0a61643366376162366535376663356564303534363435303137626461646664326364373134643266396339333662346364613430343737306338383031346331205b322c3131373834313031343332373038333030392c313739383131313138303532382c302c7b2274797065223a22457865637574696f6e4177616974696e67222c2277616974696e675f6f6e223a5b305d2c226b696e64223a2253696e676c65227d5d0a61666164306434366364396463373233356336363064613430386361363433393431623664356331366136306565353763656263613538346538383838386461205b332c3131373834313031343332373134383534342c313739383131313138303532392c312c7b2274797065223a22496e766f6b6553746172746564222c2270726f6d6973655f6964223a302c22617474656d7074223a312c2265706f6368223a312c227175657565223a2273746f726564227d5d');
INSERT INTO perdure.chunks VALUES (4, 0, '\x30643939346433383636306261393532393331306136626435323561633831343035646634326531393866313436353666633161333533613737366438633835205b302c3131373834313031343332373134383534352c313739383131313138303532392c22303165323132333833373461666333303663363538613233333661393831633737333362613364613934333539656638346661613464373932626235316638372333222c7b2274797065223a22457865637574696f6e53746172746564222c22636f6d706f6e656e745f646967657374223a227e737465703a646f75626c65222c22696e707574223a7b222470657264757265223a225957567a4d6a55325a324e744f6d5634595731776247553636667551456b45374b4372737159523276794a57315656446931347a636f666f78316d727851377432794c353968683066576a365a4c6e4d6954737a227d2c22706172656e745f6964223a22303165323132333833373461666333303663363538613233333661393831633737333362613364613934333539656638346661613464373932626235316638372e303a31222c226964656d706f74656e63795f6b6579223a227175657565647e303a31222c22706172656e745f6b6579223a22717565756564222c22706c6163656d656e74223a7b227175657565223a2273746f726564222c22706172746974696f6e223a2270222c227072696f72697479223a317d7d2c7b2273747265616d5f6964223a22303165323132333833373461666333303663363538613233333661393831633737333362613364613934333539656638346661613464373932626235316638372e303a31222c22636f7272656c6174696f6e5f6964223a2230316532313233383337346166633330366336353861323333366139383163373733336261336461393433353965663834666161346437393262623531663837227d5d');
INSERT INTO perdure.chunks VALUES (5, 0, '\x38353463316163323331626538623935353034653932396364353432393961616366346139633761356334383961323038616531396633353961356335633461205b302c3131373834313031343332373534313736302c313739383131313138303533352c2235663566616430303734663839396564306431353833396233326438653261653165313138376436666461346565383536653265633365333433323937353361222c7b2274797065223a22457865637574696f6e53746172746564222c22636f6d706f6e656e745f646967657374223a2274616c6c794031222c22696e707574223a7b222470657264757265223a225957567a4d6a55325a324e744f6d563459573177624755366e75644b4258386255536568444c664e4a4b77526735764a6a66584a447a6a7748796b7a43326b587049766d365a5a64736f2b7a422f2f636b513d3d227d2c22706172656e745f6964223a6e756c6c2c226964656d706f74656e63795f6b6579223a2274616c6c79227d2c7b2273747265616d5f6964223a2235663566616430303734663839396564306431353833396233326438653261653165313138376436666461346565383536653265633365333433323937353361222c22636f7272656c6174696f6e5f6964223a2235663566616430303734663839396564306431353833396233326438653261653165313138376436666461346565383536653265633365333433323937353361227d5d0a35613863396331383864646130316562373131306361323330393732356164386235636334636337616432636230323637393935336331666238653738326535205b312c3131373834313031343332373534313736312c313739383131313138303533352c302c7b2274797065223a22496e766f6b655363686564756c6564222c2270726f6d6973655f6964223a302c226b696e64223a225061746368222c2266756e6374696f6e5f6e616d65223a2274656e666f6c64222c22696e707574223a7b222470657264757265223a225957567a4d6a55325a324e744f6d5634595731776247553650613274634f56394a6f56734b4e445171676f572f663651306657377241712f44774b77434c31397254345245736d35227d2c2272657472795f706f6c696379223a7b22617474656d707473223a317d7d5d0a62333364383737396637633262653261386366616233646332633034343761353434336362343564306131313332623362343263313566326263363737356436205b322c3131373834313031343332373534313736322c313739383131313138303533352c312c7b2274797065223a22496e766f6b6553746172746564222c2270726f6d6973655f6964223a302c22617474656d7074223a317d5d0a66373839323737323332376365373861323463646337653161376436373064343331303832653764623366623135653531363862346531643364376130333264205b332c3131373834313031343332373534313736332c313739383131313138303533352c322c7b2274797065223a22496e766f6b65436f6d706c65746564222c2270726f6d6973655f6964223a302c22726573756c74223a7b226f6b223a7b222470657264757265223a225957567a4d6a55325a324e744f6d563459573177624755365a6a54523173552f55726466414d4f6b395466377a557233576c594f7652327179346736337156635a4f782f2b555538227d7d2c22617474656d7074223a317d5d0a36656135323065376138303238373062623166343062633861383630343737356539616633363265656130316336633133326536366536303133333432363265205b342c3131373834313031343332373534313736342c313739383131313138303533352c302c7b2274797065223a22496e766f6b655363686564756c6564222c2270726f6d6973655f6964223a312c226b696e64223a225374617465222c2266756e6374696f6e5f6e616d65223a22746f74616c222c22696e707574223a7b222470657264757265223a225957567a4d6a55325a324e744f6d563459573177624755366d58303564614e7163446f4c445046706e5377623843464530342f307a434752786355375767766747554257227d2c2272657472795f706f6c696379223a7b22617474656d707473223a317d7d5d0a31346464613165363635336438353435616439306136323266623462316135633631363566386363363431323236653637323461613534366663626539663731205b352c3131373834313031343332373534313736352c313739383131313138303533352c342c7b2274797065223a22496e766f6b6553746172746564222c2270726f6d6973655f6964223a312c22617474656d7074223a317d5d0a37623264616636316663613533616532386435393239336530393931383837356632353838303662626134643033396335633035643733376133653231313863205b362c3131373834313031343332373534313736362c313739383131313138303533352c352c7b2274797065223a22496e766f6b65436f6d706c65746564222c2270726f6d6973655f6964223a312c22726573756c74223a7b226f6b223a7b222470657264757265223a225957567a4d6a55325a324e744f6d563459573177624755365641576f696b6f71464e5367712b785056746c4641316544316d43484f7a4b47446a507243303149324c2b486f565038227d7d2c22617474656d7074223a317d5d0a37613965343532666464636563323035393237333764613530393236363965346438656634386432323230386237356162393065616464626433616430636235205b372c3131373834313031343332373534313736372c313739383131313138303533352c302c7b2274797065223a22496e766f6b655363686564756c6564222c2270726f6d6973655f6964223a322c226b696e64223a224f7574707574222c2266756e6374696f6e5f6e616d65223a22656d6974222c22696e707574223a7b222470657264757265223a225957567a4d6a55325a324e744f6d56345957317762475536326f487652536561596a3658503973666a55386b446e4a4a344e61763341305945696752376b74366854464e227d2c2272657472795f706f6c696379223a7b22617474656d707473223a317d7d5d0a66363633623864353338313962643632666665303331663062343737333438353136393961336565343662633564366637343739396236373337623334613235205b382c3131373834313031343332373534313736382c313739383131313138303533352c372c7b2274797065223a22496e766f6b6553746172746564222c2270726f6d6973655f6964223a322c22617474656d7074223a317d5d0a34373662653938353934643437626331643933316636333130636336653731363662613637396261616263376464323034353832336461656539353266316664205b392c3131373834313031343332373534313736392c313739383131313138303533352c382c7b2274797065223a22496e766f6b65436f6d706c65746564222c2270726f6d6973655f6964223a322c22726573756c74223a7b226f6b223a7b222470657264757265223a225957567a4d6a55325a324e744f6d563459573177624755366a6e56355378534458467a7a4b5847536a634d5a3945724c79492f505a684b6d324156726635793776494a376f535457227d7d2c22617474656d7074223a317d5d0a38313264623836653164626332653838656631616235623761333333386563356139353735633234363465366263306330316531323764313933633237623461205b31302c3131373834313031343332373534313737302c313739383131313138303533352c302c7b2274797065223a22457865637574696f6e4177616974696e67222c2277616974696e675f6f6e223a5b335d2c226b696e64223a225369676e616c222c2270726f6d6973655f6964223a332c227369676e616c5f6e616d65223a22616464227d5d');
INSERT INTO perdure.chunks VALUES (5, 11, '\x34373166356131343362353361306532653033663837663763613961636663316362626635633739336639336235393736373830646233626533393565616262205b31312c3131373834313031343332383539303333362c313739383131313138303535312c22726571756573743a333a6164643a6669727374222c7b2274797065223a225369676e616c44656c697665726564222c227369676e616c5f6e616d65223a22616464222c227061796c6f6164223a7b222470657264757265223a225957567a4d6a55325a324e744f6d56345957317762475536696e574641323631545875506b774a6f4f4c6357785048464664326835654f7979522b77342b39614d76427a227d2c2264656c69766572795f6964223a312c22726571756573745f6964223a22726571756573743a333a6164643a6669727374227d5d0a32336330336562666465366137356166363030616462663335393335626439333566346535653435663334373961653663646531313839663130646266373530205b31322c3131373834313031343332383539303333372c313739383131313138303535312c31312c7b2274797065223a225369676e616c5265636569766564222c2270726f6d6973655f6964223a332c227369676e616c5f6e616d65223a22616464222c227061796c6f6164223a7b222470657264757265223a225957567a4d6a55325a324e744f6d5634595731776247553655533734494937324e4b4449334e5570582b694244613270716866616359517441354357446c6e4349347466227d2c2264656c69766572795f6964223a317d5d0a39663632333933333866616639383233306638616433376334646537373563633532383935343136326134363464346164636138613833313965353235653962205b31332c3131373834313031343332383539303333382c313739383131313138303535312c31312c7b2274797065223a22457865637574696f6e526573756d6564227d5d0a61353033626461326661363336663534636237353762633263326334396639663861656161383734343033636539333861653430646463326262346537303130205b31342c3131373834313031343332383539303333392c313739383131313138303535312c31312c7b2274797065223a22496e766f6b655363686564756c6564222c2270726f6d6973655f6964223a342c226b696e64223a225265706c79222c2266756e6374696f6e5f6e616d65223a22726571756573743a333a6164643a6669727374222c22696e707574223a7b222470657264757265223a225957567a4d6a55325a324e744f6d56345957317762475536636c6d6d714a654253726d7878495a7037636f682b366f49726c58357070424766756f34786e6d623533743074634c434a76326761513d3d227d2c2272657472795f706f6c696379223a7b22617474656d707473223a317d7d5d0a64353734653933643265396263376539666664346331623738326238396532613830663164353931386465626431366662666365306464613334313663396432205b31352c3131373834313031343332383539303334302c313739383131313138303535312c31342c7b2274797065223a22496e766f6b6553746172746564222c2270726f6d6973655f6964223a342c22617474656d7074223a317d5d0a37366434653162303563326364363662383235333263646266393935636337396133346563373163343164323634343061323163626135396536336236323666205b31362c3131373834313031343332383539303334312c313739383131313138303535312c31352c7b2274797065223a22496e766f6b65436f6d706c65746564222c2270726f6d6973655f6964223a342c22726573756c74223a7b226f6b223a7b222470657264757265223a225957567a4d6a55325a324e744f6d563459573177624755364b4a36575a5853653353724d4d6862673471486f6957655a494961367165624c766674724c2b594333303053796b616b227d7d2c22617474656d7074223a317d5d0a38633366623533343135346339353835383937306665373661666635393461653533613739623165316533343964663538663061643163393733323832393934205b31372c3131373834313031343332383539303334322c313739383131313138303535312c31312c7b2274797065223a22457865637574696f6e436f6d706c65746564222c22726573756c74223a7b222470657264757265223a225957567a4d6a55325a324e744f6d563459573177624755367145574579326361544658623678327151556a58524a65563939696e4e2b32574a3232394f6f6b6f764271382b48663443713979516145474d773d3d227d2c22636f6e74696e7565645f6173223a2274616c6c794031227d5d');
INSERT INTO perdure.chunks VALUES (6, 0, '\x39303232623333333838646630306430396530373564623233323232346233663563386337626637376664623839653238663630663531363862653934623234205b302c3131373834313031343332383635353837322c313739383131313138303535322c2235663566616430303734663839396564306431353833396233326438653261653165313138376436666461346565383536653265633365333433323937353361233137222c7b2274797065223a22457865637574696f6e53746172746564222c22636f6d706f6e656e745f646967657374223a2274616c6c794031222c22696e707574223a7b222470657264757265223a225957567a4d6a55325a324e744f6d56345957317762475536516a44703268625344705266554e4d79554e616765487a33516d7646734b4e71774255336c584b32586f5a714b55764a7337652f4f34464541773d3d227d2c22706172656e745f6964223a6e756c6c2c226964656d706f74656e63795f6b6579223a2274616c6c79222c2267656e65726174696f6e223a317d2c7b2273747265616d5f6964223a2234396361316162356438386634383731626464386239333539353837363533363663626633663134656633626265353832333533323234343639646137656332222c22636f7272656c6174696f6e5f6964223a2235663566616430303734663839396564306431353833396233326438653261653165313138376436666461346565383536653265633365333433323937353361227d5d');
INSERT INTO perdure.chunks VALUES (6, 1, '\x34383062643665393230333262636134373531316433616461303963656137393532383162333662336537383866623739313566393530363561366466303261205b312c3131373834313031343333303232383733362c313739383131313138303537362c302c7b2274797065223a22496e766f6b655363686564756c6564222c2270726f6d6973655f6964223a302c226b696e64223a225061746368222c2266756e6374696f6e5f6e616d65223a2274656e666f6c64222c22696e707574223a7b222470657264757265223a225957567a4d6a55325a324e744f6d56345957317762475536354d556a4632334d4d5a6965314b467551547758663959416237304f59455147326b6e6a3171624c706c594b57354365227d2c2272657472795f706f6c696379223a7b22617474656d707473223a317d7d5d0a31393632363532613566383866333663373264303362393665366662376337393936393931663238653838323338363132336334343930663564383934623239205b322c3131373834313031343333303232383733372c313739383131313138303537362c312c7b2274797065223a22496e766f6b6553746172746564222c2270726f6d6973655f6964223a302c22617474656d7074223a317d5d0a38663135626439316532383862626264623032633739363266376634316136383137333564363264323761656239383435666435323535643866656166326336205b332c3131373834313031343333303232383733382c313739383131313138303537362c322c7b2274797065223a22496e766f6b65436f6d706c65746564222c2270726f6d6973655f6964223a302c22726573756c74223a7b226f6b223a7b222470657264757265223a225957567a4d6a55325a324e744f6d56345957317762475536455552766d594f7677437542427136394d665031576f596e4277564c3763454f612b2f514351756d6e4642327a2f2b2f227d7d2c22617474656d7074223a317d5d0a33346266366661383863353765303830323236323234613462643662643732623966326532656338653661356161343663363035376230313039343737623237205b342c3131373834313031343333303232383733392c313739383131313138303537362c302c7b2274797065223a22496e766f6b655363686564756c6564222c2270726f6d6973655f6964223a312c226b696e64223a225374617465222c2266756e6374696f6e5f6e616d65223a22746f74616c222c22696e707574223a7b222470657264757265223a225957567a4d6a55325a324e744f6d563459573177624755365152536236393234492f4535482f31587431333438314454355463456733533075645a45682b73342f326f7a227d2c2272657472795f706f6c696379223a7b22617474656d707473223a317d7d5d0a34383833646431393735373838623833323331643937346463663363363565323935653965646339663136346532646161313066663237356663383833623332205b352c3131373834313031343333303232383734302c313739383131313138303537362c342c7b2274797065223a22496e766f6b6553746172746564222c2270726f6d6973655f6964223a312c22617474656d7074223a317d5d0a66613432653732643265373335303434613530363139326363393132663637333235626165326265346262343561333436303862663033376338653763333935205b362c3131373834313031343333303232383734312c313739383131313138303537362c352c7b2274797065223a22496e766f6b65436f6d706c65746564222c2270726f6d6973655f6964223a312c22726573756c74223a7b226f6b223a7b222470657264757265223a225957567a4d6a55325a324e744f6d56345957317762475536705a6f316159747278314c386f56304b53592b676e4d58646b7a39525036546135353458737473472f38595053487761227d7d2c22617474656d7074223a317d5d0a30383638626436343539633563633138363762616633323365356634376163633030323034653036383832643663653039613338613232353435623966333561205b372c3131373834313031343333303232383734322c313739383131313138303537362c302c7b2274797065223a22496e766f6b655363686564756c6564222c2270726f6d6973655f6964223a322c226b696e64223a224f7574707574222c2266756e6374696f6e5f6e616d65223a22656d6974222c22696e707574223a7b222470657264757265223a225957567a4d6a55325a324e744f6d56345957317762475536694b656a57392b676144734f346c68776e4f7178474f3750726b415832695a61514c3738484a344b44566935227d2c2272657472795f706f6c696379223a7b22617474656d707473223a317d7d5d0a64316362383535643135386666633866366135353566353533663261393630366362393637346333313334626562656365623265623539363534643066653062205b382c3131373834313031343333303232383734332c313739383131313138303537362c372c7b2274797065223a22496e766f6b6553746172746564222c2270726f6d6973655f6964223a322c22617474656d7074223a317d5d0a35663335343135656466623365376430336236343639316564373231366637343332326164316339383430393439383934336335643863346233313535653230205b392c3131373834313031343333303232383734342c313739383131313138303537362c382c7b2274797065223a22496e766f6b65436f6d706c65746564222c2270726f6d6973655f6964223a322c22726573756c74223a7b226f6b223a7b222470657264757265223a225957567a4d6a55325a324e744f6d563459573177624755366e63576372575143684979703456456a43797247644275517752662f4d7137746c4a382f6d2b37594b4f4f4336683270227d7d2c22617474656d7074223a317d5d0a31323962616633303935633538313362306131303931386332343639376637613165353734363132643437303366353431623639323130666438623839313462205b31302c3131373834313031343333303232383734352c313739383131313138303537362c302c7b2274797065223a22457865637574696f6e4177616974696e67222c2277616974696e675f6f6e223a5b335d2c226b696e64223a225369676e616c222c2270726f6d6973655f6964223a332c227369676e616c5f6e616d65223a22616464227d5d');
INSERT INTO perdure.clock OVERRIDING SYSTEM VALUE VALUES (1, 117841014333505536);
INSERT INTO perdure.format VALUES (1, 'e4850b8f-94b6-44d3-ad81-8a91ac02cc20');
INSERT INTO perdure.inbox VALUES (2, 'tally', 'signal:3:add:unread', 'tally', 117841014333505536, false, '\x7b2274797065223a225369676e616c222c226e616d65223a22616464222c227061796c6f6164223a7b222470657264757265223a225957567a4d6a55325a324e744f6d563459573177624755364a6a5075582b664d62657377754d622b4f5569696f6141787652786e683837454c47716359716459666b5152227d7d');
INSERT INTO perdure.labels VALUES (3, 'team', 'a');
INSERT INTO perdure.lanes VALUES ('p', '~step:double', 'stored', 1, 1, 4, 0);
INSERT INTO perdure.notes VALUES ('tally', 'output', '', 0, 5, '\x7b222470657264757265223a225957567a4d6a55325a324e744f6d56345957317762475536786c76544275545271663046443536397139512f42343146585173364645663437537169652f352b6664526a624474736a756d613869415036413d3d227d', '738');
INSERT INTO perdure.notes VALUES ('tally', 'receipt', 'request:3:add:first', 0, 5, '\x', '740');
INSERT INTO perdure.notes VALUES ('tally', 'reply', 'request:3:add:first', 0, 5, '\x7b222470657264757265223a225957567a4d6a55325a324e744f6d5634595731776247553677336268597530624e345a63716e4944345757764f4a706c694a6c75694d72357a4f672b6164525374693653656c50517746473652413d3d227d', '742');
INSERT INTO perdure.notes VALUES ('tally', 'state', 'total', 0, 6, '\x7b222470657264757265223a225957567a4d6a55325a324e744f6d5634595731776247553655614f656b6536313947525678546d73484353444e30553632413654613141394f7a64713236324c64446a53227d', '746');
INSERT INTO perdure.notes VALUES ('tally', 'output', '', 1, 6, '\x7b222470657264757265223a225957567a4d6a55325a324e744f6d56345957317762475536646358426365747571534e664f47437758304e75775442366c3244333535315578475a4c746937445359384e4d433432642f494355625a5950413d3d227d', '746');
INSERT INTO perdure.notes VALUES ('tally', 'receipt', 'signal:3:add:unread', 0, 6, '\x', '754');
INSERT INTO perdure.queued VALUES (4, 'stored', '~step:double', 'p', 1, 0, NULL, 'waiting');
INSERT INTO perdure.schedules VALUES ('yearly', '0 0 1 1 * Asia/Tokyo', '\x7b2265787072657373696f6e223a2230203020312031202a222c2274696d657a6f6e65223a22417369612f546f6b796f222c226d6973736564223a22736b6970222c226f7665726c6170223a22616c6c6f77222c226772616365223a39303030302c22726f757465223a22796561726c794031222c22706172616d65746572223a227768656e227d', 1798111180508, true, NULL, 1798111180508);
INSERT INTO perdure.streams OVERRIDING SYSTEM VALUE VALUES (1, '~late', 'system', '~system', 0, 0, 0, '\x30303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030303030', 0, 'open', 1798111180490, false, NULL, NULL, NULL, 0, NULL, 0, false, false, NULL);
INSERT INTO perdure.streams OVERRIDING SYSTEM VALUE VALUES (2, '~node-d7ffe8f8d2924d3a', 'system', '', 0, 1, 420, '\x37666363333039383039663736373130303633396337346235653433663566306634653065383237626632653230663730653330323639343735613435386265', 117841014326231040, 'open', 1798111180456, false, NULL, NULL, NULL, 1, NULL, 0, false, false, NULL);
INSERT INTO perdure.streams OVERRIDING SYSTEM VALUE VALUES (4, 'queued~0:1', 'job', '~step:double', 0, 1, 705, '\x30643939346433383636306261393532393331306136626435323561633831343035646634326531393866313436353666633161333533613737366438633835', 117841014327148545, 'running', 1798111180529, false, NULL, NULL, NULL, 0, NULL, 0, true, false, NULL);
INSERT INTO perdure.streams OVERRIDING SYSTEM VALUE VALUES (5, 'tally', 'execution', 'tally@1', 0, 18, 4662, '\x38633366623533343135346339353835383937306665373661666635393461653533613739623165316533343964663538663061643163393733323832393934', 117841014328590342, 'completed', 1798111180535, true, NULL, NULL, NULL, 1, NULL, 0, false, true, NULL);
INSERT INTO perdure.streams OVERRIDING SYSTEM VALUE VALUES (3, 'queued', 'execution', 'doubler@1', 0, 4, 1239, '\x61666164306434366364396463373233356336363064613430386361363433393431623664356331366136306565353763656263613538346538383838386461', 117841014327148544, 'blocked', 1798111180525, false, NULL, NULL, NULL, 1, NULL, 0, false, false, NULL);
INSERT INTO perdure.streams OVERRIDING SYSTEM VALUE VALUES (6, 'tally', 'execution', 'tally@1', 1, 11, 2932, '\x31323962616633303935633538313362306131303931386332343639376637613165353734363132643437303366353431623639323130666438623839313462', 117841014330228745, 'blocked', 1798111180552, false, NULL, NULL, NULL, 1, 0, 0, false, false, NULL);
SELECT pg_catalog.setval('perdure.clock_id_seq', 1, true);
SELECT pg_catalog.setval('perdure.dead_letters_id_seq', 1, false);
SELECT pg_catalog.setval('perdure.inbox_positions', 2, true);
SELECT pg_catalog.setval('perdure.lane_turns', 1, true);
SELECT pg_catalog.setval('perdure.published_id_seq', 1, false);
SELECT pg_catalog.setval('perdure.streams_id_seq', 6, true);
SELECT pg_catalog.setval('perdure.subscriptions_id_seq', 1, false);
ALTER TABLE ONLY perdure.abandoned
    ADD CONSTRAINT abandoned_pkey PRIMARY KEY (sender);
ALTER TABLE ONLY perdure.chunks
    ADD CONSTRAINT chunks_pkey PRIMARY KEY (stream, sequence);
ALTER TABLE ONLY perdure.clock
    ADD CONSTRAINT clock_pkey PRIMARY KEY (id);
ALTER TABLE ONLY perdure.dead_letters
    ADD CONSTRAINT dead_letters_letter_key UNIQUE (letter);
ALTER TABLE ONLY perdure.dead_letters
    ADD CONSTRAINT dead_letters_pkey PRIMARY KEY (id);
ALTER TABLE ONLY perdure.nodes
    ADD CONSTRAINT nodes_pkey PRIMARY KEY (id);
ALTER TABLE ONLY perdure.published
    ADD CONSTRAINT published_pkey PRIMARY KEY (id);
ALTER TABLE ONLY perdure.queued
    ADD CONSTRAINT queued_pkey PRIMARY KEY (stream);
ALTER TABLE ONLY perdure.sources
    ADD CONSTRAINT sources_pkey PRIMARY KEY (digest);
ALTER TABLE ONLY perdure.streams
    ADD CONSTRAINT streams_pkey PRIMARY KEY (id);
ALTER TABLE ONLY perdure.subscriptions
    ADD CONSTRAINT subscriptions_pkey PRIMARY KEY (id);
CREATE INDEX inbox_in_order ON perdure.inbox USING btree (perdure.brief(recipient), "position") WHERE ("position" <> 0);
CREATE UNIQUE INDEX inbox_once ON perdure.inbox USING btree (perdure.brief(recipient), perdure.brief(message_id), perdure.brief(addressee));
CREATE INDEX inbox_urgent ON perdure.inbox USING btree (perdure.brief(recipient), "position") WHERE urgent;
CREATE INDEX labels_by_stream ON perdure.labels USING btree (stream);
CREATE INDEX labels_by_value ON perdure.labels USING btree (perdure.brief(name), perdure.brief(value), stream);
CREATE UNIQUE INDEX lanes_by_part ON perdure.lanes USING btree (perdure.brief(part), perdure.brief(route));
CREATE INDEX lanes_next ON perdure.lanes USING btree (perdure.brief(route), rests_until, priority, turn, head) WHERE (rests_until IS NOT NULL);
CREATE INDEX notes_by_age ON perdure.notes USING btree (written) WHERE (topic <> 'receipt'::text);
CREATE UNIQUE INDEX notes_by_name ON perdure.notes USING btree (perdure.brief(key), topic, perdure.brief(name), "position");
CREATE INDEX notes_by_stream ON perdure.notes USING btree (stream);
CREATE INDEX published_expiry ON perdure.published USING btree (expires_at) WHERE ((key IS NULL) AND (expires_at IS NOT NULL));
CREATE INDEX published_given ON perdure.published USING btree (perdure.brief(key), perdure.brief(name), perdure.brief(publication)) WHERE (key IS NOT NULL);
CREATE INDEX published_in_order ON perdure.published USING btree (perdure.brief(topic), perdure.brief(conversation), hlc, id) WHERE ((key IS NULL) AND (publication <> ''::text));
CREATE INDEX published_waiting ON perdure.published USING btree (perdure.brief(topic), perdure.brief(conversation), perdure.brief(correlation), hlc, id) WHERE ((key IS NULL) AND (correlation <> ''::text));
CREATE INDEX queued_delayed ON perdure.queued USING btree (perdure.brief(route), not_before, stream) WHERE (state = 'delayed'::text);
CREATE UNIQUE INDEX queued_once ON perdure.queued USING btree (perdure.brief(dedupe)) WHERE (dedupe IS NOT NULL);
CREATE INDEX queued_running ON perdure.queued USING btree (perdure.brief(queue), perdure.brief(part)) WHERE (state = 'running'::text);
CREATE INDEX queued_waiting ON perdure.queued USING btree (perdure.brief(route), perdure.brief(part), priority, stream) WHERE (state = 'waiting'::text);
CREATE UNIQUE INDEX receipts_by_name ON perdure.receipts USING btree (perdure.brief(topic), perdure.brief(publication));
CREATE INDEX receipts_expiry ON perdure.receipts USING btree (until);
CREATE UNIQUE INDEX schedules_by_name ON perdure.schedules USING btree (perdure.brief(name));
CREATE INDEX starts_by_part ON perdure.starts USING btree (perdure.brief(queue), perdure.brief(part), at, in_queue) WHERE (perdure.brief(part) IS NOT NULL);
CREATE INDEX starts_by_queue ON perdure.starts USING btree (perdure.brief(queue), at, in_queue) WHERE (in_part > 0);
CREATE UNIQUE INDEX streams_by_key ON perdure.streams USING btree (perdure.brief(key), generation);
CREATE INDEX streams_due ON perdure.streams USING btree (perdure.brief(route), wake_at, id) WHERE ((owner IS NULL) AND (wake_at IS NOT NULL));
CREATE INDEX streams_held ON perdure.streams USING btree (hold_kind) WHERE (hold_kind IS NOT NULL);
CREATE INDEX streams_owned ON perdure.streams USING btree (owner, wake_at) WHERE (owner IS NOT NULL);
CREATE INDEX subscriptions_by_conversation ON perdure.subscriptions USING btree (perdure.brief(conversation), perdure.brief(topic), perdure.brief(correlation), id) WHERE ((NOT served) AND (perdure.brief(conversation) IS NOT NULL));
CREATE INDEX subscriptions_by_family ON perdure.subscriptions USING btree ("left"(key, 150) COLLATE "C") WHERE ((NOT served) AND (("left"(key, 150) COLLATE "C") IS NOT NULL));
CREATE UNIQUE INDEX subscriptions_by_name ON perdure.subscriptions USING btree (perdure.brief(key), perdure.brief(name));
CREATE INDEX subscriptions_waiting ON perdure.subscriptions USING btree (perdure.brief(topic), perdure.brief(correlation), id) WHERE ((NOT served) AND (mode <> ''::text));
