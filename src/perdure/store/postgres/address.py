"""A store's URL: where its database is, and which schema there is ours."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl, urlencode, urlsplit

from perdure.errors import UsageError
from perdure.store.locations import is_postgres, shown

PASSWORD_FILE_VARIABLE = "PERDURE_PASSWORD_FILE"
LISTEN_VARIABLE = "PERDURE_LISTEN"

_FORM = "postgresql://USER@HOST:PORT/DATABASE"
_SCHEMA = re.compile(r"(?!pg_|public\Z|information_schema\Z)[a-z_][a-z0-9_]{0,49}\Z")
_DRIVER_OPTIONS = (
    *("host", "port", "dbname", "user", "password", "passfile", "application_name"),
    *("sslmode", "sslcert", "sslkey", "sslpassword", "sslrootcert", "sslcrl", "sslnegotiation"),
    *("ssl_min_protocol_version", "ssl_max_protocol_version", "target_session_attrs"),
    *("krbsrvname", "gsslib", "service"),
)
_OWN_OPTIONS = ("schema", "password_file")
_FILE_OPTIONS = ("sslcert", "sslkey", "sslrootcert", "sslcrl")


@dataclass(frozen=True)
class Address:
    shown: str
    schema: str
    dsn: str = field(repr=False)
    password_file: str | None

    @classmethod
    def parse(cls, url: str) -> "Address":
        """No error quotes the URL, since a malformed one may have its password anywhere."""
        base, _, query = url.partition("?")
        try:
            _check_form(url)
            query = query.replace("+", "%2B")  # only in a web form is it a space
            options = dict(parse_qsl(query, keep_blank_values=True, strict_parsing=bool(query)))
        except ValueError:
            options = None
        if options is None:
            raise UsageError(
                f"The URL is not of the form {_FORM}. Percent-encode any of / ? # @ % in a "
                "password, or better, leave it out and set PGPASSWORD."
            )
        if not options.keys() <= {*_OWN_OPTIONS, *_DRIVER_OPTIONS}:
            known = ", ".join([*_OWN_OPTIONS, *_DRIVER_OPTIONS])
            raise UsageError(f"The URL has an option that is not one of these: {known}.")
        schema = options.pop("schema", "perdure")
        if not _SCHEMA.match(schema):
            raise UsageError(
                f"The schema {schema!r} cannot be perdure's own. Name one of up to 50 small "
                "letters, digits and underscores, other than public."
            )
        for option in _FILE_OPTIONS:
            if option in options and not os.access(options[option], os.R_OK):
                raise UsageError(f"The URL's {option} is not a file that can be read.")
        password_file = options.pop("password_file", os.environ.get(PASSWORD_FILE_VARIABLE))
        options.setdefault("application_name", "perdure")
        dsn = f"postgresql://{base.partition('://')[2]}?{urlencode(options)}"
        return cls(shown(url), schema, dsn, password_file or None)

    def password(self) -> str | None:
        """Read for each connection, so that it can change under a running worker."""
        if self.password_file is None:
            return None
        try:
            return Path(self.password_file).read_text("utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
        raise UsageError(f"Cannot read the password file {self.password_file}: {cause}.")


def _check_form(url: str) -> None:
    parts = urlsplit(url)
    if not is_postgres(url) or not url.isprintable() or "#" in url:
        raise ValueError
    # An @ anywhere else is the end of a password that has cut the URL short.
    stray = "@" in parts.path or "@" in parts.query.partition("=")[0]
    if stray or parts.netloc.count("@") > 1 or parts.path.count("/") > 1:
        raise ValueError
    for host in parts.netloc.rpartition("@")[2].split(","):
        _ = urlsplit(f"//{host}").port  # which raises if it is no port
