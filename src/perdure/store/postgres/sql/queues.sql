-- A stream's way through a queue: delayed, waiting, running, and gone.

CREATE FUNCTION dedupe_of(_placement jsonb) RETURNS text IMMUTABLE
RETURN coalesce(_placement ->> 'queue', '') || chr(10) || (_placement ->> 'dedupe');

CREATE FUNCTION place_of(_row bigint, _route text, _at jsonb, _state text) RETURNS queued IMMUTABLE
RETURN (
    _row, coalesce(_at ->> 'queue', ''), _route, coalesce(_at ->> 'partition', ''),
    coalesce((_at -> 'priority')::bigint, 0), coalesce((_at -> 'not_before')::bigint, 0),
    dedupe_of(_at), _state
)::queued;

CREATE FUNCTION enqueue(_row bigint, _route text, _placement jsonb, _now bigint)
RETURNS void LANGUAGE plpgsql AS $$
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

CREATE FUNCTION leave_queue(_row bigint) RETURNS void LANGUAGE plpgsql AS $$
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

-- Let waiting streams start, and give their rows.
CREATE FUNCTION admit(_gate jsonb, _node text, _now bigint, _limit integer)
RETURNS bigint[] LANGUAGE plpgsql AS $$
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

-- Let admission look again at the lanes that were to rest until `_now` or less.
CREATE FUNCTION rouse(_route text, _now bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE lanes SET rests_until = 0 WHERE same(route, _route) AND rests_until BETWEEN 1 AND _now;
END $$;

CREATE FUNCTION promote(_route text, _now bigint) RETURNS void LANGUAGE plpgsql AS $$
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

-- A new lane shares the turn of its partition's other lanes, or else goes last.
CREATE FUNCTION refresh_lane(_route text, _part text) RETURNS void LANGUAGE plpgsql AS $$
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
