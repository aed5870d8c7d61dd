-- Which waiting streams a queue's limits let start. This only reads.
--
-- The lowest priority number goes first. Among equals, partitions take turns, and within a
-- partition the oldest goes first. A limit that is not set is null, which `least` passes over.

CREATE FUNCTION limited_routes(_gates jsonb) RETURNS text[] IMMUTABLE
RETURN texts(jsonb_path_query_array(_gates, '$[*] ? (@.worker_concurrency != null).routes[*]'));

CREATE FUNCTION room_on_worker(_gate jsonb, _node text) RETURNS bigint STABLE LANGUAGE plpgsql AS $$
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

-- Routes, and how many of their admitted streams the node may take over, if it may at all.
CREATE FUNCTION budgets(_node text, _routes text[], _gates jsonb, _limit integer)
RETURNS TABLE (routes text[], room integer) STABLE LANGUAGE plpgsql AS $$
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

-- Starts are numbered, so that counting those of a period takes two lookups.
CREATE FUNCTION last_start(_queue text, _part text, OUT number bigint, OUT started_at bigint)
STABLE LANGUAGE plpgsql AS $$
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

-- `free_at` is set if the rate is used up.
CREATE FUNCTION starts_left(
    _queue text, _part text, _rate jsonb, _now bigint, OUT room bigint, OUT free_at bigint
) STABLE LANGUAGE plpgsql AS $$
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

-- `retry_at` is when a rate that holds work back next lets some start. `throttled` has the
-- partitions that were passed over for their rate, and until when.
CREATE FUNCTION plan(
    _gate jsonb, _node text, _now bigint, _limit integer,
    OUT picks bigint[], OUT retry_at bigint, OUT throttled jsonb
) STABLE LANGUAGE plpgsql AS $$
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

-- A partition that has been served goes behind the others of its priority.
CREATE FUNCTION in_turns(_routes text[], _parts text[], _mosts bigint[], _room bigint)
RETURNS bigint[] STABLE LANGUAGE plpgsql AS $$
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
