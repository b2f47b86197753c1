"""The parts of a source's or sink's URL."""

from collections.abc import Collection
from urllib.parse import parse_qsl, urlsplit

from streamgait.errors import UsageError

LOOPBACK = "127.0.0.1"


def split_options(url: str, known: Collection[str]) -> tuple[str, dict[str, str]]:
    """What lies between `://` and `?`, and the options after that."""
    target, _, query = url.partition("://")[2].partition("?")
    options = dict(parse_qsl(query, keep_blank_values=True))
    if unknown := sorted(options.keys() - set(known)):
        takes = f"it takes {', '.join(known)}" if known else "it takes none"
        raise UsageError(f"{url}: there is no option {unknown[0]!r}; {takes}")
    return target, options


def host_and_port(url: str) -> tuple[str, int]:
    """Without a host, as in `udp://:9000` or `udp://9000`, it is this machine alone."""
    scheme, _, rest = url.partition("://")
    address = rest.partition("?")[0].partition("/")[0]
    try:
        parts = urlsplit(f"//{':' * address.isdecimal()}{address}")
        if parts.port is not None:
            return parts.hostname or LOOPBACK, parts.port
    except ValueError:
        pass
    raise UsageError(f"{url}: write {scheme}://HOST:PORT, with a port up to 65535")


def url_of(scheme: str, host: str, port: int) -> str:
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"
