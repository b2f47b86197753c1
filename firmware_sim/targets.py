"""From the text of `--to` to a transport for each device."""

from collections.abc import Sequence
from urllib.parse import urlsplit

from firmware_sim.network import Http, Lsl, TcpClient, Udp
from firmware_sim.transports import Pty, StandardOutput, Tcp, Topic, Transport, connect
from streamgait._util.text_safety import topic_level
from streamgait.errors import StreamgaitError, UsageError, require_extra
from streamgait.live.addresses import split_options
from streamgait.live.broker import SCHEMES, Broker

USUAL_WIRES = {"mqtt": "json", "mqtts": "json", "http": "json", "ble": "binary", "osc": "osc"}
"""Any other target gets text."""


def open_transports(target: str, devices: Sequence[str], wire: str = "text") -> list[Transport]:
    """Several devices get numbered links and names, or consecutive ports to listen on."""
    try:
        return _open(target, devices, wire)
    except StreamgaitError:
        raise
    except (OSError, ValueError) as error:
        raise StreamgaitError(f"--to {target}: {error}") from error


def _open(target: str, devices: Sequence[str], wire: str) -> list[Transport]:
    def numbered(name: str) -> list[str]:
        return [f"{name}{n + 1}" if name and devices[1:] else name for n in range(len(devices))]

    if target == "-" and not devices[1:]:
        return [StandardOutput()]
    if target == "pty" or target.startswith("pty:"):
        return list(map(Pty, numbered(target[4:])))
    if target.startswith(SCHEMES):
        broker = Broker.parse(target, "127.0.0.1")
        client, topic = connect(broker), broker.path or "gait/+/samples"
        return [Topic(client, topic.replace("+", topic_level(name))) for name in devices]
    parts = urlsplit(target)
    match parts.scheme:
        case "tcp":
            host, port = parts.hostname or "127.0.0.1", parts.port or 0
            return [Tcp(host, port and port + n) for n in range(len(devices))]
        case "tcp+connect":
            return [TcpClient(target) for _ in devices]
        case "udp" | "osc":
            return [Udp(target) for _ in devices]
        case "http":
            return [Http(target, name) for name in devices]
        case "lsl":
            name = split_options(target, ())[0]
            return list(map(Lsl, numbered(name) if name else devices))
        case "ble":
            require_extra("sim", "bumble")
            from firmware_sim.peripheral import Peripheral, VirtualLink

            name, options = split_options(target, ["char", "sim"])
            air, names = (
                VirtualLink(int(options.get("sim", 0))),
                numbered(name) if name else devices,
            )
            return [Peripheral(air, own, wire, options.get("char", "")) for own in names]
    raise UsageError(f"--to {target}: `firmware-sim --help` lists the targets; - is for one device")
