-- Streams. Every change to a stream's entries passes the fence in `append`, or its like for
-- plain writes.

CREATE FUNCTION latest(_key text) RETURNS bigint STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN (SELECT id FROM streams WHERE same(key, _key) ORDER BY generation DESC LIMIT 1);
END $$;

CREATE FUNCTION write_stream(_op jsonb) RETURNS jsonb LANGUAGE plpgsql AS $$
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

-- If another commit creates the key meanwhile, the insert fails, and this one is tried again.
CREATE FUNCTION create_stream(_op jsonb) RETURNS jsonb LANGUAGE plpgsql AS $$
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

CREATE FUNCTION append(_op jsonb) RETURNS jsonb LANGUAGE plpgsql AS $$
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
        UPDATE streams SET owner = NULL, wake_at = :READY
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

-- The stream's row, if this very write has landed before.
CREATE FUNCTION already_written(_op jsonb) RETURNS bigint LANGUAGE plpgsql AS $$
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

CREATE FUNCTION give_up(_row bigint, _key text, _departure jsonb)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    _hold text := _departure #>> '{hold,kind}';
    _wake_at bigint := _departure ->> 'wake_at';
BEGIN
    IF _hold = :INCIDENT AND EXISTS (SELECT FROM inbox WHERE same(recipient, _key) AND urgent) THEN
        _hold := NULL;  -- as if the cancel had come a moment later, and ended the hold
    END IF;
    UPDATE streams
    SET owner = NULL, hold_kind = _hold,
        hold_reason = CASE WHEN _hold IS NOT NULL THEN _departure #>> '{hold,reason}' END,
        wake_at = CASE WHEN _hold != :INCIDENT THEN NULL
                       WHEN has_mail(key) THEN least(_wake_at, :READY) ELSE _wake_at END
    WHERE id = _row
    RETURNING wake_at INTO _wake_at;
    IF _wake_at IS NOT NULL THEN
        PERFORM hint('work');
    END IF;
    IF _hold IS NOT NULL THEN
        PERFORM hint('news');
    END IF;
END $$;

CREATE FUNCTION close_stream(_row bigint, _key text, _op jsonb) RETURNS void LANGUAGE plpgsql AS $$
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

-- A key has ended.
CREATE FUNCTION clear_up(_row bigint, _key text, _stamp bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (SELECT FROM subscriptions WHERE same(key, _key)) THEN
        PERFORM end_subscriptions(_key, NULL, _stamp >> :COUNTER_BITS);
    END IF;
    PERFORM leave_queue(_row), forward_late(_key);
END $$;

CREATE FUNCTION release_hold(_op jsonb) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    _row bigint := latest(_op ->> 'key');
BEGIN
    PERFORM go_alone();
    UPDATE streams SET hold_kind = NULL, hold_reason = NULL, crashes = 0, wake_at = :READY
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

CREATE FUNCTION reload(_op jsonb) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE streams SET epoch = epoch + 1, wake_at = :READY
    WHERE id = (_op -> 'row')::bigint AND owner = _op ->> 'node';
END $$;

CREATE FUNCTION deposit(_source jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    _digest text := _source ->> 'digest';
    _body bytea := bytes(_source -> 'body');
BEGIN
    IF NOT EXISTS (SELECT FROM sources WHERE digest = _digest AND body = _body) THEN
        INSERT INTO sources VALUES (_digest, _body)
        ON CONFLICT (digest) DO UPDATE SET body = _body;
    END IF;
END $$;

CREATE FUNCTION opening(_key text) RETURNS jsonb LANGUAGE plpgsql AS $$
BEGIN
    RETURN (
        SELECT jsonb_build_object('sequence', sequence, 'body', encode(body, 'base64')) FROM chunks
        WHERE stream = (SELECT id FROM streams WHERE same(key, _key) ORDER BY generation LIMIT 1)
          AND sequence = 0
    );
END $$;

CREATE FUNCTION prune(_row bigint) RETURNS void LANGUAGE plpgsql AS $$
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
