-- Work on the store as a whole: checking it, and rebuilding what can be derived.

CREATE FUNCTION reindex_stream(_op jsonb) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    _closed boolean := _op -> 'closed';
    _placement jsonb := CASE WHEN NOT _closed THEN _op -> 'placement' END;
    _stream streams;
BEGIN
    PERFORM go_alone();
    UPDATE streams
    SET status = _op ->> 'status', closed = _closed, queued = queued AND _placement IS NOT NULL,
        wake_at = CASE WHEN NOT (_closed OR (queued AND _placement IS NOT NULL)) AND route != ''
                        AND coalesce(hold_kind, :INCIDENT) = :INCIDENT THEN :READY END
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

CREATE FUNCTION rebuild_indexes() RETURNS void LANGUAGE plpgsql AS $$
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
    UPDATE streams SET owner = NULL, epoch = epoch + 1, wake_at = :ORPHANED
    WHERE owner IS NOT NULL AND NOT EXISTS (SELECT FROM nodes WHERE id = owner);
    DELETE FROM queued WHERE NOT EXISTS (SELECT FROM streams WHERE id = stream);
    DELETE FROM lanes;
    PERFORM refresh_lane(route, part)
    FROM (SELECT DISTINCT route, part FROM queued WHERE state = 'waiting') AS waiting;
    PERFORM saw(coalesce(max(hlc), 0)), hint('work') FROM streams;
END $$;

CREATE FUNCTION survey_faults(_most integer) RETURNS TABLE (fault text, subject text)
STABLE LANGUAGE sql AS $$
    (SELECT DISTINCT 'entries', stream::text FROM chunks
     WHERE NOT EXISTS (SELECT FROM streams WHERE id = stream) LIMIT _most)
    UNION ALL  -- late mail may come before any worker has created its stream
    (SELECT DISTINCT 'messages', recipient FROM inbox
     WHERE recipient != :LATE_ARRIVALS AND latest(recipient) IS NULL LIMIT _most)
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
