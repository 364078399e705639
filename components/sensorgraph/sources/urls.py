"""Take the password out of a URL."""

from urllib.parse import quote, unquote, urlsplit


def without_password(url: str) -> tuple[str, str | None]:
    """Return a URL without its password, and that password.

    Raises `ValueError`, without quoting the URL.
    """
    scheme, _, rest = url.partition("://")
    if scheme.startswith("sqlite") or "@" not in rest:
        return url, None
    try:
        parts = urlsplit(f"//{rest}")
        is_whole = (
            "@" in parts.netloc and "@" not in parts.path + parts.fragment and parts.port != 0
        )
    except ValueError:  # such as a port that is no number
        is_whole = False
    if not is_whole or (
        parts.password is not None and "@" in parts.query and "=" not in parts.query
    ):
        # A password may hold characters that end the host's part, unless they are percent-encoded.
        credentials, _, address = rest.rpartition("@")
        if ":" not in credentials:
            return url, None
        try:
            parts = urlsplit(f"//{quote(credentials, safe=':%')}@{address}")
        except ValueError:
            raise ValueError("its host cannot be read") from None
    if parts.password is None:
        return url, None
    cleaned = parts._replace(
        netloc=f"{quote(parts.username or '', safe='%')}@{parts.netloc.rpartition('@')[2]}"
    )
    return f"{scheme}:{cleaned.geturl()}", unquote(parts.password)
