-- Schedules. A tick moves the cursor and starts its work in one transaction.

CREATE FUNCTION declare_schedule(_op jsonb) RETURNS void LANGUAGE plpgsql AS $$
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

CREATE FUNCTION tick(_op jsonb) RETURNS boolean LANGUAGE plpgsql AS $$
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

CREATE FUNCTION pause(_op jsonb) RETURNS boolean LANGUAGE plpgsql AS $$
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

CREATE FUNCTION unschedule(_name text) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    PERFORM go_alone();
    DELETE FROM schedules WHERE same(name, _name);
    RETURN FOUND;
END $$;
