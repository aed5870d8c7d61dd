-- Leases and claims. Leases run on the database's clock, so no worker's own can cut one short.

CREATE FUNCTION lease_now() RETURNS bigint
RETURN extract(epoch FROM clock_timestamp()) * 1000;

CREATE FUNCTION texts(_list jsonb) RETURNS text[] IMMUTABLE
RETURN ARRAY(SELECT jsonb_array_elements_text(_list));

CREATE FUNCTION join_node(_op jsonb) RETURNS void LANGUAGE plpgsql AS $$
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
    UPDATE streams SET wake_at = :READY WHERE owner = _node;
    -- This node's code may have other rates.
    PERFORM rouse(route, :END_OF_TIME) FROM unnest(_routes) AS route;
    UPDATE streams
    SET hold_kind = NULL, hold_reason = NULL, epoch = epoch + 1, wake_at = :READY,
        owner = CASE WHEN route != ALL (_limited) THEN _node END
    WHERE hold_kind = ANY (texts(_op -> 'retry')) AND route = ANY (_routes);
    PERFORM hint('work');
END $$;

CREATE FUNCTION renew(_op jsonb) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    UPDATE nodes
    SET expires_at = lease_now() + (_op -> 'lease_ms')::bigint, hlc = (_op -> 'hlc')::bigint
    WHERE id = _op ->> 'node';
    RETURN FOUND;
END $$;

CREATE FUNCTION reap(_node text) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    _last bigint;
BEGIN
    PERFORM go_alone();
    SELECT hlc INTO _last FROM nodes WHERE id = _node AND expires_at < lease_now();
    RETURN CASE WHEN FOUND THEN greatest(_last, dismiss(_node, true)) END;
END $$;

-- Remove a node and free its streams. Gives the highest stamp among them.
CREATE FUNCTION dismiss(_node text, _died boolean) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    _highest bigint;
BEGIN
    PERFORM go_alone();
    WITH freed AS (
        UPDATE streams
        SET owner = NULL, epoch = epoch + 1, crashes = crashes + _died::integer,
            wake_at = CASE WHEN _died AND crashes + 1 >= :SUSPECT_AFTER THEN :SUSPECT
                           WHEN length = 1 AND is_withdrawn(id, key) THEN :WITHDRAWN
                           ELSE :ORPHANED END
        WHERE owner = _node RETURNING hlc
    )
    SELECT coalesce(max(hlc), 0) INTO _highest FROM freed;
    DELETE FROM nodes WHERE id = _node;
    PERFORM saw(_highest), hint('work');
    RETURN _highest;
END $$;

-- One that was only to be ended has no place in its queue, and must not have to wait for one.
CREATE FUNCTION is_withdrawn(_row bigint, _key text) RETURNS boolean STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN EXISTS (SELECT FROM inbox WHERE same(recipient, _key) AND urgent)
        AND NOT EXISTS (SELECT FROM queued WHERE stream = _row);
END $$;

CREATE FUNCTION claim(_op jsonb) RETURNS integer LANGUAGE plpgsql AS $$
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
        SELECT id FROM due(_op, :ORPHANED, (_op -> 'now')::bigint, _limit) ORDER BY rank, id
    ));
    FOREACH _route IN ARRAY texts(_op -> 'routes') LOOP
        _taken := _taken + take(_node, ARRAY(
            SELECT id FROM unowned(_route, :WITHDRAWN, :WITHDRAWN, _limit - _taken)
        ));
    END LOOP;
    FOR _gate IN SELECT jsonb_array_elements(_op -> 'gates') LOOP
        _taken := _taken + take(_node, admit(_gate, _node, (_op -> 'now')::bigint, _limit - _taken));
    END LOOP;
    RETURN _taken;
END $$;

CREATE FUNCTION claim_suspects(_op jsonb) RETURNS integer LANGUAGE plpgsql AS $$
BEGIN
    UPDATE streams SET crashes = :SUSPECT_AFTER - 1
    WHERE owner = _op ->> 'node' AND crashes >= :SUSPECT_AFTER;
    -- The likeliest culprit goes last and alone, so that the next crash is not blamed on others.
    RETURN take(_op ->> 'node', ARRAY(
        SELECT id FROM (
            SELECT id, rank AS crashes, row_number() OVER (ORDER BY rank, id) AS place,
                   count(*) OVER () AS total
            FROM due(_op, :SUSPECT, :SUSPECT, 2 * (_op -> 'limit')::integer)
        ) AS suspects
        WHERE place = 1 OR (place <= total / 2 AND crashes <= :SUSPECT_AFTER)
    ));
END $$;

CREATE FUNCTION due(_op jsonb, _earliest bigint, _latest bigint, _limit integer)
RETURNS TABLE (rank bigint, id bigint) STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY
    SELECT within.* FROM budgets(_op ->> 'node', texts(_op -> 'routes'), _op -> 'gates', _limit) b,
    LATERAL (
        SELECT u.* FROM unnest(b.routes) AS route, unowned(route, _earliest, _latest, b.room) AS u
        ORDER BY 1, 2 LIMIT b.room
    ) AS within
    ORDER BY 1, 2 LIMIT _limit;
END $$;

-- Suspects rank by their crashes, and all others by their time.
CREATE FUNCTION unowned(_route text, _earliest bigint, _latest bigint, _limit integer)
RETURNS TABLE (rank bigint, id bigint) STABLE LANGUAGE plpgsql AS $$
BEGIN
    IF _latest = :SUSPECT THEN
        RETURN QUERY SELECT s.crashes::bigint, s.id FROM streams AS s
        WHERE same(route, _route) AND owner IS NULL AND wake_at = :SUSPECT
        ORDER BY 1, 2 LIMIT _limit;
    ELSE
        RETURN QUERY SELECT s.wake_at, s.id FROM streams AS s
        WHERE same(route, _route) AND owner IS NULL AND wake_at BETWEEN _earliest AND _latest
        ORDER BY 1, 2 LIMIT _limit;
    END IF;
END $$;

CREATE FUNCTION take(_node text, _rows bigint[]) RETURNS integer LANGUAGE plpgsql AS $$
BEGIN
    IF cardinality(_rows) > 0 THEN
        UPDATE streams
        SET owner = _node, epoch = epoch + 1, wake_at = :READY, queued = false,
            hold_kind = NULL, hold_reason = NULL
        WHERE id = ANY (_rows);
    END IF;
    RETURN cardinality(_rows);
END $$;
