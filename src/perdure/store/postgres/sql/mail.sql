-- What passes between streams and clients: messages inward, notes outward, and dead letters.

CREATE FUNCTION has_mail(_key text) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    RETURN EXISTS (SELECT FROM inbox WHERE same(recipient, _key));
END $$;

CREATE FUNCTION message_of(_message jsonb) RETURNS inbox LANGUAGE plpgsql AS $$
BEGIN
    RETURN (
        NULL::bigint, _message ->> 'to', _message ->> 'id', _message ->> 'to',
        (_message -> 'hlc')::bigint, (_message -> 'urgent')::boolean, bytes(_message -> 'body')
    )::inbox;
END $$;

CREATE FUNCTION post(_op jsonb) RETURNS jsonb LANGUAGE plpgsql AS $$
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

CREATE FUNCTION name_in(_route text) RETURNS text IMMUTABLE
RETURN regexp_replace(_route, '@?[^@]*$', '');

-- Gives the refusal, if any. With `_route`, the stream must be of the same name.
CREATE FUNCTION deliver(_message inbox, _final boolean, _once boolean, _route text)
RETURNS text LANGUAGE plpgsql AS $$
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
        UPDATE streams SET queued = false, hold_kind = NULL, hold_reason = NULL, wake_at = :WITHDRAWN
        WHERE id = _stream.id;
    ELSIF NOT _stream.queued THEN
        PERFORM flag(_stream.id);
        -- Whoever waits for its end must not be told that it is still held.
        IF _message.urgent AND _stream.hold_kind = :INCIDENT THEN
            UPDATE streams SET hold_kind = NULL, hold_reason = NULL WHERE id = _stream.id;
        END IF;
    END IF;
    RETURN NULL;
END $$;

CREATE FUNCTION put_in_inbox(_key text, _message inbox, _front boolean)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    _message.recipient := _key;
    _message.position := nextval('inbox_positions') * CASE WHEN _front THEN -1 ELSE 1 END;
    INSERT INTO inbox VALUES (_message.*) ON CONFLICT DO NOTHING;
END $$;

CREATE FUNCTION flag(_row bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE streams SET wake_at = :READY
    WHERE id = _row AND coalesce(hold_kind, :INCIDENT) = :INCIDENT
      AND coalesce(wake_at > :READY, true);
END $$;

CREATE FUNCTION consume(_row bigint, _key text, _ids jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    _id text;
BEGIN
    FOR _index IN 0..jsonb_array_length(_ids) - 1 LOOP
        _id := _ids ->> _index;
        DELETE FROM inbox WHERE same(recipient, _key) AND same(message_id, _id);
    END LOOP;
    UPDATE streams
    SET wake_at = CASE WHEN EXISTS (SELECT FROM inbox WHERE same(recipient, _key)) THEN :READY END
    WHERE id = _row;
END $$;

CREATE FUNCTION forward_late(_key text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF has_mail(_key) THEN
        PERFORM go_alone();
        WITH late AS (DELETE FROM inbox WHERE same(recipient, _key) RETURNING *)
        INSERT INTO inbox
        SELECT position, :LATE_ARRIVALS, addressee || chr(10) || message_id, addressee, hlc,
               false, body
        FROM late
        ON CONFLICT (brief(recipient), brief(message_id), brief(addressee)) DO UPDATE
        SET position = excluded.position, hlc = excluded.hlc, body = excluded.body;
        PERFORM flag(latest(:LATE_ARRIVALS)), hint('work');
    END IF;
END $$;

CREATE FUNCTION keep(_note jsonb) RETURNS void LANGUAGE plpgsql AS $$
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

-- Of a whole key, or of one generation's row: then its state and its output's count stay.
CREATE FUNCTION drop_notes(_key text, _generation bigint) RETURNS void LANGUAGE plpgsql AS $$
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

CREATE FUNCTION bury(_letter jsonb) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO dead_letters (letter, body) VALUES (_letter ->> 'id', bytes(_letter -> 'body'))
    ON CONFLICT (letter) DO UPDATE SET body = excluded.body;
END $$;

CREATE FUNCTION exhume(_op jsonb) RETURNS boolean LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM dead_letters WHERE letter = _op ->> 'id';
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    PERFORM apply_each(_op -> 'effects');
    RETURN true;
END $$;
