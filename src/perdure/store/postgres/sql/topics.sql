-- Publish and subscribe.
--
-- A message stays in its table until a stream has accepted it. If its subscription ends first, it
-- is offered again, so it is neither lost nor received twice.

CREATE FUNCTION publish(_op jsonb) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
    _given jsonb := _op -> 'publication';
    _topic text := _given ->> 'topic';
    _broadcast boolean := _given -> 'broadcast';
    _receipt text := _op ->> 'receipt';
    _scope text := coalesce(_op ->> 'receipt_scope', _topic);
    _now bigint := (_given -> 'hlc')::bigint >> :COUNTER_BITS;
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

CREATE FUNCTION is_heard(_topic text) RETURNS boolean STABLE LANGUAGE plpgsql AS $$
BEGIN
    RETURN EXISTS (
        SELECT FROM subscriptions
        WHERE NOT served AND mode != '' AND brief(topic) IN (brief(_topic), brief(:TAP))
          AND (topic = _topic OR starts_with(_topic, correlation))
    );
END $$;

CREATE FUNCTION taps(_topic text) RETURNS SETOF subscriptions STABLE
BEGIN ATOMIC
    SELECT DISTINCT ON (key) * FROM subscriptions
    WHERE NOT served AND mode != '' AND same(topic, :TAP) AND starts_with(_topic, correlation)
    ORDER BY key, id;
END;

CREATE FUNCTION subscribe(_given jsonb) RETURNS void LANGUAGE plpgsql AS $$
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

CREATE FUNCTION accept(_op jsonb) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM published
    WHERE key IS NOT NULL AND same(key, _op ->> 'key') AND same(name, _op ->> 'name')
      AND same(publication, _op ->> 'publication');
END $$;

CREATE FUNCTION unsubscribe(_op jsonb) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM end_subscriptions(_op ->> 'key', ARRAY[_op ->> 'name'], (_op -> 'now')::bigint);
END $$;

-- Those with these names, or with null all.
CREATE FUNCTION end_subscriptions(_key text, _names text[], _now bigint)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    _it published;
BEGIN
    _names := coalesce(_names, ARRAY(SELECT name FROM subscriptions WHERE same(key, _key)));
    FOR _it IN SELECT * FROM remove_subscriptions(_key, _names) ORDER BY hlc, id LOOP
        PERFORM go_alone();
        PERFORM offer(_it, _now, true, false, '');
    END LOOP;
END $$;

CREATE FUNCTION enrol(_op jsonb) RETURNS void LANGUAGE plpgsql AS $$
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
        UPDATE streams SET epoch = epoch + 1, wake_at = :READY WHERE same(key, _key);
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
END $$;

-- What is offered `_again` may have expired. It is then only for those who came in time.
CREATE FUNCTION offer(_it published, _now bigint, _again boolean, _broadcast boolean, _not_to text)
RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
    _last bigint := greatest(_it.expires_at - 1, _it.hlc >> :COUNTER_BITS);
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

-- Oldest first, but those that name its correlation key before those that take any. It gives all
-- that are `_starting`, the first of each kind that are not, or with null all.
CREATE FUNCTION matching(_it published, _broadcast boolean, _not_to text, _starting boolean)
RETURNS SETOF subscriptions LANGUAGE plpgsql AS $$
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

-- A `_copy` needs no accepting, since nobody else would get it instead.
CREATE FUNCTION give(_it published, _copy boolean, _taker subscriptions)
RETURNS void LANGUAGE plpgsql AS $$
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

CREATE FUNCTION keep_published(_it published, _key text, _name text)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO published
        (publication, topic, correlation, hlc, body, expires_at, conversation, key, name)
    VALUES (
        _it.publication, _it.topic, _it.correlation, _it.hlc, _it.body, _it.expires_at,
        _it.conversation, _key, _name
    );
END $$;

-- Gives the messages that they had not accepted.
CREATE FUNCTION remove_subscriptions(_key text, _names text[])
RETURNS SETOF published LANGUAGE plpgsql AS $$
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

-- Each publication clears away more than it can leave behind.
CREATE FUNCTION sweep(_now bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM published WHERE id = ANY (ARRAY(
        SELECT id FROM published WHERE key IS NULL AND expires_at <= _now
        ORDER BY expires_at LIMIT 16
    ));
    DELETE FROM receipts WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM receipts WHERE until <= _now ORDER BY until LIMIT 16
    ));
END $$;
